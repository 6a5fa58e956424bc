"""Shards as a Spark DataFrame, through `mapInArrow`: no RDD and no cache, so Connect works too."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import groupby
from operator import itemgetter
from typing import Any

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.runtime.engines.shards import Producer, Router, Shards, Task, ranked, to_itself
from diversity_spark.runtime.engines.spark.jobs import in_task, result_limit, spark_job
from diversity_spark.runtime.engines.spark.pickled_chunks import (
    PARCELS,
    as_batch,
    rows_of,
    unwrap,
    wrap,
)
from diversity_spark.runtime.engines.spark.private_api import is_connect
from diversity_spark.runtime.engines.spark.rdd import RddShards

# Turns the batches of one Spark partition into (shard, items) pairs.
Unpack = Callable[[Iterator[pa.RecordBatch]], Iterator[tuple[int, Iterator[Any]]]]


class FrameShards(Shards):
    """Shards that `unpack` finds in the partitions of a DataFrame.

    If they are `kept`, so is every exchange from them.
    """

    def __init__(self, frame: Any, count: int, unpack: Unpack, kept: bool = False) -> None:
        self.count = count
        self._frame, self._unpack, self._kept = frame, unpack, kept

    @classmethod
    def of_batches(cls, frame: Any, count: int) -> "FrameShards":
        """A shard for each of at most `count` partitions; its items are Arrow batches."""
        return cls(frame.coalesce(count), count, _own_batches)

    @classmethod
    def of(cls, session: Any, shards: Sequence[Iterable[Any]]) -> "FrameShards":
        """Every task gets all of `shards`, so they must pickle small."""

        def unpack(batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[int, Iterator[Any]]]:
            return ((i, iter(shards[i])) for batch in batches for i in batch[0].to_pylist())

        return cls(session.range(0, len(shards), 1, len(shards)), len(shards), unpack)

    def collect(self, task: Task, label: str) -> list[Any]:
        parcels = self._send(lambda shard, items: iter([(0, task(shard, items))]))
        with spark_job(self._frame.sparkSession, label):
            rows = parcels.collect()
        return list(unwrap(sorted(rows, key=itemgetter(1, 2, 3))))

    def iterate(self, producer: Producer, label: str) -> Iterator[Any]:
        parcels = self._send(lambda shard, items: to_itself(shard, producer(shard, items)))
        # Sorting samples its input first, which must not run the producer a second time.
        parcels = parcels.repartition(self.count, "target").sort("target", "item", "chunk")
        with spark_job(self._frame.sparkSession, label):
            yield from unwrap(parcels.toLocalIterator())

    @classmethod
    def exchange_all(
        cls, sources: Sequence[tuple[Any, Router]], count: int, label: str, own_first: bool = False
    ) -> Shards:
        sent = [shards._send(router, n, own_first) for n, (shards, router) in enumerate(sources)]
        moved = reduce(lambda first, second: first.union(second), sent).repartition(count, "target")
        ordered = moved.sortWithinPartitions("target", "sender", "item", "chunk")
        kept = sources[0][0]._kept
        return cls(_checkpoint(ordered, label) if kept else ordered, count, _received, kept)

    def durable(self) -> Shards:
        session = self._frame.sparkSession
        if is_connect(session):
            kept = FrameShards(self._frame, self.count, self._unpack, kept=True)
            return kept.exchange(to_itself, self.count, "Reading the rows")
        # Spark keeps an RDD's shuffles, and computes again only what a lost executor held.
        as_rdd = RddShards(session, self._send(to_itself).rdd, unwrap)
        return as_rdd.exchange(to_itself, self.count, "Reading the rows")

    def through(self, keep: Callable[[Any], Any]) -> Shards | None:
        """The same shards, read from what `keep` makes of their DataFrame; None if it refuses."""
        kept = keep(self._send(to_itself))
        return None if kept is None else FrameShards(kept, self.count, _received)

    def to_frame(self, batches_of: Producer, schema: Any) -> Any:
        unpack = self._unpack

        def produce(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return in_task(lambda: (b for shard in unpack(batches) for b in batches_of(*shard)))

        return self._frame.mapInArrow(produce, schema)

    def result_limit(self) -> int | None:
        # The JVM holds collected rows twice, packed and unpacked.
        return result_limit(self._frame.sparkSession, heap_share=1 / 5)

    def _send(self, router: Router, source: int = 0, own_first: bool = False) -> Any:
        def parcels(shard: int, items: Iterator[Any]) -> Iterator[pa.RecordBatch]:
            routed = ranked(router, source, own_first, shard, items)
            return (as_batch(wrap(key, item)) for key, item in routed)

        return self.to_frame(parcels, PARCELS)


def _checkpoint(frame: Any, label: str) -> Any:
    """The frame, computed now and kept on the executors until nothing refers to it."""
    with spark_job(frame.sparkSession, label):
        try:
            return frame.localCheckpoint()
        except NotImplementedError:  # Spark Connect 3.5
            return frame.persist()
        except Exception as error:
            if "NOT_SUPPORTED" not in str(error):
                raise
            raise InputError(
                "This run keeps results between its rounds, and this Spark platform allows no "
                "checkpoint. Run it on a cluster that does, or on files with --engine local."
            ) from None


def _own_batches(batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[int, Iterator[Any]]]:
    from pyspark import TaskContext

    context = TaskContext.get()
    assert context is not None
    yield context.partitionId(), batches


def _received(batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[int, Iterator[Any]]]:
    by_target = groupby(rows_of(batches), itemgetter(0))
    return ((target, unwrap(parcels)) for target, parcels in by_target)
