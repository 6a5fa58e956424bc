"""`Pass`, a map-reduce over the blocks of a dataset, and a few passes of general use.

A pass computes a partial result for each block, and merges partial results into one. These partial
results are called its findings. `Dataset.reduce` runs a pass.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from diversity_spark.compute.block import Block, join
from diversity_spark.compute.sampling import uniform_sample

T = TypeVar("T")

# The usual limit on a block's size. It is large enough that the overhead of a call does not matter,
# and small enough that a scan's working arrays stay modest.
BLOCK_BYTES = 16 * 2**20


class Pass(ABC, Generic[T]):
    """A computation that reads every usable row once, and whose findings have the type `T`.

    A pass is sent to the executors, so keep it small. It sees a partition's rows in order, as
    blocks that begin and end at the same rows on every engine. If the findings of all partitions
    would not fit in `--memory` together, the findings of neighbouring partitions are merged on the
    cluster, in as many rounds as needed.
    """

    @abstractmethod
    def over_block(self, block: Block) -> T:
        """The findings in one block."""

    @abstractmethod
    def merge(self, findings: list[T]) -> T:
        """Combine the findings of consecutive runs of rows, which are given in order."""

    @abstractmethod
    def result_bytes(self, row_bytes: int) -> int:
        """The approximate size of one partition's findings, if a row takes `row_bytes`.

        It may be 0 if the findings of all partitions are known to fit in memory together.
        """

    def block_bytes(self, memory: int) -> int:
        """The most bytes of points that a block of this pass may hold."""
        return min(BLOCK_BYTES, memory)

    def over_partition(self, blocks: Iterable[Block]) -> list[T]:
        """A list that holds the partition's merged findings, or is empty if there are no blocks."""
        held: list[T] = []
        for found in map(self.over_block, blocks):
            held = [self.merge([*held, found]) if held else found]
        return held

    def on_driver(self, findings: list[T]) -> T:
        """The result of the pass, made from the findings that reach the driver."""
        return self.merge(findings) if len(findings) > 1 else findings[0]


@dataclass(frozen=True)
class CombinedPass(Pass[list[Any]]):
    """Several passes that share one reading of the input. The result lists each one's result."""

    passes: Sequence[Pass[Any]]

    def over_block(self, block: Block) -> list[Any]:
        return [each.over_block(block) for each in self.passes]

    def merge(self, findings: list[list[Any]]) -> list[Any]:
        return [each.merge([part[at] for part in findings]) for at, each in enumerate(self.passes)]

    def result_bytes(self, row_bytes: int) -> int:
        return sum(each.result_bytes(row_bytes) for each in self.passes)


class AllRows(Pass[Block]):
    """Collects all usable rows as one block. The caller must know that they fit in memory."""

    def over_block(self, block: Block) -> Block:
        return block

    def merge(self, findings: list[Block]) -> Block:
        return join(findings)

    def result_bytes(self, row_bytes: int) -> int:
        return 0


@dataclass(frozen=True)
class Sample(Pass[Block]):
    """A uniform sample: the `count` rows with the lowest random keys, in key order.

    The sample has points, ids and tags, but not the whole rows that a DataFrame's blocks carry.
    """

    count: int
    seed: int

    def over_block(self, block: Block) -> Block:
        return uniform_sample(replace(block, rows=None), self.count, self.seed)

    def merge(self, findings: list[Block]) -> Block:
        return self.over_block(join(findings))

    def result_bytes(self, row_bytes: int) -> int:
        return self.count * row_bytes
