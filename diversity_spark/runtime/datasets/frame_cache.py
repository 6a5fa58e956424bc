"""Keeping a DataFrame on the executors for the length of a run, where the platform allows it."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import functions

from diversity_spark.runtime.engines.spark.private_api import (
    COALESCE_CACHED_PARTITIONS,
)

_MARK = "diversity_spark_run"


def cached(frame: Any, cleanup: ExitStack) -> Any:
    """`frame`, kept from its first use until `cleanup`; or None where caching is refused.

    It is kept on disk, where it cannot push the user's own caches out of memory.
    """
    # Spark knows a cache by its plan. The mark tells ours from the user's, and from another run's.
    marked = frame.select("*", functions.lit(secrets.randbits(62)).alias(_MARK))
    try:
        with _switched_on(frame.sparkSession, COALESCE_CACHED_PARTITIONS):
            marked.persist(StorageLevel.DISK_ONLY)
    except Exception:  # Each serverless platform refuses with an error of its own.
        return None
    cleanup.callback(_release, marked)
    return marked.drop(_MARK)


def _release(frame: Any) -> None:
    # A session that is gone has released it, and must not hide the error that ended the run.
    with suppress(Exception):
        frame.unpersist()


@contextmanager
def _switched_on(session: Any, setting: str) -> Iterator[None]:
    """Unless the user has set it, or the platform hides it."""
    with ExitStack() as restore:
        with suppress(Exception):
            if session.conf.get(setting, None) is None:
                session.conf.set(setting, "true")
                restore.callback(session.conf.unset, setting)
        yield
