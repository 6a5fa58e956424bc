"""A Spark DataFrame or RDD, brought to the driver a little at a time."""

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import functions

from diversity_spark.common.errors import InputError
from diversity_spark.runtime.datasets.dataframe import with_plain_names
from diversity_spark.runtime.datasets.frame_head import SAMPLE_ROWS
from diversity_spark.runtime.datasets.from_rdd import as_frame
from diversity_spark.runtime.engines.spark.jobs import spark_job

# What one job brings back, far below any spark.driver.maxResultSize; and one row of that.
_JOB_BYTES = 64 * 2**20
_PARCEL_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class FrameBatches:
    """`frame` has plain column names, and `head` its first rows under their real names."""

    frame: Any
    head: pa.Table

    @classmethod
    def of(cls, data: Any) -> "FrameBatches | None":
        """None if there is no row."""
        if not hasattr(type(data), "mapInArrow") and data.isEmpty():
            return None
        if (data := as_frame(data)).isStreaming:
            raise InputError("This DataFrame is a stream; give rows that hold still.")
        frame = with_plain_names(data)
        head = list(_fetch(frame.limit(SAMPLE_ROWS), data.columns, jobs=1))
        return cls(frame, pa.Table.from_batches(head)) if head else None

    @property
    def schema(self) -> pa.Schema:
        return self.head.schema

    def sample(self, columns: Sequence[str]) -> pa.Table:
        return self.head.select(columns)

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """All rows, in the frame's order."""
        head = self.sample(columns)
        frame = self.frame.select(*(f"c{self.schema.names.index(name)}" for name in columns))
        if len(head) < SAMPLE_ROWS:
            return _fetch(frame, columns, jobs=1)
        with spark_job(frame.sparkSession, "Counting rows"):
            nbytes = frame.count() * head.nbytes // len(head)
        return _fetch(frame, columns, jobs=1 + nbytes // _JOB_BYTES)


def _fetch(frame: Any, names: Sequence[str], jobs: int) -> Iterator[pa.RecordBatch]:
    parcels = frame.mapInArrow(_pack, "data binary")
    if jobs > 1:
        numbered = parcels.withColumn("turn", functions.monotonically_increasing_id())
        parcels = (
            numbered.repartitionByRange(jobs, "turn").sortWithinPartitions("turn").drop("turn")
        )
    with spark_job(frame.sparkSession, "Fetching rows"):
        rows = parcels.toLocalIterator() if jobs > 1 else parcels.collect()
        for (data,) in rows:
            yield pickle.loads(data).rename_columns(list(names))


def _pack(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in filter(len, batches):
        step = max(1, len(batch) * _PARCEL_BYTES // max(batch.nbytes, 1))
        for start in range(0, len(batch), step):
            # A pickled slice would carry the whole batch's buffers.
            piece = batch.take(list(range(start, min(start + step, len(batch)))))
            yield pa.record_batch([pa.array([pickle.dumps(piece)], pa.binary())], ["data"])
