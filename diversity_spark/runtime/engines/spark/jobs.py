"""What every Spark job here needs: progress, the driver's limits, and one clear line on failure."""

import functools
import gc
import json
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from zipimport import zipimporter

from diversity_spark.common.errors import InputError
from diversity_spark.common.progress import announce
from diversity_spark.compute.kernels.blas import one_thread
from diversity_spark.runtime.engines.spark.private_api import is_connect

_MARK = "diversity-spark input error: "
_MODULES_A_FREEZE = 100


class SparkJobError(RuntimeError):
    """A Spark job failed for a reason other than its input. Spark's own error is the cause."""


def in_task(work: Callable[[], Iterable[Any]]) -> Iterator[Any]:
    """Run `work` on an executor. Only text survives the way back, so an InputError is marked."""
    try:
        with one_thread():
            yield from work()
    except InputError as error:
        raise RuntimeError(_MARK + json.dumps(str(error))) from None
    finally:
        _forget_zip_finders()
        _freeze_imports(len(sys.modules) // _MODULES_A_FREEZE)


@functools.cache
def _freeze_imports(stage: int) -> None:
    """Spare the worker about 0.05 s a task, in which PySpark collects garbage among our imports.

    It runs again only after many more imports, since cycles among frozen objects are never freed.
    """
    gc.collect()
    gc.freeze()


def _forget_zip_finders() -> None:
    """Spare the worker's next task about 0.1 s.

    Before each task PySpark invalidates Python's import caches, and up to Python 3.12 every finder
    in a zip then reads the archive's whole directory again. Python makes a finder anew when needed.
    """
    for path, finder in list(sys.path_importer_cache.items()):
        if isinstance(finder, zipimporter):
            sys.path_importer_cache.pop(path, None)


def task_slots(session: Any) -> int | None:
    """How many tasks can run at once, where Spark tells."""
    return None if is_connect(session) else int(session.sparkContext.defaultParallelism)


@contextmanager
def spark_job(session: Any, label: str) -> Iterator[None]:
    """Watch the job that runs inside, and turn its failure into one line."""
    announce(label)
    finished = threading.Event()
    if not is_connect(session):
        threading.Thread(target=_watch, args=(session, label, finished), daemon=True).start()
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if marked := re.search(re.escape(_MARK) + r'("(?:[^"\\\n]|\\.)*")', str(error)):
            raise InputError(json.loads(marked[1])) from None
        raise SparkJobError(f"Spark failed at '{label}': {cause(str(error))}") from error
    finally:
        finished.set()


def _watch(session: Any, label: str, finished: threading.Event) -> None:
    # Progress is a courtesy: a session that stops meanwhile must not add an error of its own.
    with suppress(Exception):
        while not finished.wait(1.0):
            tracker = session.sparkContext.statusTracker()
            for stage in filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()[:1])):
                announce(label, stage.numCompletedTasks, stage.numTasks)


def cause(trace: str) -> str:
    """The line of a Python and Java trace that says most."""
    if missing := re.search(r"No module named '(\w+)", trace):
        return (
            f"the executors' Python has no {missing[1]}. Install diversity-spark there, or ship "
            "it with --archives, and point PYSPARK_PYTHON at that Python."
        )
    python = re.findall(r"^\s*(\w+(?:Error|Exception): .+)", trace, re.MULTILINE)
    java = re.findall(r"^(?:Caused by)?: (.+)", trace, re.MULTILINE)
    return (python[-1:] or java[-1:] or trace.strip().splitlines() or ["no reason given"])[0][:500]


def result_limit(session: Any, heap_share: float) -> int | None:
    """The bytes that the driver can collect: `heap_share` of its heap, within maxResultSize."""
    if is_connect(session):
        heap, results = 2**30, 2**30  # Spark's defaults; a client cannot read the server's.
    else:
        settings = session.sparkContext.getConf()
        heap = _bytes(settings.get("spark.driver.memory", "1g"), bare="m")
        results = _bytes(settings.get("spark.driver.maxResultSize", "1g"), bare="")
    # To Spark, a maxResultSize of 0 or less is no limit.
    return int(min(heap * heap_share, 0.8 * results if results > 0 else heap))


def _bytes(size: str, bare: str) -> int:
    match = re.fullmatch(r"(-?\d+)([kmgtp]?)(b?)", size.strip().lower())
    assert match, "Spark does not start with a size of another form"
    return int(match[1]) * 1024 ** " kmgtp".index(match[2] or ("" if match[3] else bare) or " ")
