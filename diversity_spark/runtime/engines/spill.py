"""Items that wait in a temporary file."""

import os
import pickle
import tempfile
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np


class Spill:
    """Items in a nameless file in `folder`, but for the first `room` bytes of them."""

    def __init__(self, room: int, folder: str | None = None) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - closed by __del__
        self._lock, self._room = threading.Lock(), room

    def write(self, item: Any) -> Callable[[], Any]:
        """A function that gives the item back."""
        # Arrays stay outside the pickle, so they are not copied on their way to the file.
        arrays: list[pickle.PickleBuffer] = []
        head = memoryview(pickle.dumps(item, 5, buffer_callback=arrays.append))
        parts = [head, *(array.raw() for array in arrays)]
        sizes = list(map(len, parts))
        with self._lock:
            self._room -= sum(sizes)
            if self._room >= 0:
                return lambda: item
            place = self._file.seek(0, os.SEEK_END)
            self._file.writelines(parts)
        return partial(self._read, place, sizes)

    def _read(self, place: int, sizes: list[int]) -> Any:
        head, *arrays = parts = [np.empty(size, np.uint8).data for size in sizes]
        with self._lock:
            self._file.seek(place)
            for part in parts:
                self._file.readinto(part)
        return pickle.loads(head, buffers=arrays)

    def __del__(self) -> None:
        self._file.close()
