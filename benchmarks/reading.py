"""From a file to points, and from picks back to rows, beside pyarrow's reader on one thread."""

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.harness import Settings, Table, timed
from diversity_spark.common.options import Options
from diversity_spark.io.features import Features, resolve
from diversity_spark.io.formats.file_source import open_source
from diversity_spark.io.formats.source import Source, first_rows

PICKS = 128
# The rows, the dimensions, and whether they are one list column.
CASES = {
    "lists-8M-3.parquet": (8_000_000, 3, True),
    "lists-128k-384.parquet": (128_000, 384, True),
    "columns-8M-3.parquet": (8_000_000, 3, False),
    "columns-2M-3.csv": (2_000_000, 3, False),
}


def run(settings: Settings) -> None:
    columns = ["File", "pyarrow, s", "To points, s", "Speed-up", f"{PICKS} whole rows, s"]
    table = Table("Reading", columns)
    for name in filter(settings.wants, CASES):
        path = settings.work / f"reading-{name}"
        if not path.exists():
            _write(path, *CASES[name])
        options = Options(features=("x*",))
        source = open_source([str(path)], options)
        features = resolve(source.schema, partial(first_rows, source), options)
        peer, expected = timed(partial(_with_pyarrow, path, list(features.columns)), 2)
        ours, rows = timed(partial(_count_points, source, features), 2)
        assert sum(rows) == expected
        fetching, _ = timed(partial(_fetch, source, rows), 2)
        table.row(name, f"{peer:.2f}", f"{ours:.2f}", f"{peer / ours:.1f}×", f"{fetching:.2f}")


def _write(path: Path, rows: int, dimensions: int, as_list: bool) -> None:
    values = np.random.default_rng(0).random((rows, dimensions), np.float32)
    if as_list:
        offsets = np.arange(0, values.size + 1, dimensions, dtype=np.int32)
        columns = {"x": pa.ListArray.from_arrays(offsets, values.reshape(-1))}
    else:
        columns = {f"x{axis}": values[:, axis] for axis in range(dimensions)}
    data, draft = pa.table({"id": np.arange(rows)} | columns), path.with_suffix(".tmp")
    if path.suffix == ".csv":
        csv.write_csv(data, draft)
    else:
        pq.write_table(data, draft, row_group_size=rows // 8)
    draft.rename(path)


def _with_pyarrow(path: Path, columns: list[str]) -> int:
    if path.suffix == ".csv":
        wanted = csv.ConvertOptions(include_columns=columns)
        return len(csv.read_csv(path, csv.ReadOptions(use_threads=False), convert_options=wanted))
    return sum(map(len, pq.ParquetFile(path).iter_batches(columns=columns, use_threads=False)))


def _count_points(source: Source, features: Features) -> list[int]:
    return [
        sum(len(features.extract(b, str).points) for b in source.read(split, features.columns))
        for split in source.splits
    ]


def _fetch(source: Source, rows: list[int]) -> None:
    rng = np.random.default_rng(0)
    for split, count in zip(source.splits, rows, strict=True):
        source.take(split, np.sort(rng.choice(count, PICKS // len(rows), replace=False)))
