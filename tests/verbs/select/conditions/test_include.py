import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from diversity_spark import InputError, select
from diversity_spark.common.errors import DiversityWarning
from tests.io.formats.saving import write_table
from tests.verbs.select.conditions.brute import ids_of, table_of

POINTS = np.random.default_rng(0).random((60, 3))


def awkward_table():
    day = datetime.datetime(2024, 2, 29, 12, 30)
    return table_of(
        POINTS.astype(np.float32),
        code=[["NA", "01234", None, 'a "b", c'][i % 4] for i in range(60)],
        big=[2**62 + i for i in range(60)],
        ratio=pa.array([None if i % 3 else i / 7 for i in range(60)], pa.float32()),
        seen=[day + datetime.timedelta(hours=i) for i in range(60)],
        price=[decimal.Decimal(i) / 4 for i in range(60)],
        good=[bool(i % 2) for i in range(60)],
        words=[["x", str(i)] for i in range(60)],
    )


@pytest.mark.parametrize("kept_as", ["parquet", "csv", "jsonl"])
@pytest.mark.parametrize("read_as", ["parquet", "csv", "jsonl"])
def test_an_earlier_output_is_included_whatever_its_format(tmp_path, read_as, kept_as):
    source, earlier = str(tmp_path / f"all.{read_as}"), str(tmp_path / f"earlier.{kept_as}")
    write_table(awkward_table(), source)
    first = select(source, 6, features="v", output=earlier, effort="fast")
    more = select(source, 9, features="v", include=earlier, effort="fast")
    assert ids_of(more)[:6] == ids_of(first)
    assert len(set(ids_of(more))) == 9
    assert more.rows["pick_distance"][:6].equals(first.rows["pick_distance"])


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_rows_held_in_memory(kind):
    options = {"features": "*"} if kind is pd.DataFrame else {}
    picked = select(kind(POINTS), 5, include=kind(POINTS[[41, 7]]), effort="fast", **options)
    assert picked.indices[:2].tolist() == [41, 7]


def test_a_row_at_distance_zero_is_not_taken_for_the_included_one():
    points = np.array([[1.0, 0.0], [2.0, 0.0], [0.0, 1.0]])
    assert select(points, 2, metric="cosine", include=points[1:2]).indices.tolist() == [1, 2]


def test_twins_are_included_once_each():
    points = np.array([5, 5, 5, 0, 9])
    with pytest.warns(DiversityWarning, match="fewer than k distinct"):
        assert select(points, 4, include=[5, 5], partitions=3).indices.tolist() == [0, 1, 3, 4]
    with pytest.raises(InputError, match="row 2 repeats row 1, and no further"):
        select(points, 3, include=[9, 9])


def test_an_open_choice_is_told():
    table = table_of(POINTS, kind=["a", "b"] * 30)
    with pytest.warns(DiversityWarning, match="matches several input rows on 'kind'"):
        assert select(table, 3, include={"kind": ["b"]}, effort="fast").indices[0] == 1


@pytest.mark.parametrize(
    ("include", "message"),
    [
        ({"id": [3, 600]}, r"include row 2 matches no usable input row on 'id': \{'id': 600\}"),
        ({"id": [3], "v": [[0.0, 0.0, 0.0]]}, r"no usable input row: its 'v' is '\[0.0, 0.0, 0.0"),
        ({"id": [600], "v": [[0.0, 0.0, 0.0]]}, "no usable input row on 'id', 'v'"),
        ({"id": ["three"]}, "row 1 matches no usable input row"),
        ({"name": [3]}, "include: Its columns are 'name', and the input has none"),
        ({"id": [1, 2, 3, 4]}, "include: It has 4 rows or more, and they count towards k=3"),
        ("absent.csv", "include: .*absent.csv"),
    ],
)
def test_rows_that_cannot_be_included(include, message):
    with pytest.raises(InputError, match=message):
        select(table_of(POINTS), 3, include=include)


def test_the_cell_that_spoils_a_match_is_named():
    edited = {"id": [2, 41], "big": [2**62 + 2, 2**62 + 41], "code": [None, "1234"]}
    with pytest.raises(InputError, match=r"row 2 .* its 'code' is '1234', where .* has '01234'"):
        select(awkward_table(), 3, features="v", include=edited, partitions=3)


def test_including_all_k_or_none(tmp_path):
    table = table_of(POINTS)
    assert select(table, 2, include={"id": [9, 2]}).indices.tolist() == [9, 2]
    pq.write_table(table[:0], tmp_path / "none.parquet")
    plain = select(table, 4, effort="fast").indices.tolist()
    for nothing in ([], table[:0], tmp_path / "none.parquet"):
        assert select(table, 4, include=nothing, effort="fast").indices.tolist() == plain
        assert select(table, 4, away_from=nothing, effort="fast").indices.tolist() == plain
