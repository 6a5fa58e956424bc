"""A few rows of a column chunk, without decoding the rest.

pyarrow cannot skip pages, so the pages that hold the rows become a small file of their own.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from diversity_spark.formats.limits import BATCH_BYTES
from diversity_spark.formats.parquet import pages
from diversity_spark.formats.parquet.pages import Chunk, Page, Unusual, unpacked
from diversity_spark.formats.parquet.thrift import binary, i32, i64, list_of, struct
from diversity_spark.formats.reader import take_from

_MAGIC = b"PAR1"
_ARROW_SCHEMA = b"ARROW:schema"
_PHYSICAL_TYPES = (
    *("BOOLEAN", "INT32", "INT64", "INT96"),
    *("FLOAT", "DOUBLE", "BYTE_ARRAY", "FIXED_LEN_BYTE_ARRAY"),
)


def pick(
    chunk: Chunk, kind: pa.DataType, offsets: np.ndarray, start: bytes, about: pq.FileMetaData
) -> list[pa.Array]:
    """The values at the rising `offsets`. `start` is the file's `footer_start`."""
    picked: list[pa.Array] = []
    dictionary: list[Page] = []
    for page, first, rows in _pages_with_rows(chunk, kind):
        if page.kind == pages.DICTIONARY:
            dictionary = [page]
            continue
        low, high = np.searchsorted(offsets, [first, first + rows])
        if high > low:
            needed = [*dictionary, page] if page.encoding in pages.FROM_DICTIONARY else [page]
            file = pq.ParquetFile(
                pa.BufferReader(_file_of(chunk, needed, rows, start, about)),
                page_checksum_verification=True,
            )
            size = max(1, rows * BATCH_BYTES // page.size)
            batches = file.reader.iter_batches(size, [0], [chunk.leaf], use_threads=False)
            picked += [batch.column(0) for batch in take_from(batches, offsets[low:high] - first)]
        if high == len(offsets):
            break
    if sum(map(len, picked)) != len(offsets) or picked[0].type != kind:
        raise Unusual
    return picked


def _pages_with_rows(chunk: Chunk, kind: pa.DataType) -> Iterator[tuple[Page, int, int]]:
    """Each page, its first row and its row count, once the next is known to start a new row."""
    width = 1 if not chunk.column.max_repetition_level else getattr(kind, "list_size", 0)
    even = chunk.about.num_values == chunk.rows * width
    first = 0
    waiting: list[tuple[Page, int, int]] = []
    for page in chunk.pages():
        if page.kind == pages.DICTIONARY:
            rows = 0
        elif even and not page.values % width:
            rows = page.values // width
        elif even or not chunk.column.max_repetition_level:
            raise Unusual
        else:
            rows = page.rows or _row_count(bytes(chunk.sections(page)[0]), page.values)
        yield from waiting
        waiting, first = [(page, first, rows)], first + rows
    yield from waiting


@lru_cache(maxsize=32)
def _row_count(repeats: bytes, count: int) -> int:
    levels = unpacked(repeats, 1, count)
    if levels[0]:
        raise Unusual
    return count - int(np.count_nonzero(levels))


def _file_of(
    chunk: Chunk, kept: list[Page], rows: int, start: bytes, about: pq.FileMetaData
) -> bytes:
    body = b"".join(chunk.fetch(page.start, page.end) for page in kept)
    column = {
        1: i32(_PHYSICAL_TYPES.index(chunk.about.physical_type)),
        2: list_of([i32(pages.PLAIN)]),  # encodings, which readers take from the pages
        3: list_of([binary(b"")]),  # path, which they take from the schema
        4: i32(pages.CODECS[chunk.about.compression]),
        5: i64(kept[-1].values),
        6: i64(sum(page.size for page in kept)),
        7: i64(len(body)),
        9: i64(len(_MAGIC)),  # where the pages start
    }
    # A row group lists a chunk for every column; only this column's is ever read.
    chunks = list_of([struct({2: i64(0), 3: struct(column)})] * about.num_columns)
    rest = {3: i64(rows), 4: list_of([struct({1: chunks, 2: i64(len(body)), 3: i64(rows)})])}
    if types := (about.metadata or {}).get(_ARROW_SCHEMA):
        rest[5] = list_of([struct({1: binary(_ARROW_SCHEMA), 2: binary(types)})])
    footer = start + struct(rest, after=2)[1]
    return b"".join([_MAGIC, body, footer, len(footer).to_bytes(4, "little"), _MAGIC])
