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


class Spill:
    """Holds the first `room` bytes of items in memory, and writes the rest to a nameless file.

    The file is in `folder`, a local folder of Spark's, or else in Python's temporary folder.
    Threads may share one spill.
    """

    def __init__(self, room: int, folder: str | None = None) -> None:
        with writing_temporary_files(folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed with the spill
        weakref.finalize(self, _discard, self._file)
        self._lock, self._room, self._folder = threading.Lock(), room, folder

    def write(self, item: Item) -> Callable[[], Item]:
        """Store `item`, and return a function that loads it."""
        # Arrays stay outside the pickle, so they are not copied on their way to the file.
        arrays: list[pickle.PickleBuffer] = []
        head = memoryview(pickle.dumps(item, 5, buffer_callback=arrays.append))
        parts = [head, *(array.raw() for array in arrays)]
        sizes = list(map(len, parts))
        with self._lock:
            self._room -= sum(sizes)
            if self._room >= 0:
                return lambda: item
            with writing_temporary_files(self._folder):
                place = self._file.seek(0, os.SEEK_END)
                self._file.writelines(parts)
                self._file.flush()
        return partial(self._read, place, sizes)

    def _read(self, place: int, sizes: list[int]) -> Any:
        head, *arrays = parts = [np.empty(size, np.uint8).data for size in sizes]
        with self._lock:
            self._file.seek(place)
            for part in parts:
                self._file.readinto(part)
        return pickle.loads(head, buffers=arrays)


def _discard(file: IO[bytes]) -> None:
    # On a full disk, closing tries the failed write again. That failure has been raised already.
    with suppress(OSError):
        file.close()
