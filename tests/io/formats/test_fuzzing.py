"""However a file is damaged, reading it gives rows or an InputError of one line."""

import gzip
import io
import random
import warnings

import numpy as np
import pyarrow as pa
import pytest

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.io.formats import parquet as parquet_format
from diversity_spark.io.formats.encoders import write_csv
from tests.io.formats import samples
from tests.io.formats.loading import load
from tests.io.formats.test_binary_formats import MATRIX, arrow, fvecs, npy_bytes, parquet
from tests.io.formats.test_maps import PLACES, STATED, UNSTATED

TABLE = pa.table({"name": [f"n{i}" for i in range(20)], "v": (MATRIX[:20] / 4).tolist()})
SPARSE = '"{""type"": 0, ""size"": 4, ""indices"": [1, 3], ""values"": [1.5, 2]}"'
SAMPLES = {
    "plain.csv": ('name,x,y\n"a, b",1.5,2\n"c\n""d""",-3,4e1\ne,5,6\n', {"features": "x,y"}),
    "excel.csv": ("sep=;\r\nTitle;;\r\nn;x;y\r\né;1,5;1.234,5\r\nb;2;3\r\n", {"features": "*"}),
    "wide.tsv": ("x\ty\n1\t2\n3\t4\n".encode("utf-16"), {"features": "*"}),
    "spaced.txt": ("# x y\n 1.5  2\n 3 4.5\n", {"features": "*"}),
    "vectors.csv": ('id,v\n1,"[1.5, 2]"\n2,[3.  4.]\n3,"array([5, 6])"\n', {}),
    "sparse.csv": (f'id,v\n1,{SPARSE}\n2,"(4,[0],[1.0])"\n3,"[1,2,3,4]"\n', {}),
    "tokens.csv": ('id,v\n1,"[\'a\', \'b\\n\']"\n2,"[""c""]"\n', {"metric": "jaccard"}),
    "ids.csv": ('id,v\n1,"[1, 2]"\n2,[3]\n', {"as_sets": True}),
    "bits.csv": ("id,fingerprint\n1,00ff\n2,a1b2\n", {}),
    "a.csv.gz": (gzip.compress(b"x,y\n" + b"1,2\n3,4\n" * 9, mtime=0), {"features": "x,y"}),
    "a.jsonl": ('{"id": 1, "v": [1, 2.5], "o": {"a": "é"}}\n{"id": "b", "v": [3, 4]}\n' * 2, {}),
    "a.libsvm": ("1 qid:1 1:0.5 3:2 # c\n-1 2:1e3\n0 1:1 7:2\n", {}),
    "a.fps": ("#FPS1\n#num_bits=16\n00ff\ta\n1a2b\tb\tc\n", {}),
    "songs.txt": ("# c\n%a,b,c\nTRA,1,1:2,3:4\nTRB,2,2:1\n", {"format": "musixmatch"}),
    "words.txt": ("2\n4\n3\n1 1 2\n1 3 1\n2 4 1\n", {"format": "docword"}),
    "a.npy": (npy_bytes(MATRIX[:4]), {}),
    "a.fvecs": (fvecs(MATRIX[:4]), {}),
    "a.arrow": (arrow(TABLE), {}),
    "a.arrows": (arrow(TABLE, pa.ipc.new_stream), {}),
    "a.parquet": (parquet(TABLE, compression="none", store_schema=False), {}),
    "snappy.parquet": (parquet(TABLE, use_dictionary=False), {}),
    "b.parquet": (parquet(TABLE, data_page_version="2.0", use_dictionary=False), {}),
    "weights.libsvm": ("-1:2.5 1:0.5 3:2\n1:100 2:1e3\n", {}),
    "bare.tsv": ('n\tx\n"a\t1\nb"\t2\n', {"features": "x", "quotes": "no"}),
    "axes.csv": ("nm,900,950,1000\nb,400,300,500\ns,1,2,3\nt,3,2,1\n", {"features": "900:1000"}),
    "nested.jsonl": ('{"a": {"b": [{"v": [1, 2]}]}}\n' * 3, {"features": "a.b.0.v"}),
    "a.npz": (samples.npz(a=MATRIX[:4]), {}),
    "compressed.npz": (samples.npz(np.savez_compressed, a=MATRIX[:4]), {}),
    "a.orc": (samples.orc_file(TABLE), {}),
    "a.xlsx": (samples.workbook([["n", "x"], ["a", 1.5], ["b", 2]]), {"features": "x"}),
    "a.las": (samples.las(samples.point_cloud(samples.XYZ[:4])), {}),
    "a.laz": (samples.las(samples.point_cloud(samples.XYZ[:4]), compressed=True), {}),
    "ascii.ply": (samples.ply("ascii", samples.XYZ[:4]), {}),
    "binary.ply": (samples.ply("binary_big_endian", samples.XYZ[:4]), {}),
    "ascii.pcd": (samples.pcd("ascii", samples.XYZ[:4]), {}),
    "binary.pcd": (samples.pcd("binary", samples.XYZ[:4]), {}),
    "compressed.pcd": (samples.pcd("binary_compressed", samples.XYZ[:20]), {}),
    "a.smi": ("smiles name\nCCO a\nc1ccncc1 |c:0| b\n", {"invalid": "error"}),
    "a.sdf": (samples.sdf(["CO", "CN"]), {"invalid": "error"}),
    "a.geojson": (samples.geojson(PLACES), {}),
    "wkt.csv": (UNSTATED["wkt.csv"], {"metric": "haversine"}),
    "ewkb.csv": (STATED["postgis.csv"], {}),
    "geo.parquet": (STATED["default.parquet"], {}),
}
PIECES = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"#%',-.:;[]{}()\\e019\x80\xff"),
    *(b"nan", b"null", b"9" * 25, b"1e999", b"\xff\xff\xff\x7f", b"\xef\xbb\xbf", b"\\ud800"),
]


def damage(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, piece = rng.randrange(len(data) + 1), rng.choice(PIECES)
        match rng.randrange(8):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + rng.randint(1, 8)]
            case 2:
                data[at:at] = piece
            case 3:
                data[at:at] = data[rng.randrange(len(data) + 1) :][:20]
            case 4 | 5:
                data[at : at + 1] = rng.randbytes(1)
            case _:
                data[at : at + len(piece)] = piece
    return bytes(data)


def read_whole(path, options):
    """The error's message, or None if the file gave rows that can be written."""
    try:
        with warnings.catch_warnings(action="ignore", category=DiversityWarning):
            loaded = load(path, **options)
            if loaded.points is not None:
                rows = loaded.taken()
                assert len(rows) == len(loaded.points) + loaded.skipped
                write_csv(loaded.features.typed(rows), io.BytesIO())
    except InputError as error:
        return str(error)
    return None


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_rows_or_an_input_error(saved, monkeypatch, name):
    monkeypatch.setattr(parquet_format, "_LEAST_COPIED_BYTES", 0)
    content, options = SAMPLES[name]
    path = saved(content, name)
    assert read_whole(path, options) is None
    content, rng = path.read_bytes(), random.Random(name)
    messages = [read_whole(saved(damage(content, rng), name), options) for _ in range(50)]
    assert any(messages)
    assert not any("\n" in message for message in filter(None, messages))
