"""The readers that PLY and PCD share.

Both formats have a text header, followed by one line or one binary record for each point.
"""

import codecs
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import check_dimensions, dense_vectors, element_type
from diversity_spark.io.formats.default_features import with_default_features
from diversity_spark.io.formats.files import File, damaged, open_file
from diversity_spark.io.formats.source import (
    BATCH_BYTES,
    FileReader,
    ReaderAndSplits,
    Split,
    grouped_splits,
    row_splits,
)
from diversity_spark.io.formats.text.encoding import (
    MAX_LINE_BYTES,
    TextStorage,
    chunks_of,
    too_long,
)
from diversity_spark.io.formats.text.records import BadRecord, Records, TextReader, line_ends

# Far more than the 62 properties of a Gaussian splat take, with any comments.
HEADER_BYTES = 2**17
# PCD's name for bytes that only align the fields after them.
PADDING = "_"


@dataclass(frozen=True)
class PointField:
    """A field of a point's record, which holds `count` values of type `dtype`."""

    name: str
    dtype: np.dtype
    count: int = 1

    @property
    def nbytes(self) -> int:
        return self.dtype.itemsize * self.count


def header_lines(file: File, last: str) -> tuple[list[list[str]], bytes]:
    """The words of each line up to the one that starts with `last`, and those lines as stored."""
    with open_file(file.path) as handle:
        start = handle.read(HEADER_BYTES)
    lines, size = [], 0
    for line in start.split(b"\n"):
        size += len(line) + 1
        if words := line.removeprefix(codecs.BOM_UTF8).decode("latin-1").split():
            lines.append(words)
            if words[0] == last:
                return lines, start[:size]
    raise damaged(file.path, f"its header has no {last} line")


def as_column(values: np.ndarray) -> pa.Array:
    """A field's values, of shape (n,) or (n, count), as an Arrow column."""
    if math.prod(values.shape[1:]) > 1:
        return dense_vectors(values)
    return pa.array(np.ascontiguousarray(values.reshape(-1), element_type(values.dtype)))


def point_cloud_schema(path: str, fields: Sequence[PointField]) -> pa.Schema:
    columns = []
    for field in fields:
        check_dimensions(f"{path}, field {field.name!r}", field.count)
        if field.name != PADDING:
            kind = pa.from_numpy_dtype(element_type(field.dtype))
            columns.append((field.name, pa.list_(kind, field.count) if field.count > 1 else kind))
    if not columns:
        raise damaged(path, "its points have no fields")
    return with_default_features(pa.schema(columns), "xyz")


