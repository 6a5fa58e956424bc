"""A fast reader for Parquet columns of numbers, or of equally long lists of numbers.

It copies values straight out of the pages. pyarrow decodes a repetition level and a definition
level for every value of a list, which costs several times as much as the copy, and it cannot skip a
page. Here the levels are only checked, once for each distinct run of bytes, and fetching a few rows
decodes only the pages that hold them. docs/performance.md has what each of the two saves.

Only the plainest pages are read: version 1, with no nulls, and with plain or dictionary encoding.
Anything else raises `UnsupportedPage`, and is left to pyarrow.
"""

import re
import zlib
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel

_TYPES = {"FLOAT": pa.float32(), "DOUBLE": pa.float64(), "INT32": pa.int32(), "INT64": pa.int64()}
_DTYPES = {"FLOAT": "<f4", "DOUBLE": "<f8", "INT32": "<i4", "INT64": "<i8"}
# The codecs under which a page's stated size can be checked.
_CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD")
_PLAIN, _RLE, _FROM_DICTIONARY = 0, 3, (2, 8)

# parquet.thrift's PageHeader in the compact protocol. A field starts with a byte that holds the
# step from the last field's number, and its type: 1 and 2 are flags, 5 and 6 integers, 8 bytes.
_HEADER = re.compile(
    rb"""
    \x15 (?: \x00 | (?P<is_dictionary>\x04) )
    \x15 (?P<size>INTEGER) \x15 (?P<stored>INTEGER) (?: \x15 (?P<checksum>INTEGER) )?
    (?(is_dictionary) (?(checksum)\x3c|\x4c) | (?(checksum)\x1c|\x2c) )
    \x15 (?P<count>INTEGER) \x15 (?P<encoding>INTEGER)
    (?(is_dictionary)
        [\x11\x12]?  # whether it is sorted
    |   \x15 (?P<definitions>INTEGER) \x15 (?P<repeats>INTEGER)
        (?: \x1c (?:  # statistics, which are passed over
            [\x18\x28\x38\x48\x58] (?:\x04.{4}|\x08.{8}) | [\x16\x26\x36\x46\x56\x66] INTEGER
            | [\x11\x12]
        )* \x00 )?
    ) \x00\x00
    """.replace(b"INTEGER", rb"[\x80-\xff]{0,4}[\x00-\x7f]"),
    re.VERBOSE | re.DOTALL,
)
_MOST_HEADER_BYTES = 256
# A damaged header can claim any size. Writers aim at pages of about a megabyte.
_MOST_PAGE_BYTES, _MOST_PAGE_VALUES = 2**27, 2**25


class UnsupportedPage(Exception):
    """The column chunk is not of the plainest kind. It may or may not be damaged."""


class _Page(NamedTuple):
    """One page of a column chunk, as its header describes it.

    Its body lies from byte `start` to `end` of the file, and is `size` bytes once decompressed. It
    holds `values` values, starting with number `first` of the chunk.
    """

    start: int
    end: int
    size: int
    checksum: int | None
    encoding: int
    first: int
    values: int


