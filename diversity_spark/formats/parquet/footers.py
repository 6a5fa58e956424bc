"""A file's footer. Every split needs it, and it grows with the file, so it is parsed once."""

from functools import lru_cache

import pyarrow as pa
import pyarrow.parquet as pq

from diversity_spark.formats.parquet.pages import Unusual
from diversity_spark.formats.parquet.thrift import scan

_FIRST_READ = 2**16


def read_footer(handle: pa.NativeFile) -> bytes:
    """The footer and the 8 bytes after it, or a piece of a damaged file, which `parsed` refuses."""
    size = handle.size()
    tail = handle.read_at(min(size, _FIRST_READ), max(0, size - _FIRST_READ))
    length = int.from_bytes(tail[-8:-4], "little") + 8
    is_longer = len(tail) < length <= size and tail.endswith(b"PAR1")
    return bytes(handle.read_at(length, size - length) if is_longer else tail[-length:])


@lru_cache(maxsize=2)
def parsed(footer: bytes) -> pq.FileMetaData:
    return pq.read_metadata(pa.BufferReader(footer))


def footer_start(footer: bytes) -> bytes:
    """The first two fields, as stored: the version and the schema."""
    try:
        length, fields = scan(footer, last=2)
    except ValueError:
        raise Unusual from None
    if list(fields) != [1, 2]:
        raise Unusual
    return footer[:length]
