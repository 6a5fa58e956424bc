"""Keeping a DataFrame on the executors for the length of a run, where the platform allows it."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import functions

from diversity_spark.runtime.engines.spark.jobs import is_connect

_HELD = ("InMemoryRelation", "LocalRelation")
_MARK = "diversity_spark_run"
# Without it, Spark 4 caches a shuffle's 200 partitions however few rows they have.
_COALESCING = "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning"


def cached(frame: Any, cleanup: ExitStack) -> Any:
    """`frame`, kept from its first use until `cleanup`; or None where caching is refused.

    It is kept on disk, where it cannot push the user's own caches out of memory.
    """
    # Spark knows a cache by its plan. The mark tells ours from the user's, and from another run's.
    marked = frame.select("*", functions.lit(secrets.randbits(62)).alias(_MARK))
    try:
        with _switched_on(frame.sparkSession, _COALESCING):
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


def only_reads(frame: Any) -> bool:
    """Whether it is no more than some columns of files, or of a cache. If in doubt, it is not."""
    with suppress(Exception):
        if is_connect(frame):
            return bool(frame.storageLevel.useMemory or frame.storageLevel.useDisk)
        return only_reads_files(frame) or _source(frame).nodeName() in _HELD
    return False


def only_reads_files(frame: Any) -> bool:
    """The same, of files alone. Spark Connect does not tell."""
    with suppress(Exception):
        if not is_connect(frame) and (plan := _source(frame)).nodeName() == "LogicalRelation":
            return bool(plan.relation().getClass().getSimpleName() == "HadoopFsRelation")
    return False


def _source(frame: Any) -> Any:
    """The step of its plan below those that only choose columns."""
    # A plan is optimised once, so a new one is needed to see the caches as they are now.
    plan = frame.select("*")._jdf.queryExecution().optimizedPlan()
    while plan.nodeName() == "Project" and plan.outputSet().subsetOf(plan.child().outputSet()):
        plan = plan.child()
    return plan
