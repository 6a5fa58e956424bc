"""Arrays for columns, positions for rows, and the tables of other libraries."""

import subprocess
import sys
from types import SimpleNamespace

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from diversity_spark import (
    InputError,
    StreamSelector,
    assign,
    evaluate,
    farthest_first,
    select,
    thin,
)
from diversity_spark.io.formats import memory, source

POINTS = np.random.default_rng(0).random((120, 3))
SCORES, LABELS = np.random.default_rng(1).random(120), np.array(list("abc") * 40)
TABLE = pa.table({"name": [f"n{i}" for i in range(120)], "v": POINTS.tolist()})
WITH_COLUMNS = TABLE.append_column("s", [SCORES]).append_column("g", [LABELS])


def picks(data, **options):
    return select(data, 6, effort="fast", **options).indices.tolist()


@pytest.fixture
def many_splits(monkeypatch):
    for module in (source, memory):
        monkeypatch.setattr(module, "SPLIT_BYTES", 700)


HELD = {
    "numpy": POINTS,
    "sparse": sparse.csr_array(POINTS),
    "arrow": TABLE,
    "pandas": TABLE.to_pandas().set_index(np.arange(120)[::-1]),
    "polars": pl.from_arrow(TABLE),
}
held = pytest.mark.parametrize("data", HELD.values(), ids=HELD)


def names_of(rows):
    return rows.column_names if isinstance(rows, pa.Table) else list(rows.columns)


@held
def test_arrays_serve_as_columns_and_are_not_in_the_result(data, many_splits, tmp_path):
    same = {"max_per_group": 2, "partitions": 2, "effort": "fast"}
    expected = select(WITH_COLUMNS, 6, score="s", group_by="g", **same)
    picked = select(data, 6, score=SCORES, group_by=LABELS, output=tmp_path / "p.parquet", **same)
    assert picked.indices.tolist() == expected.indices.tolist()
    assert names_of(picked.rows) == names_of(select(data, 6, effort="fast").rows)
    assert pq.read_schema(tmp_path / "p.parquet").names == names_of(picked.rows)


@held
def test_thin_takes_arrays_too(data, many_splits):
    expected = thin(WITH_COLUMNS, min_distance=0.3, score="s", group_by="g")
    thinned = thin(data, min_distance=0.3, score=SCORES, group_by=LABELS)
    assert thinned.indices.tolist() == expected.indices.tolist()
    assert names_of(thinned.rows) == names_of(picked := select(data, 1).rows)[:-2]
    assert names_of(thinned.dropped) == [*names_of(picked)[:-2], "kept_id", "kept_distance"]


def test_arrays_travel_to_spark_with_their_rows(spark, many_splits):
    given = {"score": SCORES, "group_by": LABELS, "max_per_group": 2, "include": [99]}
    assert picks(POINTS, engine="spark", **given) == picks(POINTS, engine="local", **given)


@pytest.mark.parametrize("kind", [list, tuple, pd.Series, pd.Categorical, pl.Series, pa.array])
def test_any_kind_of_array_serves(kind):
    given = {"score": kind(SCORES.tolist()), "group_by": kind(LABELS.tolist()), "max_per_group": 2}
    assert picks(POINTS, **given) == picks(WITH_COLUMNS, score="s", group_by="g", max_per_group=2)


@held
def test_positions_are_included_in_their_order(data, many_splits):
    assert picks(data, include=[117, 3, 60])[:3] == [117, 3, 60]
    assert picks(data, include=np.array([7], np.uint8), objective="max-sum")[0] == 7


def test_a_position_tells_equal_rows_apart():
    assert picks(np.vstack([POINTS, POINTS]), include=range(125, 127))[:2] == [125, 126]


def test_numbers_are_points_where_they_can_be():
    assert picks(np.arange(100, 0, -1), include=[3, 7])[:2] == [97, 93]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": SCORES[:9]}, "score= has 9 values, but the input has 120 rows"),
        ({"score": POINTS}, "score= needs one value a row"),
        ({"score": TABLE}, "not a table; give its column"),
        ({"score": 3}, "must be a column name or an array, not 3"),
        ({"include": [120]}, "The position 120 is not among the input's 120 rows"),
        ({"include": [-1]}, "The position -1 is not among"),
        ({"include": [4, 4]}, "The position 4 is there twice"),
        ({"include": range(7)}, "7 positions, and they count towards k=6"),
    ],
)
def test_wrong_arrays_and_positions(options, message):
    with pytest.raises(InputError, match=message):
        picks(POINTS, **options)


@pytest.mark.filterwarnings("ignore:Skipped")
def test_the_position_of_an_unusable_row_is_refused():
    with pytest.raises(InputError, match="position 120, whose row has no usable point"):
        picks(np.vstack([POINTS, [np.nan] * 3]), include=[2, 120])


