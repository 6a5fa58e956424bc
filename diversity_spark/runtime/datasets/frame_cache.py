"""Caching a DataFrame on the executors for the length of a run, where the platform allows it."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession, functions

from diversity_spark.runtime.engines.spark.private_api import (
    COALESCE_CACHED_PARTITIONS,
)

_RUN_COLUMN = "diversity_spark_run"


def cached(frame: DataFrame, cleanup: ExitStack) -> DataFrame | None:
    """A version of `frame` that is cached from its first use until `cleanup` closes.

    The result is None if the platform refuses to cache. The cache is on disk, where it cannot push
    the user's own caches out of memory.
    """
    # Spark identifies a cache by its plan. A column with a random constant makes this plan differ
    # from the user's and from another run's, so that releasing this cache leaves theirs alone.
    marked = frame.select("*", functions.lit(secrets.randbits(62)).alias(_RUN_COLUMN))
    try:
        with _switched_on(frame.sparkSession, COALESCE_CACHED_PARTITIONS):
            marked.persist(StorageLevel.DISK_ONLY)
    except Exception:  # Each serverless platform refuses with an error of its own.
        return None
    cleanup.callback(_release, marked)
    return marked.drop(_RUN_COLUMN)


def _release(frame: DataFrame) -> None:
    # If the session has stopped, the cache is gone already, and an error here must not hide the
    # error that ended the run.
    with suppress(Exception):
        frame.unpersist()


@contextmanager
def _switched_on(session: SparkSession, setting: str) -> Iterator[None]:
    """Set `setting` to true in the block, unless the user has set it or the platform hides it."""
    with ExitStack() as restore:
        with suppress(Exception):
            if session.conf.get(setting, None) is None:
                session.conf.set(setting, "true")
                restore.callback(session.conf.unset, setting)
        yield
