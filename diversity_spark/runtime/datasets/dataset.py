"""A dataset: an input's usable rows as partitions of blocks, written once for every engine."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.compute.block import Block
from diversity_spark.compute.labels import split_by_label
from diversity_spark.io.features import Features
from diversity_spark.runtime.datasets.passes import BLOCK_BYTES, Pass, T
from diversity_spark.runtime.datasets.reading import Reader, Stretch, Tally
from diversity_spark.runtime.datasets.reblocking import reblock
from diversity_spark.runtime.engines.engine import Engine
from diversity_spark.runtime.engines.shards import Shards

Keys = Callable[[Block], np.ndarray]
# Turns the items of one shard into stretches of rows.
Open = Callable[[int, Iterator[Any]], Iterator[Stretch]]
# Turns the items of one shard into blocks, and adds what it read to the list.
Read = Callable[[int, Iterator[Any], list[Tally]], Iterator[Block]]
# A partition's findings, which are none if it is empty, and what it read.
Outcome = tuple[list[Any], Tally]


class Input(ABC):
    """Where a dataset's rows come from.

    `known_rows` is their count where that is known before any pass, and `estimated_rows` a guess
    that errs high, or None. `features` give their types to the text in rows that come back.
    """

    engine: Engine
    schema: pa.Schema
    known_rows: int | None = None
    estimated_rows: int | None = None
    features: Features | None

    @property
    def in_memory(self) -> bool:
        return False

    @property
    def estimated_bytes(self) -> int:
        """About what the whole rows take, or 0 where that is unknown."""
        return 0

    @abstractmethod
    def shards(self, columns: Sequence[str] | None = None) -> tuple[Shards, Open]:
        """The shards, and how a task opens one: with at least `columns`, or with all."""

    @abstractmethod
    def extend(self, pool: Block, found: Block) -> Block:
        """`pool`, then the rows of `found` that it lacks. `found` is from one later pass.

        The points of `pool` keep their positions. Use this, never ids, to combine the rows of
        different passes: a DataFrame's ids mean nothing beyond their pass.
        """

    @abstractmethod
    def fetch(self, block: Block) -> pa.Table:
        """The whole input rows of `block`, in its order."""

    @abstractmethod
    def present(self, rows: pa.Table, block: Block, added: int) -> tuple[Any, np.ndarray | None]:
        """The fetched `rows` of `block`, which end in `added` new columns, in the kind of table
        that came in; and their positions, in an input that is held in memory.
        """

    def repeatable(self) -> "Input":
        """The same input, such that a retried task gives each row the same id."""
        return self


@dataclass(frozen=True, eq=False)
class Dataset:
    """`row_bytes` estimates what one row takes in a block, and `memory` bounds what a pass brings
    back. `tally` is what an earlier pass read, which every later one must read too. The
    `steps` leave out `left_out` of its usable rows.
    """

    input: Input
    reader: Reader
    partitions: int
    row_bytes: int
    memory: int
    tally: Tally | None = None
    keys: Keys | None = None
    steps: tuple[Callable[[Block], Block], ...] = ()
    left_out: int = 0

    def map(self, step: Callable[[Block], Block]) -> "Dataset":
        """The dataset whose blocks have been through `step`, after any shuffle."""
        return replace(self, steps=(*self.steps, step))

    def through_steps(self, block: Block) -> Block:
        """A block as this dataset's passes would see it."""
        return reduce(lambda changed, step: step(changed), self.steps, block)

    def shuffle(self, keys: Keys | None) -> "Dataset":
        """The same rows, each in the partition that `keys` gives it, or for None as they are read.

        Rows keep their ids, and their order within a partition.
        """
        return replace(self, keys=keys, input=self.input.repeatable() if keys else self.input)

    def with_reader(self, reader: Reader) -> "Dataset":
        return replace(self, reader=reader)

    def within_driver_limit(self) -> "Dataset":
        """With `memory` lowered to what the engine can collect. This starts Spark."""
        limit = self.input.shards()[0].result_limit()
        return replace(self, memory=min(self.memory, limit or self.memory))

    def counted(self, tally: Tally) -> "Dataset":
        """The dataset that knows what a pass read. The first time, skipped rows are reported."""
        if self.tally is None:
            tally.report_skipped(self.reader.needs)
        return replace(self, tally=tally)

    @property
    def usable_rows(self) -> int:
        assert self.tally is not None, "only a counted dataset knows"
        return self.tally.usable - self.left_out

    def reduce(self, work: Pass[T], label: str) -> tuple[T | None, Tally]:
        """The pass's result, or None if there is no usable row; and what it read."""
        shards, read = self._shards()
        block_bytes = work.block_bytes(self.memory)
        task: Any = partial(_look, read, self.steps, work, block_bytes)
        for count in merge_levels(shards.count, work.result_bytes(self.row_bytes), self.memory):
            router = partial(_to_neighbours, task, shards.count, count)
            shards, task = shards.exchange(router, count, label), partial(_merge, work)
        findings, tally = _combined(shards.collect(task, label))
        self.check(tally)
        return work.on_driver(findings) if findings else None, tally

    def scan(self, work: Pass[T], label: str) -> T:
        """The result of a pass over a dataset that is known to have usable rows."""
        found, _ = self.reduce(work, label)
        assert found is not None
        return found

    def _shards(self) -> tuple[Shards, Read]:
        shards, open_shard = self.input.shards(self.reader.columns)
        read = partial(_read, open_shard, self.reader)
        if self.keys is None:
            return shards, read
        router = partial(_deal, read, self.keys, min(BLOCK_BYTES, self.memory))
        return shards.exchange(router, self.partitions, "Partitioning"), _receive

    def check(self, tally: Tally) -> None:
        """Refuse a pass that read other rows than the first did."""
        first = self.tally or tally
        if (first.rows, first.skipped) != (tally.rows, tally.skipped):
            raise InputError(
                f"The input changed between passes, from {first.usable:,} usable rows to "
                f"{tally.usable:,}. Write it to files first, and read those."
            )
        if first.checksum != tally.checksum:
            warnings.warn(
                "The DataFrame gave other values on a later pass, so the upper bound may not "
                "hold. Cache it, or write it to files first.",
                DiversityWarning,
                stacklevel=2,
            )


