"""A screen for packed bits: it counts those shared with a whole tile of centers, a lane each.

Where few bits are set, as in fingerprints, each member of a point adds one row of a table. Where
many are, as in hashes, each byte of a point meets that byte of every center. Distances are exact.
"""

from typing import Any

import numpy as np

from diversity_spark.compute.kernels.buffers import aligned
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.simd import (
    bits,
    convert,
    first_bit,
    load,
    lowest,
    popcount,
    prefetch,
    ranks,
    signed,
    splat,
    unsigned,
    where,
)
from diversity_spark.compute.metrics.distance import divisor
from diversity_spark.compute.metrics.overlap import quotient, unshared
from diversity_spark.compute.metrics.points import Bits

# The counts are 16-bit.
MOST_WORDS = 511
# Members listed a word at a time: more waste writes on sparse words, fewer mispredict branches.
_UNROLLED = 3
# A row of the table is one cache line of bytes, which count up to 255 members at a time.
_TILE, _RUN = 64, 255
# With more members a word than this, going by bytes took less time on 1,024 random bits.
_FEW_MEMBERS = 8
# Stands in for an infinite gap, whose product with the divisor 0 of two empty sets would be NaN.
_FARTHEST = 1e30


def update_gaps(
    points: Bits, rows: np.ndarray, centers: Bits, first: int, floor: float, *state: np.ndarray
) -> None:
    """`centers` are those from rank `first` on."""
    count, words = centers.words.shape
    tiles, by_member = -(-count // _TILE), bool(centers.view.sizes.mean() <= _FEW_MEMBERS * words)
    table = aligned((tiles, (64 if by_member else 8) * words, _TILE), np.uint8)
    if not by_member:
        place = np.arange(count)
        table[place // _TILE, :, place % _TILE] = centers.words.view(np.uint8)
    sizes = np.zeros(tiles * _TILE, np.float32)
    sizes[:count] = centers.view.sizes
    members = np.empty(64 * words + _UNROLLED, np.int64)
    tiled, octets = (table, sizes, first, by_member), points.view.words.view(np.uint8)
    _screen(points.view, octets, rows, centers.view, tiled, members, floor, *state)


@noalloc_kernel
def _screen(
    points: Any,
    octets: np.ndarray,
    rows: np.ndarray,
    centers: Any,
    tiled: Any,
    members: np.ndarray,
    floor: float,
    gaps: np.ndarray,
    owners: np.ndarray,
    seen: np.ndarray,
) -> None:
    table, sizes, first, by_member = tiled
    count, words = centers.words.shape
    for j in range(count if by_member else 0):
        for member in members[: _list_members(centers.words, j, members)]:
            table[j // _TILE, member, j % _TILE] = 1
    for place, i in enumerate(rows):
        for word in range(0, words, 8):
            prefetch(points.words, rows[min(place + 4, len(rows) - 1)] * words + word)
        size = _list_members(points.words, i, members) if by_member else points.sizes[i]
        tile = (seen[i] - first) // _TILE
        while tile < len(table) and gaps[i] >= floor:
            base, offset = tile * _TILE, tile * table.shape[1] * _TILE
            if by_member:
                shared = convert(_add_members(table, offset, members[:size]), np.float32)
            else:
                shared = convert(_add_bytes(table, offset, octets[i]), np.float32)
            apart = unshared(size, load(sizes, base, _TILE), shared)
            filled, reach = ranks(_TILE) < count - base, min(gaps[i] * (1 + 1e-6), _FARTHEST)
            if bits(filled & (apart <= divisor(points, apart, shared) * reach)):
                wide = convert(apart, np.float64)
                whole = divisor(points, wide, convert(shared, np.float64))
                distances = where(filled, quotient(wide, whole), np.inf)
                gap = lowest(distances)
                if gap < gaps[i]:
                    gaps[i], owners[i] = gap, first + base + first_bit(bits(distances == gap))
            tile += 1
            seen[i] = first + min(tile * _TILE, count)


@inline_kernel
def _add_members(table: np.ndarray, offset: int, members: np.ndarray) -> Any:
    counts = splat(np.int16(0), _TILE)
    for start in range(0, len(members), _RUN):
        run = splat(np.uint8(0), _TILE)
        for member in members[start : start + _RUN]:
            run += load(table, offset + member * _TILE, _TILE)
        counts += convert(run, np.int16)
    return counts


@inline_kernel
def _add_bytes(table: np.ndarray, offset: int, octets: np.ndarray) -> Any:
    counts = splat(np.int16(0), _TILE)
    for start in range(0, len(octets), _RUN // 8):
        run = splat(np.uint8(0), _TILE)
        for at in range(start, min(start + _RUN // 8, len(octets))):
            run += popcount(load(table, offset + at * _TILE, _TILE) & octets[unsigned(at)])
        counts += convert(run, np.int16)
    return counts


@inline_kernel
def _list_members(words: np.ndarray, i: int, members: np.ndarray) -> int:
    """The first few of each word are written whether or not they exist, which spares branches."""
    size = unsigned(0)
    for place in range(words.shape[1]):
        word, at = words[i, place], size
        size += unsigned(popcount(word))
        while True:
            for _ in range(_UNROLLED):
                members[at] = 64 * place + first_bit(word)
                word &= word - unsigned(1)
                at += unsigned(1)
            if not word:
                break
    return signed(size)
