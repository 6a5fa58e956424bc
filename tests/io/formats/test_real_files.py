"""Files that others wrote, each against a plain reading of its own."""

import gzip
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

from diversity_spark.common.errors import InputError
from tests.io.formats.loading import load


def lines_of(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8") as file:
        return [line.rstrip("\n") for line in file if line[0] not in "#%"]


def bag(pairs, first):
    return {int(pair.split(":")[0]) - first: float(pair.split(":")[1]) for pair in pairs}


@pytest.mark.parametrize("name", ["chebi_queries.fps.gz", "chebi_rdmaccs.fps", "targets.fps"])
def test_fingerprints(outside_data, name):
    rows = [line.split("\t") for line in lines_of(outside_data / "formats" / name)]
    loaded = load(outside_data / "formats" / name)
    bits = [int.from_bytes(bytes.fromhex(row[0]), "little") for row in rows]
    assert [sum(1 << bit for bit in entry) for entry in loaded.entries] == bits
    assert loaded.taken()["id"].to_pylist() == [row[1] for row in rows]


@pytest.mark.parametrize(("part", "songs"), [("test", 8259), ("train", 114)])
def test_lyrics(outside_data, part, songs):
    path = outside_data / f"lyrics/mxm_dataset_{part}_part.txt"
    rows, loaded = [line.split(",") for line in lines_of(path)], load(path)
    assert (len(loaded.points), loaded.features.dimensions) == (songs, 5000)
    assert loaded.entries == [bag(row[2:], 1) for row in rows]
    assert loaded.taken(50)["track_id"].to_pylist() == [row[0] for row in rows[::50]]


def test_docword(outside_data):
    path, documents = outside_data / "formats/docword.kos.txt", defaultdict(dict)
    for document, word, count in np.loadtxt(path, int, skiprows=3).tolist():
        documents[document][word - 1] = count
    loaded = load(path)
    assert loaded.entries == list(documents.values())
    assert loaded.table["document"].to_pylist() == list(documents)


def test_sparks_samples(outside_data):
    path = outside_data / "formats/sample_libsvm_data.txt"
    assert load(path).entries == [bag(line.split()[1:], 0) for line in lines_of(path)]
    path = outside_data / "formats/kmeans_data.txt"
    assert load(path).values == np.loadtxt(path).tolist()


def test_sift(outside_data):
    path = outside_data / "formats/siftsmall_query.fvecs"
    assert load(path).values == np.fromfile(path, "<f4").reshape(100, 129)[:, 1:].tolist()


@pytest.mark.parametrize("name", ["graphrag_text_unit", "neuroghost"])
def test_embeddings(outside_data, name):
    path = outside_data / f"formats/{name}_embeddings.parquet"
    frame, loaded = pd.read_parquet(path), load(path)
    np.testing.assert_array_equal(loaded.points.values, np.stack(frame["embedding"]))
    assert loaded.taken(9)["embedding"].to_pylist() == [list(v) for v in frame["embedding"][::9]]


@pytest.mark.parametrize(("name", "missing"), [("lidar_csite2", 0), ("table_mug", 97_920)])
def test_point_clouds(outside_data, name, missing):
    path = outside_data / f"pointcloud/{name}.parquet"
    frame, loaded = pd.read_parquet(path), load(path, features="x,y,z")
    np.testing.assert_array_equal(loaded.points.values, frame.dropna().to_numpy(), strict=True)
    assert loaded.skipped == missing
    np.testing.assert_array_equal(loaded.taken(9999).to_pandas(), frame[::9999])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("list_columns", "row 2 has 2 values where other rows have 3.*--as-sets"),
        ("null_list", "only null or empty vectors"),
        ("old_list_structure", "list<.*list<.*flat lists"),
    ],
)
def test_lists_that_are_no_vectors(outside_data, name, message):
    with pytest.raises(InputError, match=message):
        load(outside_data / f"formats/{name}.parquet")
