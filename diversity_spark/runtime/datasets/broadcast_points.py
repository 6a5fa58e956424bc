"""A second table's points, shared with every task, and each input row's nearest among them.

They are the rows that the picks keep away from, or the picks that rows are assigned to.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import ReadOptions
from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.geometry.nearest_wide import nearest_in_bulk
from diversity_spark.compute.metrics.points import Points
from diversity_spark.io.features import Features, kinds, resolve
from diversity_spark.io.features.columns import spelt_like
from diversity_spark.io.features.scaling import scaled_like
from diversity_spark.runtime.datasets.reading import Reader, Stretch, Tally
from diversity_spark.runtime.datasets.reblocking import reblock
from diversity_spark.runtime.datasets.second_table import SecondTable
from diversity_spark.runtime.engines.broadcast import Broadcasts

# The points that a task loads at once. Larger parts are searched a little faster.
_PART_BYTES = 64 * 2**20


@dataclass(frozen=True)
class BroadcastPoints:
    """`rows` broadcast points, in parts that a task loads one at a time."""

    parts: tuple[Callable[[], Points], ...] = ()
    rows: int = 0

    def __len__(self) -> int:
        return self.rows

    def plus(self, points: Points, broadcasts: Broadcasts) -> "BroadcastPoints":
        part = broadcasts.put(points, points.nbytes)
        return BroadcastPoints((*self.parts, part), self.rows + len(points))

    def nearest(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the position of its nearest (the first of equals) and the distance."""
        owners, gaps, before = np.zeros(len(points), np.int64), np.full(len(points), np.inf), 0
        for load in self.parts:
            found, distances = nearest_in_bulk(points, part := load())
            nearer = distances < gaps
            owners[nearer], gaps[nearer] = before + found[nearer], distances[nearer]
            before += len(part)
        return owners, gaps

    def measure(self, block: Block) -> Block:
        """The block, tagged with each row's distance to the nearest of these, if that is less."""
        gaps = np.minimum(self.nearest(block.points)[1], block.tags.get(GAP, np.inf))
        return replace(block, tags={**block.tags, GAP: gaps}) if self.parts else block


def features_of(second: SecondTable, like: Features, options: ReadOptions) -> Features:
    """The input's feature columns if `second` has them, else the ones it would have as an input.

    They have the input's scale.
    """
    named = all(spelt_like(name, second.schema.names) for name in like.columns)
    options = replace(options, features=like.names if named else None, metric=like.metric)
    try:
        own = resolve(second.schema, second.sample, options)
    except InputError:
        if named:
            raise
        missing = next(name for name in like.columns if not spelt_like(name, second.schema.names))
        raise InputError(
            f"There is no column {missing!r}; give these rows the input's feature columns."
        ) from None
    if own.dimensions and like.dimensions and own.dimensions != like.dimensions:
        raise InputError(
            f"Its points have {own.dimensions:,} values, and the input's have {like.dimensions:,}."
        )
    if (own.kind == kinds.TOKENS) != (like.kind == kinds.TOKENS):
        raise InputError("Either its sets or the input's hold words, and the others numbers.")
    return scaled_like(own, like)


def read_away_from(
    second: SecondTable, features: Features, broadcasts: Broadcasts, memory: int
) -> BroadcastPoints:
    """All usable rows of `second`."""
    read = read_second_table(second.batches(features.columns), features, "--away-from rows")
    return share_points((block for _, block in read), broadcasts, memory)


def read_second_table(
    batches: Iterable[pa.RecordBatch], features: Features, what: str
) -> Iterator[tuple[pa.RecordBatch, Block]]:
    """Each batch with the block of its usable rows, whose ids are their positions from 0."""
    tallies: list[Tally] = []
    yield from Reader(features).read(Stretch(batches, 0, lambda row: f"row {row + 1:,}"), tallies)
    sum(tallies, Tally()).report_skipped(what=what)


def share_points(blocks: Iterable[Block], broadcasts: Broadcasts, memory: int) -> BroadcastPoints:
    """The blocks' points, of which the driver holds one part at a time."""
    shared = BroadcastPoints()
    for block in reblock(filter(len, blocks), min(_PART_BYTES, memory // 4)):
        shared = shared.plus(block.points, broadcasts)
    return shared
