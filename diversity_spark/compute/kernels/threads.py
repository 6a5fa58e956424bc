"""Spreading the kernels of one task over several threads, if its engine lends it a thread pool.

The local engine lends its pool, so that a job of few tasks still fills the machine. A Spark task
has one core, and does its parts in turn.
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
    """Let `spread` use `threads` when this thread calls it inside the block."""
    token = _lent.set(threads)
    try:
        yield
    finally:
        _lent.reset(token)


def spread(work: Callable[[T], R], parts: Iterable[T]) -> list[R]:
    """Run `work` on each of the independent `parts`, and return the results in their order."""
    threads, parts = _lent.get(), list(parts)
    if threads is None or len(parts) < 2:
        return [work(part) for part in parts]

    def alone(part: T) -> R:
        # A part must not spread further: if all the pool's threads waited, none would do the work.
        with lending(None):
            return work(part)

    return list(threads.map(alone, parts))


def bands(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` rows that cover `count` rows."""
    return [slice(start, start + size) for start in range(0, count, size)]
