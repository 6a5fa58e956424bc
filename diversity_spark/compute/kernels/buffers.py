"""Arrays for kernels: on cache lines, and in memory that has been touched before.

The system clears each fresh page at its first use, which costs as much as filling it. So large
buffers are lent, come back when their last view is gone, and are freed once none is asked for.
On Arrow's allocator instead, a job of 20 million rows took a fifth longer.
"""

import math
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

Layout = tuple[tuple[int, ...], Any]

_LINE = 64
# The C library keeps and reuses smaller buffers by itself.
_LEAST_LENT_BYTES = 2**22
# Long enough to span the gap between two tasks; longer would hold memory after a job.
_IDLE_SECONDS = 2.0


def aligned(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a cache line; a load that straddles two lines costs double."""
    layouts = [(shape, dtype)]
    return _carve(np.zeros(_room_for(layouts), np.uint8), layouts)[0]


def borrow(purpose: str, layouts: Sequence[Layout]) -> list[np.ndarray]:
    """An aligned array of any content for each shape and type, all in one buffer.

    Untouched room costs nothing. A buffer keeps to one `purpose`, so that it stays untouched.
    """
    size = _room_for(layouts)
    small = size < _LEAST_LENT_BYTES
    return _carve(np.empty(size, np.uint8) if small else _lender.lend(purpose, size), layouts)


def _nbytes(layout: Layout) -> int:
    return int(math.prod(layout[0]) * np.dtype(layout[1]).itemsize)


def _room_for(layouts: Sequence[Layout]) -> int:
    return sum(_nbytes(layout) + _LINE for layout in layouts)


def _carve(raw: np.ndarray, layouts: Sequence[Layout]) -> list[np.ndarray]:
    arrays, end, address = [], 0, raw.ctypes.data
    for shape, dtype in layouts:
        start = end + -(address + end) % _LINE
        end = start + _nbytes((shape, dtype))
        arrays.append(raw[start:end].view(dtype).reshape(shape))
    return arrays


class _Lender:
    """It takes no lock, since buffers come back in finalizers, and a process may fork."""

    def __init__(self) -> None:
        self._spare: defaultdict[str, list[np.ndarray]] = defaultdict(list)
        self._last_lent = 0.0
        self._sweeper = threading.Thread()

    def lend(self, purpose: str, size: int) -> np.ndarray:
        self._last_lent = time.monotonic()
        if not self._sweeper.is_alive():
            self._sweeper = sweeper = threading.Thread(target=self._sweep, daemon=True)
            sweeper.start()
        spare = self._spare[purpose]
        try:
            buffer = spare.pop()
        except IndexError:
            buffer = np.empty(0, np.uint8)
        if len(buffer) < size:
            # A little more, since the next request is seldom quite the same.
            buffer = np.empty(size + size // 4, np.uint8)
        # Through a memoryview, so that every later view keeps `lent` alive, not just `buffer`.
        lent = np.frombuffer(buffer.data, np.uint8, size)
        weakref.finalize(lent, self._take_back, purpose, buffer)
        return lent

    def _take_back(self, purpose: str, buffer: np.ndarray) -> None:
        if time.monotonic() < self._last_lent + _IDLE_SECONDS:
            self._spare[purpose].append(buffer)

    def _sweep(self) -> None:
        while (wait := self._last_lent + _IDLE_SECONDS - time.monotonic()) > 0:
            time.sleep(wait)
        self._spare.clear()


_lender = _Lender()
