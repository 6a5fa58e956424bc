import pickle

import pyarrow as pa
import pytest

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.file_source import open_files, open_source
from diversity_spark.io.formats.files import UnknownStorage, list_files
from diversity_spark.io.formats.tables.listing import list_input
from tests.io.formats.loading import load, options_of
from tests.io.formats.test_binary_formats import parquet


def one_row(x, kind=None, **others):
    return parquet(pa.table({**{k: [v] for k, v in others.items()}, "x": pa.array([x], kind)}))


@pytest.fixture
def lake(saved, tmp_path):
    saved(one_row(1.0), "k=v/lake/year=2023/zip=01234/part-0.parquet")
    saved(one_row(2.0), "k=v/lake/year=2024/zip=a%2Fb/part-0.parquet")
    saved(one_row(3.0), "k=v/lake/year=2024/zip=__HIVE_DEFAULT_PARTITION__/part-0.parquet")
    for hidden in ("_SUCCESS", "year=2023/.part-0.crc", "_temporary/0/part-1.parquet"):
        saved("junk", f"k=v/lake/{hidden}")
    return tmp_path / "k=v/lake"


@pytest.mark.parametrize("ending", ["", "/", "/*", "/**/*.parquet", "/year=*/*/part-?.parquet"])
def test_hive_folders_give_their_columns(lake, ending):
    assert load(f"{lake}{ending}", features="*").taken().to_pydict() == {
        "x": [1, 3, 2],
        "year": [2023, 2024, 2024],
        "zip": ["01234", None, "a/b"],
    }


def test_a_subset_keeps_the_folders_columns(lake):
    listing = list_input([str(lake)])
    source = open_files(listing, listing.files[-1:], options_of())
    (split,) = source.splits
    assert next(source.read(split, ["zip"])).to_pydict() == {"zip": ["a/b"]}


def test_paths_are_absolute_sorted_and_listed_once(saved, tmp_path, monkeypatch):
    b, a = saved("x\n1\n", "b [1].csv"), saved("x\n22\n", "a.csv")
    monkeypatch.chdir(tmp_path)
    files = list_files(["b [1].csv", "*.csv", a.as_uri(), "."])
    assert [(file.path, file.size) for file in files] == [(str(a), 5), (str(b), 4)]


def test_files_may_differ_in_column_order_and_precision(saved, tmp_path):
    saved(one_row(0.5, pa.float32(), id="a"), "a.parquet")
    saved(parquet(pa.table({"x": [0.1], "id": pa.array(["b"], pa.large_string())})), "b.parquet")
    assert load(tmp_path, features="x").taken().to_pydict() == {"id": ["a", "b"], "x": [0.5, 0.1]}


def test_empty_text_files_among_others_are_no_rows(saved, tmp_path):
    for name, content in {"a.csv": "", "b.csv": "x\n", "c.csv": "x\n1\n", "d.csv": "x\n2"}.items():
        saved(content, name)
    assert load(tmp_path, features="x").values == [[1], [2]]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (one_row("text"), r"'x' is double in .*a\.parquet but string in .*b\.parquet"),
        (one_row(1.0, y=2), r"b\.parquet has a column 'y' that .*a\.parquet lacks"),
    ],
    ids=["types", "names"],
)
def test_schemas_that_disagree(saved, tmp_path, second, message):
    saved(one_row(1.0), "a.parquet")
    saved(second, "b.parquet")
    with pytest.raises(InputError, match=message):
        load(tmp_path, features="x")


def test_a_file_is_suggested_for_its_name_and_not_for_its_extension(saved, tmp_path):
    saved("x\n1\n", "order.csv")
    with pytest.raises(InputError, match=r"nope\.csv does not exist\.$"):
        load(tmp_path / "nope.csv")
    for name in ("order", "order.tsv", "Orders.csv"):
        with pytest.raises(InputError, match=r"Did you mean 'order\.csv'"):
            load(tmp_path / name)


def test_paths_that_give_nothing(saved, tmp_path):
    with pytest.raises(InputError, match="0 rows"):
        load(tmp_path)
    saved("x\n1\n", "places.csv")
    with pytest.raises(InputError, match=r"does not exist\. Did you mean 'places\.csv'"):
        load(tmp_path / "plcaes.csv")
    with pytest.raises(InputError, match="No file matches"):
        load(tmp_path / "*.parquet")
    with pytest.raises(UnknownStorage, match="dbfs://"):
        load("dbfs://data/places")


@pytest.mark.parametrize("content", [one_row(1.0), "x\n1\n"], ids=["parquet", "csv"])
def test_a_file_that_a_task_cannot_see(saved, content):
    path = saved(content, "data")
    source = pickle.loads(pickle.dumps(open_source([str(path)], options_of())))
    path.unlink()
    with pytest.raises(InputError, match="data is gone, or this machine cannot see it"):
        list(source.read(source.splits[0]))


def test_many_files_pickle_small(saved, tmp_path):
    content = one_row(1.0, **{f"column {i}": i for i in range(50)})
    for number in range(200):
        saved(content, f"{number}.parquet")
    assert len(pickle.dumps(open_source([str(tmp_path)], options_of()))) < 200 * 250
