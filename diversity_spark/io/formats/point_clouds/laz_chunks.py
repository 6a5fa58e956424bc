"""Decoding a LAZ file with lazrs one chunk at a time, after checking each chunk's stated sizes.

lazrs seeks to the wrong point where chunks differ in size, as in COPC. It also trusts the sizes
that a file states, so a damaged file could make it allocate gigabytes, or end the process.
"""

import struct
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from diversity_spark.common.extras import import_extra
from diversity_spark.io.formats.files import damaged
from diversity_spark.io.formats.source import Split

if TYPE_CHECKING:
    from laspy import LasHeader, PointFormat

# The number of layers in which each point format of LAS 1.4 is compressed. Each extra byte adds
# one.
_LAYERS = {6: 9, 7: 10, 8: 11, 9: 10, 10: 12}
_OFFSET_BYTES = 8
# A chunk usually has 50,000 points, or 2 MB. One far larger is taken for damage.
_MOST_CHUNK_BYTES = 2**29


def chunk_table(
    path: str, handle: pa.NativeFile, header: "LasHeader"
) -> tuple[np.ndarray, np.ndarray]:
    """For each chunk, its count of points and its size in bytes."""
    lazrs = import_extra("lazrs", "scans", "Reading a LAZ file")
    origin, size, point_bytes = header.offset_to_point_data, handle.size(), header.point_format.size
    (position,) = struct.unpack("<q", handle.read_at(_OFFSET_BYTES, origin))
    if position == -1:  # A writer that could not seek has put it at the end.
        (position,) = struct.unpack("<q", handle.read_at(_OFFSET_BYTES, size - _OFFSET_BYTES))
    if not origin < position <= size - 8:
        raise damaged(path, "its table of chunks is missing")
    (chunks,) = struct.unpack("<4xI", handle.read_at(8, position))
    laszip = lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data)
    # Each chunk starts with one uncompressed point.
    if (chunks - 1) * point_bytes > size or laszip.item_size() != point_bytes:
        raise damaged(path, "its table of chunks disagrees with its header")
    handle.seek(origin)
    table = lazrs.read_chunk_table(handle, laszip)
    if sum(nbytes for _, nbytes in table) > size:
        raise damaged(path, "its chunks are larger than it is")
    counts, sizes = np.array(table, np.int64).reshape(-1, 2).T
    # If the file states one size for all chunks, the last chunk holds only the remaining points.
    counts = np.diff(np.minimum(np.cumsum(counts), min(header.point_count, 2**62)), prepend=0)
    if counts.max(initial=0) * point_bytes > _MOST_CHUNK_BYTES:
        raise damaged(path, f"a chunk claims {counts.max():,} points")
    return counts, sizes


def decoded_points(
    split: Split, handle: pa.NativeFile, header: "LasHeader"
) -> Iterator[memoryview]:
    """The split's points as LAS stores them, a chunk at a time."""
    lazrs = import_extra("lazrs", "scans", "Reading a LAZ file")
    form, settings = header.point_format, header.vlrs.get("LasZipVlr")[0].record_data
    counts, sizes = chunk_table(split.path, handle, header)
    origins = header.offset_to_point_data + _OFFSET_BYTES + np.cumsum(sizes) - sizes
    chunks = np.column_stack([np.cumsum(counts) - counts, counts, origins, sizes]).tolist()
    for number, (first, count, origin, size) in enumerate(chunks, 1):
        start, stop = max(split.start - first, 0), min(split.stop - first, count)
        if start < stop:
            stored, points = handle.read_at(size, origin), bytearray(count * form.size)
            if _layer_bytes(stored, form) > size:
                raise damaged(split.path, f"chunk {number:,} claims more than it holds")
            lazrs.decompress_points_with_chunk_table(stored, settings, points, [(count, size)])
            yield memoryview(points)[start * form.size : stop * form.size]


def _layer_bytes(chunk: bytes, form: "PointFormat") -> int:
    """The total size that a chunk claims for its layers.

    The layers' sizes follow the chunk's first point and its 4-byte count of points.
    """
    layers = _LAYERS[form.id] + form.num_extra_bytes if form.id in _LAYERS else 0
    return int(sum(struct.unpack_from(f"<{layers}I", chunk, form.size + 4 if layers else 0)))
