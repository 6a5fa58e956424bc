"""Large values that every task needs, and that no task has to hold all at once."""

import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from diversity_spark.runtime.engines.engine import Engine
from diversity_spark.runtime.engines.spark.private_api import forget_loaded_value, is_connect

T = TypeVar("T")

# What may travel inside each task, on Spark.
_TASK_BYTES = 8 * 2**20
# Enough for lists of splits. Rows go apart, so that a task loads only its own.
_SHARDS_BYTES = 2**20


class Broadcasts:
    """The first values stay in memory. Later ones wait on disk, the executors' own on Spark."""

    def __init__(self, engine: Engine, memory: int) -> None:
        self._session, self._stack = engine.session, engine.cleanup
        self._room = min(memory, _TASK_BYTES) if engine.session else memory

    def put(self, value: T, nbytes: int) -> Callable[[], T]:
        """A function that pickles small, and gives the value back in a task or on the driver."""
        if nbytes <= self._room:
            self._room -= nbytes
            return partial(_itself, value)
        session = self._session() if self._session else None
        if session is not None and not is_connect(session):
            broadcast = session.sparkContext.broadcast(value)
            self._stack.callback(broadcast.destroy)
            return partial(_from_broadcast, broadcast)
        folder = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="diversity-spark-"))
        path = Path(folder, f"{uuid.uuid4().hex}.pickle")
        path.write_bytes(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        if session is None:
            return partial(_from_file, path)
        # Connect has no broadcast. The server keeps an artifact until the session ends.
        session.addArtifact(str(path), file=True)
        return partial(_from_artifact, path)


def shipped(engine: Engine, shards: Sequence[Sequence[Any]]) -> list[Iterable[Any]]:
    """The shards in a form that pickles small. Connect refuses a closure of over 128 MB."""
    broadcasts = Broadcasts(engine, _SHARDS_BYTES)
    pickles = (pickle.dumps(items, pickle.HIGHEST_PROTOCOL) for items in shards)
    return [_Pickled(broadcasts.put(data, len(data))) for data in pickles]


@dataclass(frozen=True)
class _Pickled:
    load: Callable[[], bytes]

    def __iter__(self) -> Iterator[Any]:
        return iter(pickle.loads(self.load()))


def _itself(value: T) -> T:
    return value


def _from_file(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _from_broadcast(broadcast: Any) -> Any:
    value = broadcast.value
    # A worker would otherwise hold every value that it has ever loaded.
    forget_loaded_value(broadcast)
    return value


def _from_artifact(path_on_driver: Path) -> Any:
    from pyspark import TaskContext

    if TaskContext.get() is None:
        return _from_file(path_on_driver)
    from pyspark import SparkFiles

    return _from_file(Path(SparkFiles.get(path_on_driver.name)))
