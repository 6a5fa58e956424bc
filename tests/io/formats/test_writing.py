import csv
import datetime
import decimal
import io
import json

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from diversity_spark.io.formats.encoders import write_csv
from diversity_spark.io.formats.files import list_files
from diversity_spark.io.formats.writing import staged
from tests.io.formats.loading import load
from tests.io.formats.saving import write_table

MATRIX = np.array([[0.1, 0, 513450.03], [0, 1e-13, 0], [0, 0, 0]])
INPUTS = {
    "float32": (MATRIX.astype(np.float32), {}),
    "float16": (MATRIX[1:].astype(np.float16) + 0.3, {}),
    "columns": ({"x": MATRIX[:, 0], "y": [True, False, True]}, {"features": "*"}),
    "sparse": (sparse.csr_array(MATRIX), {}),
    "tokens": ({"t": [["a,b", 'say "é"'], [], ["1"]]}, {"metric": "jaccard"}),
    "ids": ({"s": [[2**62 + 1, 3], [], [3]]}, {"as_sets": True}),
    "bytes": (np.array([[1, 255], [0, 7]], np.uint8), {"packed_bits": True}),
    "bits": ({"id": ["ab", "cd"], "fingerprint": [b"\0\x10", b"\x1e\x10"]}, {}),
}


@pytest.mark.parametrize("suffix", [".parquet", ".csv", ".jsonl"])
@pytest.mark.parametrize("kind", INPUTS)
def test_what_is_written_reads_back(tmp_path, kind, suffix):
    data, options = INPUTS[kind]
    loaded = load(data, **options)
    rows = loaded.taken().append_column("pick_rank", [range(len(loaded.points))])
    write_table(rows, str(tmp_path / f"out{suffix}"))
    assert load(tmp_path / f"out{suffix}", **options).entries == loaded.entries


def as_csv(table, **settings):
    buffer = io.BytesIO()
    write_csv(table, buffer, **settings)
    return list(csv.reader(io.StringIO(buffer.getvalue().decode(), newline="")))


def test_csv_is_faithful_unless_asked_to_be_safe():
    cells = ["=1+1", "@a", "+a", "-a", "\tb", " =c", "-1.5", "+2", "a=b", 'a "b"\r\n', "01"]
    table = pa.table({"=h": cells, "x": [-1.0] * len(cells)})
    assert as_csv(table) == [["=h", "x"], *([cell, "-1.0"] for cell in cells)]
    safe = [f"'{cell}" for cell in cells[:6]] + cells[6:]
    assert as_csv(table, safe_cells=True) == [["'=h", "x"], *([cell, "-1.0"] for cell in safe)]


def test_json_lines_are_strict_json(tmp_path):
    row = {"n": np.nan, "v": [np.inf], "d": decimal.Decimal("1.10"), "t": datetime.date(2024, 1, 2)}
    write_table(pa.Table.from_pylist([row]), str(tmp_path / "a.jsonl"))
    read = json.loads((tmp_path / "a.jsonl").read_text(), parse_float=str, parse_constant=str)
    assert read == {"n": None, "v": [None], "d": "1.10", "t": "2024-01-02"}


def test_an_unfinished_file_is_never_seen(saved, tmp_path):
    path = saved("old")

    def interrupted():
        with staged(str(path)) as file:
            file.write(b"new")
            file.flush()
            assert [file.path for file in list_files([str(tmp_path)])] == [str(path)]
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(p, p.read_text()) for p in tmp_path.iterdir()] == [(path, "old")]
