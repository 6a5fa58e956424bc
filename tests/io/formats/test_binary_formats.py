import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats import npy, source
from tests.io.formats.loading import load

MATRIX = np.arange(600).reshape(200, 3) % 97


def npy_bytes(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def npy_claiming(shape):
    buffer = io.BytesIO()
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue() + bytes(64)


def fvecs(rows):
    return b"".join(np.int32(len(row)).tobytes() + np.float32(row).tobytes() for row in rows)


def arrow(table, new=pa.ipc.new_file, **settings):
    buffer = io.BytesIO()
    with new(buffer, table.schema, options=pa.ipc.IpcWriteOptions(**settings)) as writer:
        writer.write_table(table, 30)
    return buffer.getvalue()


def parquet(table, **settings):
    buffer = io.BytesIO()
    pq.write_table(table, buffer, **settings)
    return buffer.getvalue()


TABLE = pa.table({"row": range(200), "features": MATRIX.tolist()})
FILES = {
    **{f"{kind}.npy": npy_bytes(MATRIX.astype(kind)) for kind in ("f2", "f4", ">f8", "u1", "g")},
    "by-column.npy": npy_bytes(np.asfortranarray(MATRIX)),
    "npy-by-its-start": npy_bytes(MATRIX),
    "a.fvecs": fvecs(MATRIX),
    "a.arrow": arrow(TABLE),
    "a.feather": arrow(TABLE, compression="zstd"),
    "stream-by-its-start": arrow(TABLE, pa.ipc.new_stream),
    "parquet-by-its-start": parquet(TABLE),
}


@pytest.mark.parametrize("name", FILES)
def test_matrices_read_across_splits(saved, monkeypatch, name):
    monkeypatch.setattr(source, "SPLIT_BYTES", 500)
    monkeypatch.setattr(npy, "BATCH_BYTES", 100)
    loaded = load(saved(FILES[name], name))
    assert loaded.values == MATRIX.tolist()
    assert loaded.table.to_pydict() == TABLE.to_pydict()
    taken = loaded.taken(7).to_pydict()
    assert len(taken["row"]) >= 200 / 7
    assert taken["features"] == MATRIX[taken["row"]].tolist()


@pytest.mark.skipif(not hasattr(pa, "string_view"), reason="this pyarrow has no views")
def test_rows_with_string_views_can_be_reordered(saved):
    view = pa.string_view()
    tags = pa.array([["p"], ["q"]], pa.large_list(view))
    table = pa.table({"s": pa.array(["a", "b"], view), "tags": tags, "x": [1, 2]})
    for data in (table, saved(arrow(table), "a.arrow")):
        assert load(data, features="x").taken().take([1, 0]).to_pylist() == table.to_pylist()[::-1]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy", npy_bytes(MATRIX)[:-8], "takes 4,800 bytes and it has 4,792"),
        ("a.npy", npy_claiming((10**15, 4)), "takes 16,000,000,000,000,000 bytes"),
        ("a.npy", npy_claiming((1, 10**12)), "may have 1 to 1,048,576"),
        ("a.npy", npy_bytes(np.array([{}, 1], object)), "pickled"),
        ("a.npy", npy_bytes(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        ("a.npy", npy_bytes(np.array(["a"])), "real numbers"),
        ("a.fvecs", fvecs(MATRIX)[:-4], "not whole rows of 3 values"),
        ("a.fvecs", b"\xff\xff\xff\x7f" + bytes(8), "2,147,483,647 values a row"),
        ("a.fvecs", fvecs([[1, 2, 3], [1, 2], [1, 2, 3, 4]]), "row 1 .* 2 values .* has 3"),
        ("a.parquet", parquet(TABLE)[:-20], "truncated or corrupt"),
        ("a.parquet", b"", "0 rows"),
        ("a.arrow", arrow(TABLE)[:-20], "truncated or corrupt"),
    ],
    ids=range(12),
)
def test_a_broken_file_is_named(saved, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load(saved(content, name))
