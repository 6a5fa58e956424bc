"""The reader of .npy and .fvecs matrices. Splits are ranges of rows."""

import math
import tokenize
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import dense_vectors, matrix_schema
from diversity_spark.io.formats.files import File, damaged, is_local, open_file
from diversity_spark.io.formats.source import (
    BATCH_BYTES,
    FileReader,
    ReaderAndSplits,
    Split,
    row_splits,
)

# numpy itself refuses a header of more than 10,000 bytes.
_HEADER_BYTES = 2**14
# Beyond this many separate reads, on local or on remote storage, reading the whole split is faster.
_MOST_LOCAL_READS, _MOST_REMOTE_READS = 4096, 16


@dataclass(frozen=True)
class MatrixReader(FileReader):
    """A reader of a matrix with `width` values of `dtype` a row, starting at byte `origin`.

    `column_rows` is the row count if the values are stored column by column, and otherwise 0. In a
    `counted` file (.fvecs), each row starts with its length. `flat_length` is the length of a 1-D
    array, each of whose values is a row, and 0 for a 2-D array.
    """

    dtype: np.dtype
    width: int
    origin: int = 0
    column_rows: int = 0
    counted: bool = False
    flat_length: int = 0

    @property
    def row_bytes(self) -> int:
        return (self.width + self.counted) * self.dtype.itemsize

    @property
    def batch_rows(self) -> int:
        return max(1, BATCH_BYTES // self.row_bytes)

    def opened(self, path: str) -> AbstractContextManager[pa.NativeFile]:
        return open_file(path)

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        with self.opened(split.path) as handle:
            for start in range(split.start, split.stop, self.batch_rows):
                stop = min(start + self.batch_rows, split.stop)
                batch = {"features": dense_vectors(self._rows(split.path, handle, start, stop))}
                if "row" in columns:
                    batch["row"] = pa.array(np.arange(start, stop))
                yield pa.RecordBatch.from_pydict(batch)

    def take(self, split: Split, offsets: np.ndarray) -> list[pa.RecordBatch]:
        reads = len(offsets) * (self.width if self.column_rows else 1)
        if reads > (_MOST_LOCAL_READS if is_local(split.path) else _MOST_REMOTE_READS):
            return super().take(split, offsets)
        rows = offsets + split.start
        with open_file(split.path) as handle:
            found = [self._rows(split.path, handle, row, row + 1) for row in rows.tolist()]
        return [
            pa.RecordBatch.from_pydict(
                {"row": rows, "features": dense_vectors(np.concatenate(found))}
            )
        ]

    def locate(self, split: Split, offset: int, before: Sequence[Split]) -> str:
        return f"row {split.start + offset:,} (counting from 0)"

    def _rows(self, path: str, handle: pa.NativeFile, start: int, stop: int) -> np.ndarray:
        def values(first: int, count: int) -> np.ndarray:
            handle.seek(self.origin + first * self.dtype.itemsize)
            data = handle.read_buffer(count * self.dtype.itemsize)
            if data.size < count * self.dtype.itemsize:
                raise damaged(path, f"it ends before row {stop - 1:,}")
            return np.frombuffer(data, self.dtype)

        if self.column_rows:
            firsts = range(start, self.width * self.column_rows, self.column_rows)
            return np.column_stack([values(first, stop - start) for first in firsts])
        stride = self.width + self.counted
        rows = values(start * stride, (stop - start) * stride).reshape(-1, stride)
        if self.counted:
            lengths = rows[:, 0].view("<i4")
            if len(wrong := np.flatnonzero(lengths != self.width)):
                row = wrong[0]
                raise InputError(
                    f"{path}, row {start + row:,} (counting from 0) claims {lengths[row]:,} values "
                    f"where the first has {self.width:,}; all vectors must have one length."
                )
        return rows[:, self.counted :]


class NpyHeader(NamedTuple):
    """A .npy header. `by_column` means Fortran order, and `nbytes` is the header's own size."""

    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype
    nbytes: int


def read_header(path: str, stream: IO[bytes]) -> NpyHeader:
    header = pa.BufferReader(stream.read(_HEADER_BYTES))
    try:
        with warnings.catch_warnings(action="ignore"):
            old = np.lib.format.read_magic(header) == (1, 0)
            parse = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            return NpyHeader(*parse(header), header.tell())
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError, RecursionError) as error:
        raise damaged(path, "its .npy header cannot be read") from error


def matrix_reader(path: str, header: NpyHeader, size: int) -> MatrixReader:
    """The reader for an array that takes `size` bytes, including its header."""
    shape, by_column, dtype, origin = header
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled objects, which are unsafe to load; save a numeric matrix."
        )
    schema = matrix_schema(path, dtype, shape)
    claimed, held = math.prod(shape) * dtype.itemsize, size - origin
    if claimed != held:
        raise damaged(path, f"shape {shape} takes {claimed:,} bytes and it has {held:,}")
    width, flat_length = math.prod(shape[1:]), shape[0] if len(shape) == 1 else 0
    column_rows = shape[0] if by_column else 0
    return MatrixReader(schema, dtype, width, origin, column_rows, flat_length=flat_length)


def open_npy(file: File) -> ReaderAndSplits:
    with open_file(file.path) as handle:
        header = read_header(file.path, handle)
    reader = matrix_reader(file.path, header, file.size)
    return reader, row_splits(file.path, header.shape[0], reader.row_bytes)


def open_fvecs(file: File) -> ReaderAndSplits:
    with open_file(file.path) as handle:
        width = int.from_bytes(handle.read(4), "little", signed=True)
    dtype = np.dtype("<f4")
    schema = matrix_schema(file.path, dtype, (0, width))
    reader = MatrixReader(schema, dtype, width, counted=True)
    rows, spare = divmod(file.size, reader.row_bytes)
    if spare:
        raise damaged(file.path, f"{file.size:,} bytes are not whole rows of {width:,} values")
    return reader, row_splits(file.path, rows, reader.row_bytes)
