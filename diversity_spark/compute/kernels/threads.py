"""Spreading one task's kernels over cores, where its engine lends it some.

The local engine does, so that a job of few tasks still fills the machine. A Spark task has one.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_lent: ContextVar[Executor | None] = ContextVar("lent threads", default=None)


@contextmanager
def lending(threads: Executor | None) -> Iterator[None]:
    """Inside the block, `spread` on this thread uses `threads`."""
    token = _lent.set(threads)
    try:
        yield
    finally:
        _lent.reset(token)


def spread(work: Callable[[T], R], parts: Iterable[T]) -> list[R]:
    """The results of `work` on independent `parts`, in their order."""
    threads, parts = _lent.get(), list(parts)
    if threads is None or len(parts) < 2:
        return [work(part) for part in parts]

    def alone(part: T) -> R:
        # A lent thread that waited for others could leave none to do the work.
        with lending(None):
            return work(part)

    return list(threads.map(alone, parts))


def bands(count: int, size: int) -> list[slice]:
    """Slices of at most `size` that cover `count` rows."""
    return [slice(start, start + size) for start in range(0, count, size)]