class NumberChunk:
    """A reader of one column chunk, which has `rows` rows of type `kind`.

    It reads at least `ahead` bytes of the file at a time.
    """

    def __init__(
        self,
        handle: pa.NativeFile,
        kind: pa.DataType,
        column: pq.ColumnSchema,
        about: pq.ColumnChunkMetaData,
        rows: int,
        ahead: int,
    ) -> None:
        self._handle, self._kind, self._rows, self._ahead = handle, kind, rows, ahead
        self._varies = pa.types.is_list(kind) or pa.types.is_large_list(kind)
        is_list = self._varies or pa.types.is_fixed_size_list(kind)
        self._width = about.num_values // rows if self._varies else getattr(kind, "list_size", 1)
        self._depths = column.max_repetition_level, column.max_definition_level
        self._codec = about.compression
        self._start = min(about.data_page_offset, about.dictionary_page_offset or 2**63)
        self._end = self._start + about.total_compressed_size
        _require(
            about.physical_type == column.physical_type
            and (kind.value_type if is_list else kind) == _TYPES.get(about.physical_type)
            and column.max_repetition_level == is_list
            and 0 < rows * self._width == about.num_values
            and self._codec in _CODECS
            and 0 < self._start < self._end <= handle.size()
        )
        self._dtype = np.dtype(_DTYPES[about.physical_type])
        self._dictionary = np.zeros(0, self._dtype)
        self._held, self._held_at = memoryview(b""), 0

    def arrays(self, size: int) -> Iterator[pa.Array]:
        """All rows, in arrays of `size` rows. The last array may be shorter."""
        # A page is used only after the next page is checked, since its last row might continue
        # there.
        no_values = np.zeros(0, self._dtype)
        decoded = (self._values(page, self._body(page)) for page in self._data_pages())
        parts = (values for values, _ in pairwise(chain(decoded, [no_values])))
        part = no_values
        for first in range(0, self._rows, size):
            count = min(size, self._rows - first) * self._width
            # Arrow's pool keeps freed memory, which spares the page faults of a fresh allocation.
            values = np.frombuffer(pa.allocate_buffer(count * self._dtype.itemsize), self._dtype)
            room = values
            while len(room):
                part = part if len(part) else next(parts)
                count = min(len(room), len(part))
                room[:count] = part[:count]
                room, part = room[count:], part[count:]
            yield self._as_rows(values)

    def take(self, offsets: np.ndarray) -> pa.Array:
        """The rows at the rising `offsets`."""
        wanted = (offsets[:, None] * self._width + np.arange(self._width)).reshape(-1)
        parts = []
        for page in self._data_pages():
            if page.first > wanted[-1] + 1:
                break
            low, high = np.searchsorted(wanted, [page.first, page.first + page.values])
            if high > low:
                parts.append(self._values(page, self._body(page))[wanted[low:high] - page.first])
            elif self._varies:
                self._body(page)  # A row of another length here would shift all later ones.
        return self._as_rows(np.concatenate(parts))

    def _as_rows(self, values: np.ndarray) -> pa.Array:
        element = pa.from_numpy_dtype(values.dtype)
        flat = pa.Array.from_buffers(element, len(values), [None, pa.py_buffer(values)])
        if self._kind == element:
            return flat
        buffers = [None]
        if self._varies:
            index = np.int32 if pa.types.is_list(self._kind) else np.int64
            buffers.append(pa.py_buffer(np.arange(0, len(flat) + 1, self._width, dtype=index)))
        return pa.Array.from_buffers(self._kind, len(flat) // self._width, buffers, children=[flat])

    def _fetch(self, start: int, end: int) -> memoryview:
        if not self._held_at <= start <= end <= self._held_at + len(self._held):
            # The next page's header comes along, which spares a read.
            size = min(max(end - start + _MOST_HEADER_BYTES, self._ahead), self._end - start)
            self._held, self._held_at = memoryview(self._handle.read_at(size, start)), start
        return self._held[start - self._held_at : end - self._held_at]

    def _data_pages(self) -> Iterator[_Page]:
        """The data pages, which must hold exactly the chunk's values. Loads any dictionary."""
        at, first, total = self._start, 0, self._rows * self._width
        while first < total:
            header = _HEADER.match(self._fetch(at, min(at + _MOST_HEADER_BYTES, self._end)))
            if header is None:
                raise UnsupportedPage
            field = {name: _integer(data) for name, data in header.groupdict().items() if data}
            start, size, count = at + header.end(), field["size"], field["count"]
            at = start + field["stored"]
            page = _Page(start, at, size, field.get("checksum"), field["encoding"], first, count)
            _require(start < at <= self._end)
            _require(0 < size <= _MOST_PAGE_BYTES and 0 < count <= _MOST_PAGE_VALUES)
            if header["is_dictionary"]:
                self._dictionary = self._plain(page, self._decompressed(page))
                continue
            levels = zip(self._depths, (field["repeats"], field["definitions"]), strict=True)
            _require(all(encoding == _RLE for depth, encoding in levels if depth))
            first += count
            _require(first <= total)
            yield page

    def _decompressed(self, page: _Page) -> memoryview:
        data = self._fetch(page.start, page.end)
        _require(page.checksum is None or zlib.crc32(data) == page.checksum % 2**32)
        if self._codec == "UNCOMPRESSED":
            _require(len(data) == page.size)
            return data
        # Snappy starts with its size. Arrow would pad a shorter page with stale memory, whereas
        # under zstd it refuses one.
        _require(self._codec == "ZSTD" or _varint(data[:5]) == page.size)
        try:
            return memoryview(pa.decompress(data, page.size, self._codec.lower())).cast("B")
        except (pa.ArrowException, OSError, ValueError):
            raise UnsupportedPage from None

    def _body(self, page: _Page) -> memoryview:
        """The page's encoded values, after checking that its levels show equal rows and no null."""
        data, (is_list, depth) = self._decompressed(page), self._depths
        if is_list:
            repeats, data = _cut_levels(data)
            _require(_evenly_cut(repeats, page.values, -page.first % self._width, self._width))
        if depth:
            definitions, data = _cut_levels(data)
            _require(_all_present(definitions, page.values, depth))
        return data

    def _values(self, page: _Page, body: memoryview) -> np.ndarray:
        if page.encoding == _PLAIN:
            return self._plain(page, body)
        _require(page.encoding in _FROM_DICTIONARY and len(body) > 0)
        codes = decode_runs(body[1:], body[0], page.values)
        _require(codes.max() < len(self._dictionary))
        return self._dictionary.take(codes, mode="clip")

    def _plain(self, page: _Page, body: memoryview) -> np.ndarray:
        _require(len(body) == page.values * self._dtype.itemsize)
        return np.frombuffer(body, self._dtype)


def _require(condition: bool) -> None:
    if not condition:
        raise UnsupportedPage


def _varint(data: bytes | memoryview) -> int:
    """The number that starts `data`: seven bits a byte, for as long as the eighth is set."""
    value = 0
    for position, byte in enumerate(data):
        value |= (byte & 127) << 7 * position
        if byte < 128:
            break
    return value


def _integer(data: bytes) -> int:
    """One of Thrift's integers, which have their sign in the lowest bit."""
    zigzag = _varint(data)
    return (zigzag >> 1) ^ -(zigzag & 1)


def _cut_levels(data: memoryview) -> tuple[bytes, memoryview]:
    """Split `data` into the levels, which follow their 4-byte length, and the rest."""
    end = 4 + int.from_bytes(data[:4], "little")
    return bytes(data[4:end]), data[end:]


@lru_cache(maxsize=32)
def _all_present(definitions: bytes, count: int, depth: int) -> bool:
    return bool((decode_runs(definitions, depth.bit_length(), count) == depth).all())


@lru_cache(maxsize=32)
def _evenly_cut(repeats: bytes, count: int, first: int, width: int) -> bool:
    """Whether rows start at value `first` and at every `width` values from it, and nowhere else."""
    levels = decode_runs(repeats, 1, count)
    starts = levels[first::width]
    return not starts.any() and np.count_nonzero(levels) == count - len(starts)


def decode_runs(data: bytes | memoryview, bits: int, count: int) -> np.ndarray:
    """Decode `count` integers of `bits` bits from Parquet's RLE/bit-packing hybrid encoding."""
    values = np.empty(count, np.uint32)
    words = np.frombuffer(b"".join([data, bytes(8 + -len(data) % 4)]), "<u4")
    _require(bits <= 32 and _unpack(words, 8 * len(data), bits, values))
    return values


@inline_kernel
def _bits_at(words: np.ndarray, at: int, bits: int) -> int:
    word = np.uint64(at >> 5)
    pair = np.int64(words[word]) | np.int64(words[word + np.uint64(1)]) << 32
    return int((pair >> (at & 31)) & ((1 << bits) - 1))


@noalloc_kernel
def _unpack(words: np.ndarray, end: int, bits: int, values: np.ndarray) -> bool:
    """Fill `values` from the first `end` bits of `words`. Return False if the bits run out."""
    at = done = 0
    while done < len(values):
        header = shift = 0
        byte = 128
        while byte > 127:
            if at >= end or shift > 28:
                return False
            byte = _bits_at(words, at, 8)
            header |= (byte & 127) << shift
            at, shift = at + 8, shift + 7
        is_packed = header & 1
        count = min((header >> 1) * (8 if is_packed else 1), len(values) - done)
        used = count * bits if is_packed else (bits + 7) // 8 * 8
        if at + used > end:
            return False
        if is_packed:
            for i in range(count):
                values[np.uint64(done + i)] = _bits_at(words, at + i * bits, bits)
        else:
            repeated = _bits_at(words, at, bits)
            for i in range(count):
                values[np.uint64(done + i)] = repeated
        at, done = at + used, done + count
    return True
