"""The first pass of `thin`, which counts the rows, notes which shard has each, and samples them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from diversity_spark.compute.block import GAP, Block
from diversity_spark.runtime.datasets.dataset import Dataset, Open, Step
from diversity_spark.runtime.datasets.passes import BLOCK_BYTES
from diversity_spark.runtime.datasets.reading import BlockReader, Tally
from diversity_spark.runtime.datasets.reblocking import reblock
from diversity_spark.runtime.engines.shards import Item, Producer, Shards
from diversity_spark.verbs.thin.region_tasks import AWAY, NEAREST, MarkedBlock, RowState
from diversity_spark.verbs.thin.round_output import MarkedShards
from diversity_spark.verbs.thin.row_stats import RowStats, Sampling, StatsBuilder


@dataclass(frozen=True, eq=False)
class RowLocations:
    """Finds a row's shard, and its position in the input, from its id.

    The input is read as stretches, which are runs of rows with consecutive ids. The arrays have one
    entry for each stretch, in input order: its first id, its number of rows, and its shard.
    """

    first_ids: np.ndarray
    sizes: np.ndarray
    shards: np.ndarray

    def positions(self, ids: np.ndarray) -> np.ndarray:
        """Each row's position in the input, from 0."""
        stretches, starts = self._stretches(ids), np.cumsum(self.sizes) - self.sizes
        return np.asarray(starts[stretches] + ids - self.first_ids[stretches])

    def shards_of(self, ids: np.ndarray) -> np.ndarray:
        """The number of the input shard that holds each row."""
        return np.asarray(self.shards[self._stretches(ids)])

    def _stretches(self, ids: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.first_ids, ids, side="right") - 1, 0)


@dataclass(frozen=True, eq=False)
class InputSummary:
    """What the first pass found, and the means to read the input again.

    `shards` are the input's shards, which give each row the same id every time they are read.
    `open` reads from one of them the columns that blocks are made of. `stats` describe the usable
    rows, and `locations` cover all rows.
    """

    dataset: Dataset
    shards: Shards[Any]
    open: Open[Any]
    locations: RowLocations
    stats: RowStats

    def block_reader(self) -> Producer[Any, Block]:
        """The function with which a task reads one of the `shards` as blocks of usable rows."""
        return partial(_read_blocks, self.open, self.dataset.reader, self.dataset.memory)

    def rows_at(self, radius: float) -> MarkedShards:
        """The usable rows, marked for a first round at `radius`.

        A row is DROPPED if an --away-from row is nearer than `radius`, and PENDING otherwise.
        """
        read = partial(_read_marked, self.block_reader(), self.dataset.steps, radius)
        return MarkedShards(self.shards, read)


def summarize_input(dataset: Dataset, sampling: Sampling) -> InputSummary:
    """Run the first pass over `dataset`."""
    repeatable, reader = dataset.input.repeatable(), dataset.reader
    # A DataFrame's whole rows stay in the durable shards, so its blocks need not carry them.
    shards, open_shard = repeatable.shards(None if reader.carry else reader.columns)
    shards, reader = shards.durable(), replace(reader, carry=False)
    task = partial(_summarize_shard, open_shard, reader, sampling.for_one_of(shards.count))
    parts = shards.collect(task, "Reading the rows")
    stretches = np.array([stretch for part in parts for stretch in part.stretches], np.int64)
    dataset = replace(dataset, input=repeatable, reader=reader)
    dataset = dataset.counted(sum((part.tally for part in parts), Tally()))
    locations = RowLocations(*stretches.reshape(-1, 3).T)
    stats = sampling.merge([part.stats for part in parts])
    return InputSummary(dataset, shards, open_shard, locations, stats)


def split_by_gap(block: Block, radius: float) -> Iterator[MarkedBlock]:
    """Mark the rows whose GAP is below `radius` as DROPPED, and the others as PENDING.

    A copy of an --away-from row is dropped even if the radius is 0.
    """
    gaps = block.tags[GAP]
    near = (gaps < radius) | ((gaps == 0) & (block.tags[NEAREST] == AWAY))
    for row_state, rows in ((RowState.DROPPED, near), (RowState.PENDING, ~near)):
        if rows.any():
            yield MarkedBlock(row_state, block.take(np.flatnonzero(rows)))


class _ShardSummary(NamedTuple):
    """The first pass's result for one shard. A stretch is its first id, its size and its shard."""

    stretches: list[tuple[int, int, int]]
    tally: Tally
    stats: RowStats


def _summarize_shard(
    open_shard: Open[Item],
    reader: BlockReader,
    sampling: Sampling,
    shard: int,
    items: Iterator[Item],
) -> _ShardSummary:
    stretches, tallies, stats = [], list[Tally](), StatsBuilder(sampling)
    for stretch in open_shard(shard, items):
        rows = 0
        for batch, block in reader.read(stretch, tallies):
            rows += len(batch)
            stats.add(block)
        if rows:
            stretches.append((stretch.first_id, rows, shard))
    return _ShardSummary(stretches, sum(tallies, Tally()), stats.finish())


def _read_blocks(
    open_shard: Open[Item], reader: BlockReader, memory: int, shard: int, items: Iterator[Item]
) -> Iterator[Block]:
    tallies: list[Tally] = []
    blocks = (
        block
        for stretch in open_shard(shard, items)
        for _, block in reader.read(stretch, tallies)
        if len(block)
    )
    return reblock(blocks, min(BLOCK_BYTES, memory // 2))


def _read_marked(
    read: Producer[Item, Block],
    steps: Sequence[Step],
    radius: float,
    shard: int,
    items: Iterator[Item],
) -> Iterator[MarkedBlock]:
    for block in read(shard, items):
        for step in steps:
            block = step(block)
        if GAP in block.tags:
            tags = {**block.tags, NEAREST: np.full(len(block), AWAY)}
            yield from split_by_gap(replace(block, tags=tags), radius)
        else:
            yield MarkedBlock(RowState.PENDING, block)
