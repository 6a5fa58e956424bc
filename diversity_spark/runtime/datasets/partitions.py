"""Cutting a source's splits into partitions. Nothing here depends on the engine or the cores."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from diversity_spark.io.formats.source import Source, Split

# Points a partition, by default: enough to hide the cost of a task, and quick to hold. The first
# few partitions are half that size, so that a small input keeps several cores busy.
PARTITION_BYTES, _SMALL_PARTITIONS = 128 * 2**20, 4
MOST_PARTITIONS = 10_000


@dataclass(frozen=True)
class Piece:
    """Rows `start` to `stop` of split `number`; a `stop` of None is its end.

    `source` is set where the rows travel with the piece.
    """

    number: int
    split: Split
    start: int = 0
    stop: int | None = None
    source: Source | None = None

    def batches(self, source: Source, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        offset = 0
        for batch in source.read(self.split, columns):
            stop = len(batch) if self.stop is None else self.stop - offset
            yield batch[max(self.start - offset, 0) : stop]
            offset += len(batch)
            if self.stop is not None and offset >= self.stop:
                return


def default_partitions(point_bytes: int, splits: Sequence[Split]) -> int:
    """Enough for `point_bytes` of points, or for the reading if that is the larger job."""
    reading = sum(split.nbytes for split in splits) // 4
    full = max(point_bytes, reading) / PARTITION_BYTES
    wanted = math.ceil(max(full, min(2 * full, _SMALL_PARTITIONS)))
    # An even count keeps both cores of the smallest machines busy to the end.
    wanted += wanted % 2 if wanted > 1 else 0
    return max(1, min(wanted, len(splits), MOST_PARTITIONS))


def whole_splits(splits: Sequence[Split], partitions: int) -> list[list[Piece]]:
    """Runs of neighbouring splits, of about equal size."""
    sizes = np.array([max(split.nbytes, 1) for split in splits], np.float64)
    middles = (np.cumsum(sizes) - sizes / 2) / max(sizes.sum(), 1)
    layout: list[list[Piece]] = [[] for _ in range(partitions)]
    for number, split in enumerate(splits):
        layout[int(middles[number] * partitions)].append(Piece(number, split))
    return layout


def equal_rows(splits: Sequence[Split], rows: Sequence[int], partitions: int) -> list[list[Piece]]:
    """Runs of neighbouring rows whose lengths differ by one at most, given each split's `rows`."""
    total, first = sum(rows), 0
    layout: list[list[Piece]] = [[] for _ in range(partitions)]
    for number, (split, count) in enumerate(zip(splits, rows, strict=True)):
        start = 0
        while start < count:
            partition = (first + start) * partitions // total
            stop = min(count, -(-(partition + 1) * total // partitions) - first)
            layout[partition].append(Piece(number, split, start, stop))
            start = stop
        first += count
    return layout
