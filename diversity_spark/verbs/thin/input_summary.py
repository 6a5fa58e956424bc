"""The first pass of a thinning: how many rows there are, where they are, and a sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from diversity_spark.compute.block import GAP, Block
from diversity_spark.runtime.datasets.dataset import Dataset, Open
from diversity_spark.runtime.datasets.passes import BLOCK_BYTES
from diversity_spark.runtime.datasets.reading import Reader, Tally
from diversity_spark.runtime.datasets.reblocking import reblock
from diversity_spark.runtime.engines.shards import Shards
from diversity_spark.verbs.thin.distributed_net import MarkedShards
from diversity_spark.verbs.thin.region_tasks import AWAY, NEAREST, Marked, RowState
from diversity_spark.verbs.thin.row_stats import RowStats, Sampling


@dataclass(frozen=True, eq=False)
class RowLocations:
    """Where rows are in the input. For each stretch: its first id, its row count and its shard."""

    first_ids: np.ndarray
    sizes: np.ndarray
    shards: np.ndarray

    def positions(self, ids: np.ndarray) -> np.ndarray:
        """Each row's position in the input, from 0."""
        stretches, starts = self._stretches(ids), np.cumsum(self.sizes) - self.sizes
        return np.asarray(starts[stretches] + ids - self.first_ids[stretches])

    def shards_of(self, ids: np.ndarray) -> np.ndarray:
        return np.asarray(self.shards[self._stretches(ids)])

    def _stretches(self, ids: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.first_ids, ids, side="right") - 1, 0)


@dataclass(frozen=True, eq=False)
class InputSummary:
    """`shards` are the input's, and give each row the same id every time. `open` reads the columns
    that blocks are made from.
    """

    dataset: Dataset
    shards: Shards
    open: Open
    locations: RowLocations
    stats: RowStats

    def blocks(self) -> Any:
        """A task's function from a shard to its blocks."""
        return partial(_blocks, self.open, self.dataset.reader, self.dataset.memory)

    def rows_at(self, radius: float) -> MarkedShards:
        """The input's rows: pending, or dropped if one of --away-from is nearer than `radius`."""
        return MarkedShards(
            self.shards, partial(_first_marks, self.blocks(), self.dataset.steps, radius)
        )


def summarize_input(dataset: Dataset, sampling: Sampling) -> InputSummary:
    rows, reader = dataset.input.repeatable(), dataset.reader
    # A DataFrame's whole rows wait in its durable shards, so its blocks need not carry them.
    shards, open_shard = rows.shards(None if reader.carry else reader.columns)
    shards, reader = shards.durable(), replace(reader, carry=False)
    task = partial(_count, open_shard, reader, sampling.for_one_of(shards.count))
    found = shards.collect(task, "Reading the rows")
    stretches = np.array([stretch for own, _, _ in found for stretch in own], np.int64)
    dataset = replace(dataset, input=rows, reader=reader)
    dataset = dataset.counted(sum((tally for _, tally, _ in found), Tally()))
    stats = sampling.merge([stats for _, _, stats in found])
    return InputSummary(
        dataset, shards, open_shard, RowLocations(*stretches.reshape(-1, 3).T), stats
    )


def split_by_gap(block: Block, radius: float) -> Iterator[Marked]:
    """Rows known to be near another are dropped. A copy of an --away-from row always is."""
    gaps = block.tags[GAP]
    near = (gaps < radius) | ((gaps == 0) & (block.tags[NEAREST] == AWAY))
    for row_state, rows in ((RowState.DROPPED, near), (RowState.PENDING, ~near)):
        if rows.any():
            yield Marked(row_state, block.take(np.flatnonzero(rows)))


def _count(
    open_shard: Open, reader: Reader, sampling: Sampling, shard: int, items: Iterator[Any]
) -> tuple[list[tuple[int, int, int]], Tally, RowStats]:
    stretches, tallies, stats = [], list[Tally](), RowStats()
    for stretch in open_shard(shard, items):
        rows = 0
        for batch, block in reader.read(stretch, tallies):
            rows, stats = rows + len(batch), sampling.add(stats, block)
        if rows:
            stretches.append((stretch.first_id, rows, shard))
    return stretches, sum(tallies, Tally()), stats


def _blocks(
    open_shard: Open, reader: Reader, memory: int, shard: int, items: Iterator[Any]
) -> Iterator[Block]:
    tallies: list[Tally] = []
    read = (reader.read(stretch, tallies) for stretch in open_shard(shard, items))
    return reblock((b for each in read for _, b in each if len(b)), min(BLOCK_BYTES, memory // 2))


def _first_marks(
    blocks: Any, steps: Sequence[Any], radius: float, shard: int, items: Iterator[Any]
) -> Iterator[Marked]:
    for block in blocks(shard, items):
        for step in steps:
            block = step(block)
        if GAP in block.tags:
            tags = {**block.tags, NEAREST: np.full(len(block), AWAY)}
            yield from split_by_gap(replace(block, tags=tags), radius)
        else:
            yield Marked(RowState.PENDING, block)
