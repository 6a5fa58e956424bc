"""The local engine: a thread pool."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from itertools import chain
from operator import itemgetter
from typing import Any

from diversity_spark.common.progress import announce
from diversity_spark.compute.kernels.blas import one_thread
from diversity_spark.compute.kernels.threads import lending
from diversity_spark.runtime.engines.shards import Producer, Router, Shards, Task, ranked
from diversity_spark.runtime.engines.spill import Spill

# Up to this size, what passes between the steps of a long job never goes to a file and back.
_HELD_BYTES = 256 * 2**20


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadShards(Shards):
    """Shards in this process; `items` gives those of one shard.

    An exchange from them holds `room` bytes in memory, and the rest in a temporary file.
    """

    def __init__(self, count: int, items: Callable[[int], Iterable[Any]], room: int = 0) -> None:
        self.count = count
        self._items, self._room = items, room

    def durable(self) -> Shards:
        return ThreadShards(self.count, self._items, _HELD_BYTES)

    @classmethod
    def of(cls, shards: Sequence[Iterable[Any]]) -> "ThreadShards":
        return cls(len(shards), shards.__getitem__)

    def collect(self, task: Task, label: str) -> list[Any]:
        def run(shard: int) -> Any:
            with lending(spare if usable_cores() > 1 else None):
                return task(shard, iter(self._items(shard)))

        announce(label, 0, self.count)
        with ThreadPoolExecutor(usable_cores(), "diversity-spark-spare") as spare:
            return self._run_all(run, label)

    def _run_all(self, run: Callable[[int], Any], label: str) -> list[Any]:
        if self.count == 1:
            return [run(0)]
        pool = ThreadPoolExecutor(usable_cores(), "diversity-spark")
        try:
            with one_thread():
                futures = [pool.submit(run, shard) for shard in range(self.count)]
                for done, future in enumerate(as_completed(futures), 1):
                    if future.exception():
                        break
                    announce(label, done, self.count)
            # In shard order, so that of several errors it is always the same one that is raised.
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)

    def iterate(self, producer: Producer, label: str) -> Iterator[Any]:
        for shard in range(self.count):
            announce(label, shard, self.count)
            yield from producer(shard, iter(self._items(shard)))

    @classmethod
    def exchange_all(
        cls, sources: Sequence[tuple[Any, Router]], count: int, label: str, own_first: bool = False
    ) -> Shards:
        room = sources[0][0]._room
        spill = Spill(room)

        def send(
            source: int, shard: int, items: Iterator[Any]
        ) -> list[tuple[Any, Callable[[], Any]]]:
            routed = ranked(sources[source][1], source, own_first, shard, items)
            return [(key, spill.write(item)) for key, item in routed]

        sent = [shards.collect(partial(send, n), label) for n, (shards, _) in enumerate(sources)]
        loaders: list[list[Callable[[], Any]]] = [[] for _ in range(count)]
        for (target, _, _), load in sorted(chain.from_iterable(chain(*sent)), key=itemgetter(0)):
            loaders[target].append(load)
        return cls(count, lambda shard: (load() for load in loaders[shard]), room)
