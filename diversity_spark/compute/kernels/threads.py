"""Spreading the kernels of one task over several threads, while other cores have no task.

The local engine lends each task a thread pool, so that a job of few tasks, and the last tasks of
any job, still fill the machine. The driver has one too, for its own searches. A Spark task has one
core, and does its parts in turn.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import NamedTuple, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class SpareThreads(NamedTuple):
    """A `pool` of threads, and a function that says whether any core is now without a task."""

    pool: Executor
    has_idle_core: Callable[[], bool]


_lent: ContextVar[SpareThreads | None] = ContextVar("lent threads", default=None)


@contextmanager
def lending(spare: SpareThreads | None) -> Iterator[None]:
    """Let `spread` use the `spare` threads when this thread calls it inside the block."""
    token = _lent.set(spare)
    try:
        yield
    finally:
        _lent.reset(token)


def spread(work: Callable[[T], R], parts: Iterable[T]) -> list[R]:
    """Run `work` on each of the independent `parts`, and return the results in their order.

    The calling thread does the parts itself for as long as every core has a task, since further
    threads would then only get in each other's way.
    """

    def alone(part: T) -> R:
        # A part must not spread further: if all the pool's threads waited, none would do the work.
        with lending(None):
            return work(part)

    spare, waiting, results = _lent.get(), deque(parts), list[R]()
    while waiting:
        if spare and len(waiting) > 1 and spare.has_idle_core():
            return [*results, *spare.pool.map(alone, waiting)]
        results.append(work(waiting.popleft()))
    return results


def one_ahead(items: Iterable[T]) -> Iterator[T]:
    """The `items`, of which another thread makes each while the caller works on the one before."""
    waiting = iter(items)
    with ThreadPoolExecutor(1, "diversity-spark-ahead") as thread:
        coming = thread.submit(list, islice(waiting, 1))
        while made := coming.result():
            coming = thread.submit(list, islice(waiting, 1))
            yield made.pop()


def bands(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` rows that cover `count` rows."""
    return [slice(start, start + size) for start in range(0, count, size)]