def test_files_take_neither(tmp_path):
    pq.write_table(TABLE, path := tmp_path / "t.parquet")
    for options in ({"score": SCORES}, {"include": [3]}):
        with pytest.raises(InputError, match="input held in memory"):
            select(path, 3, **options)


OTHERS = {
    "polars": lambda: pl.from_arrow(TABLE),
    "lazy": lambda: pl.from_arrow(TABLE).lazy(),
    "series": lambda: pl.from_arrow(TABLE)["v"],
    "dataset": lambda: ds.dataset(TABLE),
    "scanner": lambda: ds.dataset(TABLE).scanner(),
    "duckdb": lambda: duckdb.from_arrow(TABLE).filter("name != ''"),
    "reader": TABLE.to_reader,
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_tables_come_in_and_polars_goes_out(name):
    make, of_polars = OTHERS[name], name in ("polars", "lazy", "series")
    picked = select(make(), 6, effort="fast")
    assert picked.indices.tolist() == picks(POINTS)
    assert isinstance(picked.rows, pa.Table)
    thinned, assigned = thin(make(), keep=9), assign(make(), to=make())
    for rows, count in ((thinned.rows, 9), (thinned.dropped, 111), (assigned, 120)):
        assert isinstance(rows, pl.DataFrame if of_polars else pa.Table)
        assert len(rows) == count
    assert np.array_equal(assigned["nearest_pick"], np.arange(1, 121))
    stream = StreamSelector(120)
    stream.update(make())
    assert len(stream.result().rows) == 120


def test_none_of_those_libraries_is_imported():
    code = (
        "import sys, diversity_spark as d; d.evaluate({'v': [[0.0], [1.0]]}); "
        "print({'polars', 'duckdb', 'torch', 'datasets', 'IPython'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_frame_of_a_matrix_needs_no_features():
    picked = select(pd.DataFrame(POINTS), 6, effort="fast")
    assert picked.indices.tolist() == picks(POINTS)
    assert list(picked.rows.columns) == [0, 1, 2, "pick_rank", "pick_distance"]
    assert evaluate(picked.rows)["remote-edge"] == picked.value
    assert assign(pd.DataFrame(POINTS), picked.rows)["nearest_pick"].nunique() == 6
    with_ids = pd.DataFrame({0: range(120), 1: POINTS[:, 0]})
    for frame in (with_ids, pd.DataFrame(POINTS, columns=[1, 2, 3])):
        with pytest.raises(InputError, match="Say which columns"):
            picks(frame)


class HubDataset:
    """As Hugging Face's: `data` is the table before any shuffle, which only indexing applies."""

    def __init__(self, data, order, form=None):
        self.data, self.order, self.form = data, order, form

    def with_format(self, form):
        return HubDataset(self.data, self.order, form)

    def __getitem__(self, rows):
        table = self.data.take(self.order[rows])
        return table if self.form == "arrow" else table.to_pydict()


class HubSplits(dict):
    pass


def test_a_hugging_face_dataset_is_read_in_its_own_order(monkeypatch):
    library = SimpleNamespace(Dataset=HubDataset, DatasetDict=HubSplits)
    monkeypatch.setitem(sys.modules, "datasets", library)
    order = np.random.default_rng(0).permutation(120)[:50]
    assert picks(HubDataset(TABLE, order)) == picks(POINTS[order])
    with pytest.raises(InputError, match=r"give one, such as data\['test'\]"):
        picks(HubSplits(test=HubDataset(TABLE, order)))


class Tensor(SimpleNamespace):
    """As torch's, which gives numpy only dense CPU tensors of numpy's types, without gradients."""

    dtype, layout, requires_grad = "torch.float32", "torch.strided", False
    device = SimpleNamespace(type="cpu")

    def detach(self):
        return Tensor(**vars(self) | {"requires_grad": False})

    def float(self):
        return Tensor(**vars(self) | {"dtype": "torch.float32"})

    def __len__(self):
        return len(self.values)

    def __array__(self, dtype=None, copy=None):
        if self.requires_grad or self.dtype == "torch.bfloat16":
            raise RuntimeError
        return self.values


def test_a_torch_tensor(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(Tensor=Tensor))
    tensor = Tensor(values=POINTS, requires_grad=True, dtype="torch.bfloat16")
    scores, fixed = Tensor(values=SCORES, requires_grad=True), Tensor(values=np.array([5]))
    assert picks(tensor, score=scores, include=fixed) == picks(POINTS, score=SCORES, include=[5])
    assert np.array_equal(farthest_first(tensor, 5), farthest_first(POINTS, 5))
    with pytest.raises(InputError, match=r"give its \.cpu"):
        farthest_first(Tensor(values=POINTS, device=SimpleNamespace(type="cuda")), 5)
    with pytest.raises(InputError, match="is sparse"):
        picks(Tensor(values=POINTS, layout="torch.sparse_coo"))
