"""`Spill`, which keeps the items of a shuffle in a temporary file once they outgrow memory."""

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np

from diversity_spark.common.temporary import writing_temporary_files
from diversity_spark.runtime.engines.shards import Item

# The bytes of a shuffle that an engine keeps in memory, which is about one partition. That spares a
# job of many rounds from writing its items to a file and reading them back.
HELD_BYTES = 256 * 2**20
# Threads that write to one file wait for each other, so a spill has up to this many.
_MOST_FILES = 4


class Spill:
    """Holds the first `room` bytes of items in memory, and writes the rest to nameless files.

    The files are in `folder`, a local folder of Spark's, or else in Python's temporary folder.
    Threads may share one spill.
    """

    def __init__(self, room: int, folder: str | None = None) -> None:
        self._lock, self._room, self._folder = threading.Lock(), room, folder
        self._files = [_SpillFile(folder)]

    def write(self, item: Item) -> Callable[[], Item]:
        """Store `item`, and return a function that loads it."""
        # Arrays stay outside the pickle, so they are not copied on their way to the file.
        arrays: list[pickle.PickleBuffer] = []
        head = memoryview(pickle.dumps(item, 5, buffer_callback=arrays.append))
        parts = [head, *(array.raw() for array in arrays)]
        with self._lock:
            self._room -= sum(map(len, parts))
            if self._room >= 0:
                return lambda: item
            if all(file.lock.locked() for file in self._files) and len(self._files) < _MOST_FILES:
                self._files.append(_SpillFile(self._folder))
            file = min(self._files, key=lambda file: file.lock.locked())
        return partial(file.read, file.write(parts), list(map(len, parts)))


class _SpillFile:
    """One nameless file, which is closed when nothing refers to it. `lock` guards its position."""

    def __init__(self, folder: str | None) -> None:
        with writing_temporary_files(folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed by `finalize`
        weakref.finalize(self, _discard, self._file)
        self.lock, self._folder = threading.Lock(), folder

    def write(self, parts: list[memoryview]) -> int:
        """Append the `parts`, and return the place of the first."""
        with self.lock, writing_temporary_files(self._folder):
            place = self._file.seek(0, os.SEEK_END)
            self._file.writelines(parts)
            self._file.flush()
        return place

    def read(self, place: int, sizes: list[int]) -> Any:
        """Load the item whose parts of these `sizes` start at `place`."""
        head, *arrays = parts = [np.empty(size, np.uint8).data for size in sizes]
        with self.lock:
            self._file.seek(place)
            for part in parts:
                self._file.readinto(part)
        return pickle.loads(head, buffers=arrays)


def _discard(file: IO[bytes]) -> None:
    # On a full disk, closing tries the failed write again. That failure has been raised already.
    with suppress(OSError):
        file.close()
