"""The `generate` verb, which writes the paper's synthetic data.

A few planted points lie on the unit sphere, and all others are uniform in a smaller ball.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import GENERATE, Options
from diversity_spark.common.progress import announce
from diversity_spark.io.formats.source import Source, Split
from diversity_spark.report.publish import check_outputs, publishing

INNER_RADIUS = 0.8

# The values in one batch. Changing this changes the generated data. It is small because fetching a
# picked row generates its whole batch again.
_BATCH_VALUES = 2**18
_BATCHES_PER_SPLIT = 8


class SyntheticSource(Source):
    """Rows that are generated where they are read. Each batch has its own random stream."""

    def __init__(self, rows: int, dimensions: int, planted: int, seed: int = 0) -> None:
        if planted > rows:
            raise InputError(f"--planted {planted:,} is more than --rows {rows:,}.")
        self._dimensions, self._seed = dimensions, seed
        self._batch_rows = max(1, _BATCH_VALUES // dimensions)
        self.planted = np.sort(np.random.default_rng(seed).choice(rows, planted, replace=False))
        vector = pa.list_(pa.float64(), dimensions)
        self.schema = pa.schema([("row", pa.int64()), ("features", vector)])
        step = self._batch_rows * _BATCHES_PER_SPLIT
        spans = ((start, min(start + step, rows)) for start in range(0, rows, step))
        self.splits = [Split("generated", a, b, 8 * dimensions * (b - a), b - a) for a, b in spans]

    def read(self, split: Split, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        for start in range(split.start, split.stop, self._batch_rows):
            yield self._batch(start, split.stop).select(columns or self.schema.names)

    def take(self, split: Split, offsets: np.ndarray) -> pa.Table:
        batches, within = np.divmod(offsets, self._batch_rows)
        return pa.Table.from_batches(
            self._batch(split.start + int(b) * self._batch_rows, split.stop).take(
                within[batches == b]
            )
            for b in np.unique(batches)
        )

    def locate(self, split: Split, offset: int) -> str:
        return f"generated row {split.start + offset}"

    def _batch(self, start: int, limit: int) -> pa.RecordBatch:
        stop = min(start + self._batch_rows, limit)
        random = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(start,)))
        points = random.standard_normal((stop - start, self._dimensions))
        radii = INNER_RADIUS * random.random(stop - start) ** (1 / self._dimensions)
        radii[self.planted[slice(*np.searchsorted(self.planted, [start, stop]))] - start] = 1.0
        points *= (radii / np.sqrt(np.einsum("ij,ij->i", points, points)))[:, None]
        vectors = pa.FixedSizeListArray.from_arrays(points.ravel(), self._dimensions)
        return pa.record_batch([np.arange(start, stop), vectors], schema=self.schema)


def synthetic_points(rows: int, dimensions: int, planted: int, seed: int = 0) -> np.ndarray:
    """The same data as an array of shape (rows, dimensions)."""
    source = SyntheticSource(rows, dimensions, planted, seed)
    batches = (batch for split in source.splits for batch in source.read(split))
    values = [batch["features"].values.to_numpy() for batch in batches]
    return np.concatenate(values).reshape(rows, dimensions)


def generate(source: SyntheticSource, path: str, overwrite: bool = False) -> None:
    """Write one Parquet file, with a row group for each split."""
    options = Options(output=path, overwrite=overwrite)
    check_outputs(GENERATE, options)
    # Random numbers neither compress nor repeat.
    settings = {"compression": "none", "use_dictionary": False}
    settings["column_encoding"] = {"row": "DELTA_BINARY_PACKED"}
    with (
        publishing(options) as outputs,
        outputs.add_file(path) as file,
        pq.ParquetWriter(file, source.schema, **settings) as writer,
    ):
        for done, split in enumerate(source.splits):
            announce("Generating", done, len(source.splits))
            writer.write_table(pa.Table.from_batches(source.read(split)), split.rows)