def merge_levels(count: int, result_bytes: int, memory: int) -> list[int]:
    """How many results are left after each round of merging, until they fit `memory` together."""
    fitting = max(2, memory // max(result_bytes, 1))
    levels = []
    while count > fitting:
        # The square root keeps many tasks busy and leaves the driver more than the bare minimum.
        count = max(math.ceil(count / fitting), min(fitting, math.ceil(math.sqrt(count))))
        levels.append(count)
    return levels


def _read(
    open_shard: Open, reader: Reader, shard: int, items: Iterator[Any], tallies: list[Tally]
) -> Iterator[Block]:
    for stretch in open_shard(shard, items):
        yield from (block for _, block in reader.read(stretch, tallies) if len(block))


def _look(
    read: Read, steps: Sequence[Any], work: Pass[T], block_bytes: int, shard: int, items: Any
) -> Outcome:
    tallies: list[Tally] = []
    blocks = reblock(read(shard, items, tallies), block_bytes)
    for step in steps:
        blocks = filter(len, map(step, blocks))
    return work.over_partition(blocks), sum(tallies, Tally())


def _to_neighbours(
    task: Callable[[int, Any], Outcome], before: int, after: int, shard: int, items: Any
) -> Iterator[tuple[int, Outcome]]:
    yield shard * after // before, task(shard, items)


def _merge(work: Pass[T], shard: int, outcomes: Iterator[Outcome]) -> Outcome:
    findings, tally = _combined(list(outcomes))
    return [work.merge(findings)] if len(findings) > 1 else findings, tally


def _combined(outcomes: list[Outcome]) -> Outcome:
    findings = [found for part, _ in outcomes for found in part]
    return findings, sum((tally for _, tally in outcomes), Tally())


def _deal(
    read: Read, keys: Keys, block_bytes: int, shard: int, items: Iterator[Any]
) -> Iterator[tuple[int, Block | Tally]]:
    tallies: list[Tally] = []
    for block in reblock(read(shard, items, tallies), block_bytes):
        for target, rows in split_by_label(keys(block)):
            yield target, block.take(rows)
    yield 0, sum(tallies, Tally())


def _receive(shard: int, items: Iterator[Block | Tally], tallies: list[Tally]) -> Iterator[Block]:
    for item in items:
        if isinstance(item, Tally):
            tallies.append(item)
        else:
            yield item
