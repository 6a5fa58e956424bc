"""Reading a Spark DataFrame or RDD on the driver, a few batches at a time.

This is how a second table, such as that of --away-from, is read when it is Spark's own data.
"""

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, functions

from diversity_spark.common.errors import InputError
from diversity_spark.runtime.datasets.dataframe import with_plain_names
from diversity_spark.runtime.datasets.frame_head import SAMPLE_ROWS
from diversity_spark.runtime.datasets.from_rdd import as_frame
from diversity_spark.runtime.engines.spark.jobs import spark_job

# The bytes that one job brings back, which is far below a usual spark.driver.maxResultSize.
_JOB_BYTES = 64 * 2**20
# The size of one pickled batch, which travels to the driver as one row.
_PICKLE_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class FrameBatches:
    """A DataFrame whose rows the driver reads as Arrow batches.

    `frame` has the column names c0, c1 and so on. `head` holds its first rows under the user's
    names, which the methods take.
    """

    frame: DataFrame
    head: pa.Table

    @classmethod
    def of(cls, data: Any) -> "FrameBatches | None":
        """Open a DataFrame or an RDD, or return None if it has no rows."""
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

    @cached_property
    def rows(self) -> int:
        """The number of rows."""
        if len(self.head) < SAMPLE_ROWS:
            return len(self.head)
        with spark_job(self.frame.sparkSession, "Counting rows"):
            return int(self.frame.count())

    def sample(self, columns: Sequence[str]) -> pa.Table:
        return self.head.select(columns)

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The `columns` of all rows, in the DataFrame's order."""
        head = self.sample(columns)
        frame = self.frame.select(*(f"c{self.schema.names.index(name)}" for name in columns))
        nbytes = self.rows * head.nbytes // len(head)
        return _fetch(frame, columns, jobs=1 + nbytes // _JOB_BYTES)


def _fetch(frame: DataFrame, names: Sequence[str], jobs: int) -> Iterator[pa.RecordBatch]:
    """Bring the rows to the driver in order, in about `jobs` jobs, with columns called `names`."""
    pickles = frame.mapInArrow(_pickle_batches, "data binary")
    if jobs > 1:
        numbered = pickles.withColumn("turn", functions.monotonically_increasing_id())
        pickles = (
            numbered.repartitionByRange(jobs, "turn").sortWithinPartitions("turn").drop("turn")
        )
    with spark_job(frame.sparkSession, "Fetching rows"):
        rows = pickles.toLocalIterator() if jobs > 1 else pickles.collect()
        for (data,) in rows:
            yield pickle.loads(data).rename_columns(list(names))


def _pickle_batches(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Cut batches into pieces of about `_PICKLE_BYTES`, and yield each as one pickled row."""
    for batch in filter(len, batches):
        step = max(1, len(batch) * _PICKLE_BYTES // max(batch.nbytes, 1))
        for start in range(0, len(batch), step):
            # `take` copies the rows. A pickled slice would carry the whole batch's buffers.
            piece = batch.take(list(range(start, min(start + step, len(batch)))))
            yield pa.record_batch([pa.array([pickle.dumps(piece)], pa.binary())], ["data"])
