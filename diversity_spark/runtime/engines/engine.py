"""Which engine a run is on. PySpark is imported, and Spark started, only when a task is due."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from diversity_spark.common.options import Resources
from diversity_spark.compute.kernels.blas import one_thread
from diversity_spark.runtime.engines.local import ThreadShards, usable_cores
from diversity_spark.runtime.engines.shards import Shards
from diversity_spark.runtime.engines.spark.jobs import task_slots
from diversity_spark.runtime.engines.spark.private_api import is_connect
from diversity_spark.runtime.engines.spark.session import session_for, submitted


@dataclass(frozen=True)
class Engine:
    """`session` gives the Spark session, or is None on the local engine.

    What a run leaves on the engine is released by `cleanup`, whether or not the run succeeds.
    """

    session: Callable[[], Any] | None
    cleanup: ExitStack

    @property
    def name(self) -> str:
        return "spark" if self.session else "local"

    def slots(self) -> int | None:
        """How many tasks can run at once, where that is known."""
        return task_slots(self.session()) if self.session else usable_cores()

    def shards(self, items: Sequence[Sequence[Any]]) -> Shards:
        """A shard for each sequence of items."""
        if self.session is None:
            return ThreadShards.of(items)
        from diversity_spark.runtime.engines.broadcast import shipped
        from diversity_spark.runtime.engines.spark.map_in_arrow import FrameShards
        from diversity_spark.runtime.engines.spark.rdd import RddShards

        session = self.session()
        if is_connect(session):
            return FrameShards.of(session, shipped(self, items))
        return RddShards.of(session, items)


def wants_spark(resources: Resources) -> bool:
    """Whether the options put an input that is not Spark's own on Spark."""
    return resources.engine == "spark" or (
        resources.engine == "auto" and (resources.master is not None or submitted())
    )


@contextmanager
def open_engine(resources: Resources) -> Iterator[Engine]:
    """The engine that the options ask for. Spark stops on exit if it was started here."""
    with one_thread(), ExitStack() as spark, ExitStack() as cleanup:
        session = cache(lambda: spark.enter_context(session_for(resources)))
        yield Engine(session if wants_spark(resources) else None, cleanup)