def stored_records(split: Split, handle: pa.NativeFile, origin: int, size: int) -> Iterator[bytes]:
    """The split's records, a batch at a time. Records are `size` bytes each, from byte `origin`."""
    step = max(1, BATCH_BYTES // size)
    for start in range(split.start, split.stop, step):
        count = min(step, split.stop - start)
        data = handle.read_at(count * size, origin + start * size)
        if len(data) < count * size:
            raise damaged(split.path, f"it ends before point {start + count:,}")
        yield data


@dataclass(frozen=True)
class BinaryPointReader(FileReader):
    """A reader of fixed-size records that start at byte `origin`. Splits are ranges of points."""

    fields: tuple[PointField, ...]
    origin: int

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        size = sum(field.nbytes for field in self.fields)
        with open_file(split.path) as handle:
            for data in stored_records(split, handle, self.origin, size):
                yield self._batch(np.frombuffer(data, np.uint8).reshape(-1, size), columns)

    def _batch(self, records: np.ndarray, columns: Sequence[str]) -> pa.RecordBatch:
        batch, offset = {}, 0
        for field in self.fields:
            if field.name in columns:
                stored = records[:, offset : offset + field.nbytes]
                batch[field.name] = as_column(stored.view(field.dtype))
            offset += field.nbytes
        return pa.RecordBatch.from_pydict(batch)


def open_binary(
    file: File, fields: Sequence[PointField], header: bytes, points: int
) -> ReaderAndSplits:
    schema, size = point_cloud_schema(file.path, fields), sum(field.nbytes for field in fields)
    if (held := (file.size - len(header)) // size) < points:
        raise too_few(file, points, held)
    reader = BinaryPointReader(schema, tuple(fields), len(header))
    return reader, row_splits(file.path, points, size)


def too_few(file: File, claimed: int, held: int) -> InputError:
    return damaged(file.path, f"its header claims {claimed:,} points and it has {held:,}")


@dataclass(frozen=True)
class AsciiPointReader(TextReader):
    """A reader of points as lines of text, with the values of `fields` separated by whitespace."""

    fields: tuple[PointField, ...]

    def parse(self, records: Records, columns: Sequence[str] | None) -> pa.RecordBatch:
        import pyarrow.compute as pc

        lines = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(records.strings()))
        width = sum(field.count for field in self.fields)
        counts = pc.list_value_length(lines).to_numpy()
        if len(wrong := np.flatnonzero(counts != width)):
            row = wrong[0]
            has = f"{counts[row]:,} values where the header lists {width:,}"
            raise BadRecord(records.starts[row], has)
        batch, firsts = {}, np.arange(len(records)) * width
        for field in self.fields:
            if field.name in (self.schema.names if columns is None else columns):
                words = lines.values.take((firsts[:, None] + np.arange(field.count)).ravel())
                values = _numbers(words, field, records)
                batch[field.name] = as_column(values.reshape(-1, field.count))
            firsts = firsts + field.count
        return pa.RecordBatch.from_pydict(batch)


def _numbers(words: pa.Array, field: PointField, records: Records) -> np.ndarray:
    def cast(text: pa.Array) -> pa.Array | None:
        kind = pa.from_numpy_dtype(field.dtype)
        # Some programs write whole numbers as 255.0.
        for through in (kind, pa.float64()):
            try:
                return text.cast(through).cast(kind)
            except pa.ArrowInvalid:
                continue
        return None

    if (values := cast(words)) is not None:
        return np.asarray(values.to_numpy())
    bad = next((at for at in range(len(words)) if cast(words[at : at + 1]) is None), 0)
    has = f"{words[bad].as_py()[:40]!r} where {field.name!r}, of type {field.dtype}, belongs"
    raise BadRecord(records.starts[bad // field.count], has)


def open_ascii(
    file: File, fields: Sequence[PointField], header: bytes, points: int, more_follows: bool
) -> ReaderAndSplits:
    """Open a file of points as text. Only counting its lines shows where the points end.

    `more_follows` says that the header lists something after the points, such as a mesh's faces.
    """
    sizes, counts, left = [], [], points
    for ends, nbytes in _filled_lines(file, len(header)):
        if len(ends) > left and not more_follows:
            raise damaged(file.path, f"it has more than the {points:,} points its header claims")
        is_last = more_follows and len(ends) >= left
        sizes.append(int(ends[left - 1]) if is_last and left else nbytes)
        counts.append(min(len(ends), left))
        left -= counts[-1]
        if is_last:
            break
    if left:
        raise too_few(file, points, points - left)
    bounds = [0, *(len(header) + np.cumsum(sizes)).tolist()]
    splits = [
        Split(file.path, bounds[part.start], bounds[part.stop], part.nbytes, part.rows)
        for part in grouped_splits(file.path, sizes, counts)
    ]
    # Comments may be in any encoding, and this one takes every byte.
    storage, preamble = TextStorage(None, "latin-1", stated=True), header.decode("latin-1").encode()
    return AsciiPointReader(
        point_cloud_schema(file.path, fields), storage, preamble, tuple(fields)
    ), splits


def _filled_lines(file: File, origin: int) -> Iterator[tuple[np.ndarray, int]]:
    """For each run of whole lines from byte `origin`: its non-blank lines' ends, and its size."""
    data = b""
    with open_file(file.path) as handle:
        handle.seek(origin)
        for chunk in chain(chunks_of(handle, None), [b""]):
            data += chunk
            ends = line_ends(data, b"\n", final=bool(data) and not chunk)
            if len(ends):
                is_text = np.frombuffer(data, np.uint8, ends[-1]) > ord(" ")
                yield ends[np.logical_or.reduceat(is_text, np.append(0, ends[:-1]))], int(ends[-1])
                data = data[ends[-1] :]
            elif len(data) > MAX_LINE_BYTES:
                raise too_long(f"A line of {file.path}")
