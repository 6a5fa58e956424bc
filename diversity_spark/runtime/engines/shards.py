"""All that an engine has to do: run a function on each shard, and move items between shards."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

# Each takes a shard's number and its items. A router yields (target shard, item).
Task = Callable[[int, Iterator[Any]], Any]
Producer = Callable[[int, Iterator[Any]], Iterator[Any]]
Router = Callable[[int, Iterator[Any]], Iterator[tuple[int, Any]]]


class Shards(ABC):
    """`count` numbered sequences of items."""

    count: int

    @abstractmethod
    def collect(self, task: Task, label: str) -> list[Any]:
        """The task's results in shard order. An empty shard may be left out."""

    @abstractmethod
    def iterate(self, producer: Producer, label: str) -> Iterator[Any]:
        """What the producer yields, in shard order. The driver holds one shard's at a time."""

    @classmethod
    @abstractmethod
    def exchange_all(
        cls, sources: Sequence[tuple[Any, Router]], count: int, label: str, own_first: bool = False
    ) -> "Shards":
        """New shards of the items that each source's router sends. Sources are of this class.

        Items are ordered by source, then by the shard that they came from, and then as sent. With
        `own_first`, those that a shard sent to its own number come before all others.
        """

    def exchange(self, router: Router, count: int, label: str, own_first: bool = False) -> "Shards":
        return self.exchange_all([(self, router)], count, label, own_first)

    def durable(self) -> "Shards":
        """The same shards, such that they and all exchanges from them are computed only once."""
        return self

    def to_frame(self, batches_of: Producer, schema: Any) -> Any:
        """A lazy Spark DataFrame of the Arrow batches that `batches_of` yields."""
        raise NotImplementedError("Only Spark's shards make a DataFrame.")

    def result_limit(self) -> int | None:
        """The most bytes that `collect` can bring back, if the engine has a limit of its own."""
        return None


def to_itself(shard: int, items: Iterator[Any]) -> Iterator[tuple[int, Any]]:
    """The router that leaves every item in its shard."""
    return ((shard, item) for item in items)


def ranked(
    router: Router, source: int, own_first: bool, shard: int, items: Iterator[Any]
) -> Iterator[tuple[tuple[int, int, int], Any]]:
    """The routed items, each after the key that orders it: its target, its sender and its turn."""
    for turn, (target, item) in enumerate(router(shard, items)):
        sender = -1 if own_first and shard == target else (source << 32) + shard
        yield (target, sender, turn), item
