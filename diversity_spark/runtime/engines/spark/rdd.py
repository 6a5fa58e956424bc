"""Shards as a Spark RDD, for tasks that read their own splits."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

from diversity_spark.runtime.engines.shards import Producer, Router, Shards, Task, ranked
from diversity_spark.runtime.engines.spark.jobs import in_task, result_limit, spark_job
from diversity_spark.runtime.engines.spark.pickled_chunks import (
    PARCELS,
    Parcel,
    rows_of,
    unwrap,
    wrap,
)
from diversity_spark.runtime.engines.spill import Spill

# PySpark gathers a thousand records before it looks at their size, so none is larger than this.
_CHUNK_BYTES = 2**16
# A task holds this much of what it receives. The rest waits in a file.
_HELD_BYTES = 32 * 2**20


class RddShards(Shards):
    """One RDD partition a shard."""

    def __init__(self, session: Any, rdd: Any, items: Callable[[Any], Iterator[Any]]) -> None:
        self.count = rdd.getNumPartitions()
        self._session, self._rdd, self._items = session, rdd, items

    @classmethod
    def of(cls, session: Any, shards: Sequence[Sequence[Any]]) -> "RddShards":
        return cls(session, session.sparkContext.parallelize(shards, len(shards)), _flatten)

    def collect(self, task: Task, label: str) -> list[Any]:
        with spark_job(self._session, label):
            return list(self._map(lambda shard, items: iter([task(shard, items)])).collect())

    def iterate(self, producer: Producer, label: str) -> Iterator[Any]:
        with spark_job(self._session, label):
            yield from self._map(producer).toLocalIterator()

    @classmethod
    def exchange_all(
        cls, sources: Sequence[tuple[Any, Router]], count: int, label: str, own_first: bool = False
    ) -> Shards:
        session = sources[0][0]._session
        sent = [
            shards._map(partial(_sent, partial(ranked, router, source, own_first)))
            for source, (shards, router) in enumerate(sources)
        ]
        moved = session.sparkContext.union(sent) if len(sent) > 1 else sent[0]
        return cls(session, moved.partitionBy(count, itemgetter(0)), _received)

    def to_frame(self, batches_of: Producer, schema: Any) -> Any:
        def parcels(shard: int, items: Iterator[Any]) -> Iterator[Parcel]:
            for order, batch in enumerate(batches_of(shard, items)):
                yield from wrap((shard, shard, order), batch)

        frame = self._session.createDataFrame(self._map(parcels), PARCELS, verifySchema=False)
        return frame.mapInArrow(lambda batches: unwrap(rows_of(batches)), schema)

    def _map(self, producer: Producer) -> Any:
        items = self._items
        return self._rdd.mapPartitionsWithIndex(
            lambda shard, records: in_task(lambda: producer(shard, items(records)))
        )

    def result_limit(self) -> int | None:
        return result_limit(self._session, heap_share=1 / 3)


def _flatten(records: Iterator[Sequence[Any]]) -> Iterator[Any]:
    return (item for record in records for item in record)


def _sent(routed: Producer, shard: int, items: Iterator[Any]) -> Iterator[tuple[Any, bytes]]:
    for key, item in routed(shard, items):
        yield from ((parcel[:-1], parcel[-1]) for parcel in wrap(key, item, _CHUNK_BYTES))


def _received(records: Iterator[tuple[Any, bytes]]) -> Iterator[Any]:
    """The items in order. PySpark's own sort would hold far more, and zip what it spills."""
    spill = Spill(_HELD_BYTES, _local_folder())
    loaders = sorted(((key, spill.write(data)) for key, data in records), key=itemgetter(0))
    return unwrap((*key, load()) for key, load in loaders)


def _local_folder() -> str | None:
    """One of the executor's folders for shuffles. Workers take different ones."""
    folders = list(filter(os.path.isdir, os.environ.get("SPARK_LOCAL_DIRS", "").split(",")))
    return folders[os.getpid() % len(folders)] if folders else None
