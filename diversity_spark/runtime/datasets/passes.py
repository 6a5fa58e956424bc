"""A pass over a dataset: what each task finds in its blocks, and how findings merge."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from diversity_spark.compute.block import Block, join
from diversity_spark.compute.sampling import uniform_sample

T = TypeVar("T")

# Large enough to hide the cost of a call, and small enough for a scan's working arrays.
BLOCK_BYTES = 16 * 2**20


class Pass(ABC, Generic[T]):
    """It travels to the executors, so keep it small.

    Blocks hold a partition's usable rows in order, and their bounds do not depend on the engine.
    If the findings of all partitions would not fit `--memory`, those of neighbours are merged on
    the cluster, as often as needed.
    """

    @abstractmethod
    def look(self, block: Block) -> T:
        """The findings in one block."""

    @abstractmethod
    def merge(self, findings: list[T]) -> T:
        """The findings in consecutive stretches of rows, as one."""

    @abstractmethod
    def result_bytes(self, row_bytes: int) -> int:
        """About what one partition's findings take, or 0 if all of them are known to fit."""

    def block_bytes(self, memory: int) -> int:
        """The most point data in a block."""
        return min(BLOCK_BYTES, memory)

    def over_partition(self, blocks: Iterable[Block]) -> list[T]:
        """A partition's findings in a list, which is empty if it has no block."""
        held: list[T] = []
        for found in map(self.look, blocks):
            held = [self.merge([*held, found]) if held else found]
        return held

    def on_driver(self, findings: list[T]) -> T:
        """The result, from the findings that reach the driver."""
        return self.merge(findings) if len(findings) > 1 else findings[0]


@dataclass(frozen=True)
class Together(Pass[list[Any]]):
    """Several passes for one reading of the input. It finds a list of what each finds."""

    passes: Sequence[Pass[Any]]

    def look(self, block: Block) -> list[Any]:
        return [each.look(block) for each in self.passes]

    def merge(self, findings: list[list[Any]]) -> list[Any]:
        return [each.merge([part[at] for part in findings]) for at, each in enumerate(self.passes)]

    def result_bytes(self, row_bytes: int) -> int:
        return sum(each.result_bytes(row_bytes) for each in self.passes)


class AllRows(Pass[Block]):
    """The whole input, which the caller knows to fit in memory."""

    def look(self, block: Block) -> Block:
        return block

    def merge(self, findings: list[Block]) -> Block:
        return join(findings)

    def result_bytes(self, row_bytes: int) -> int:
        return 0


@dataclass(frozen=True)
class Sample(Pass[Block]):
    """A uniform sample: the `count` rows with the lowest random keys, in key order.

    It leaves out the whole rows that a DataFrame's blocks carry.
    """

    count: int
    seed: int

    def look(self, block: Block) -> Block:
        return uniform_sample(replace(block, rows=None), self.count, self.seed)

    def merge(self, findings: list[Block]) -> Block:
        return self.look(join(findings))

    def result_bytes(self, row_bytes: int) -> int:
        return self.count * row_bytes
