"""Identifying a batch of `foreachBatch`, so that a batch that Spark replays is ingested once."""

import hashlib
import numbers
from typing import TYPE_CHECKING, Any

from diversity_spark.common.errors import InputError, shown
from diversity_spark.io.formats.files import as_paths
from diversity_spark.io.formats.memory import open_memory
from diversity_spark.runtime.datasets.inputs import is_spark_data
from diversity_spark.runtime.engines.spark.jobs import spark_job
from diversity_spark.runtime.engines.spark.private_api import is_connect
from diversity_spark.verbs.stream.ingest_log import BatchKey

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def key_of(batch: Any, batch_id: object) -> BatchKey | None:
    """The key that identifies `batch` in the ingest log.

    It is None for a batch without an id, and for files, which are identified by their paths.
    """
    if batch_id is None or as_paths(batch):
        return None
    if isinstance(batch_id, bool) or not isinstance(batch_id, numbers.Integral) or batch_id < 0:
        raise InputError(f"batch_id must be a whole number from 0, not {shown(batch_id)}.")
    if not is_spark_data(batch):
        return BatchKey(int(batch_id), digest=_memory_digest(batch))
    if not hasattr(type(batch), "mapInArrow"):
        raise InputError("An RDD cannot have a batch_id; give a DataFrame.")
    if query := _query_of(batch):
        return BatchKey(int(batch_id), query)
    return BatchKey(int(batch_id), digest=_frame_digest(batch))


def _query_of(frame: "DataFrame") -> str | None:
    """The id of the streaming query that is calling on this thread, if Spark tells it.

    A query keeps its id for as long as it keeps its checkpoint.
    """
    if is_connect(frame):
        return None
    return frame.sparkSession.sparkContext.getLocalProperty("sql.streaming.queryId") or None


def _frame_digest(frame: "DataFrame") -> str:
    """A digest of the rows. It sums their hashes, since a replay may change their order."""
    from pyspark.sql import functions

    from diversity_spark.runtime.datasets.dataframe import with_plain_names
    from diversity_spark.runtime.datasets.frame_scans import row_hash

    plain = with_plain_names(frame)
    hashes = row_hash(plain).cast("decimal(38,0)")
    with spark_job(frame.sparkSession, "Identifying the batch"):
        count, total = plain.select(functions.count("*"), functions.sum(hashes)).first()
    return hashlib.sha256(f"{count} {total}".encode()).hexdigest()[:32]


def _memory_digest(data: Any) -> str:
    source, digest = open_memory(data), hashlib.sha256()
    for batch in (batch for split in source.splits for batch in source.read(split)):
        digest.update(batch.serialize())
    return digest.hexdigest()[:32]
