"""Working arrays for kernels: aligned to cache lines, and in reused memory if they are large.

The system clears each fresh page at its first use, which costs as much as filling it. So a large
buffer returns to a pool when its last view is gone, and is freed if it stays unused for a while. On
Arrow's allocator instead, a job of 20 million rows took a fifth longer.
"""

import math
import threading
import time
import weakref
from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

# The shape and the type of an array.
Layout = tuple[tuple[int, ...], Any]

_CACHE_LINE_BYTES = 64
# The C library keeps and reuses smaller buffers by itself.
_LEAST_POOLED_BYTES = 2**22
# Long enough to span the gap between two tasks; longer would hold memory after a job.
_IDLE_SECONDS = 2.0


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """An array of zeros that starts on a cache line. A load across two lines costs double."""
    layouts = [(shape, dtype)]
    return _split_into_arrays(np.zeros(_buffer_size(layouts), np.uint8), layouts)[0]


def borrow(purpose: str, layouts: Sequence[Layout]) -> list[np.ndarray]:
    """An aligned, uninitialised array for each layout, all in one buffer.

    Pages that are never written take no memory, so a caller may ask for more than it will use. A
    buffer is reused only for the same `purpose`, so that its unused pages stay unused.
    """
    size = _buffer_size(layouts)
    raw = np.empty(size, np.uint8) if size < _LEAST_POOLED_BYTES else _pool.lend(purpose, size)
    return _split_into_arrays(raw, layouts)


def _nbytes(layout: Layout) -> int:
    return int(math.prod(layout[0]) * np.dtype(layout[1]).itemsize)


def _buffer_size(layouts: Sequence[Layout]) -> int:
    return sum(_nbytes(layout) + _CACHE_LINE_BYTES for layout in layouts)


def _split_into_arrays(raw: np.ndarray, layouts: Sequence[Layout]) -> list[np.ndarray]:
    arrays, end, address = [], 0, raw.ctypes.data
    for shape, dtype in layouts:
        start = end + -(address + end) % _CACHE_LINE_BYTES
        end = start + _nbytes((shape, dtype))
        arrays.append(raw[start:end].view(dtype).reshape(shape))
    return arrays


class _BufferPool:
    """The large buffers that are not in use, by purpose, and a thread that frees them when idle.

    The pool takes no lock, since buffers come back in finalizers, and a process may fork.
    """

    def __init__(self) -> None:
        # Each spare buffer comes with the time of its return, and the latest is last.
        self._spare: defaultdict[str, deque[tuple[float, np.ndarray]]] = defaultdict(deque)
        self._in_use: set[int] = set()
        self._cleaner = threading.Thread()

    def lend(self, purpose: str, size: int) -> np.ndarray:
        """`size` bytes, which return to the pool when their last view is gone."""
        try:
            buffer = self._spare[purpose].pop()[1]
        except IndexError:
            buffer = np.empty(0, np.uint8)
        if len(buffer) < size:
            # A little more, since the next request is seldom quite the same.
            buffer = np.empty(size + size // 4, np.uint8)
        self._in_use.add(id(buffer))
        if not self._cleaner.is_alive():
            self._cleaner = cleaner = threading.Thread(target=self._free_when_idle, daemon=True)
            cleaner.start()
        # Through a memoryview, so that every later view keeps `lent` alive, not just `buffer`.
        lent = np.frombuffer(buffer.data, np.uint8, size)
        weakref.finalize(lent, self._take_back, purpose, buffer)
        return lent

    def _take_back(self, purpose: str, buffer: np.ndarray) -> None:
        if self._cleaner.is_alive():
            self._spare[purpose].append((time.monotonic(), buffer))
        self._in_use.discard(id(buffer))

    def _free_when_idle(self) -> None:
        while self._in_use or any(self._spare.copy().values()):
            time.sleep(_IDLE_SECONDS / 4)
            for spare in self._spare.copy().values():
                with suppress(IndexError):
                    while spare[0][0] < time.monotonic() - _IDLE_SECONDS:
                        spare.popleft()


_pool = _BufferPool()
