"""The screen for packed bits. It counts the bits that a point shares with 64 centers at once.

The centers are laid out in tiles, with a SIMD lane for each center. Where few bits are set, as in
fingerprints, each set bit (a member) of a point adds one row of a table. Where many are set, as in
hashes, each byte of a point is compared with the same byte of every center. Distances are exact.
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
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.overlap import quotient, unshared
from diversity_spark.compute.metrics.points import Bits

# The widest points, in 64-bit words, whose counts of shared bits fit in an int16.
MOST_WORDS = 511
# A word's members are listed this many at a time. A larger number wastes writes on sparse words,
# and a smaller one mispredicts more branches.
_UNROLLED = 3
# A row of the table is one cache line, with a byte for each center of a tile. Sums in bytes hold up
# to 255, so they are widened after each run of that many members.
_TILE, _RUN = 64, 255
# With more members in a word than this, comparing bytes took less time, on 1,024 random bits.
_FEW_MEMBERS = 8
# Stands in for an infinite gap, whose product with the divisor 0 of two empty sets would be NaN.
_FARTHEST = 1e30


def update_gaps(
    points: Bits, rows: np.ndarray, centers: Bits, first: int, floor: float, *state: np.ndarray
) -> None:
    """Update `state` as `screens.update_gaps` does. `centers[0]` has rank `first`."""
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
    points: View,
    octets: np.ndarray,
    rows: np.ndarray,
    centers: View,
    tiled: tuple[np.ndarray, np.ndarray, int, bool],
    members: np.ndarray,
    floor: float,
    gaps: np.ndarray,
    owners: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Screen the points at `rows`. `octets` are the points' bytes, and `members` is scratch space.

    `tiled` has the table, each center's count of set bits, the rank of the first center, and
    whether the table has a row for each member. Such a table arrives empty, and is filled here.
    """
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
    """A vector of the bits that each center of the tile at `offset` shares with `members`."""
    counts = splat(np.int16(0), _TILE)
    for start in range(0, len(members), _RUN):
        run = splat(np.uint8(0), _TILE)
        for member in members[start : start + _RUN]:
            run += load(table, offset + member * _TILE, _TILE)
        counts += convert(run, np.int16)
    return counts


@inline_kernel
def _add_bytes(table: np.ndarray, offset: int, octets: np.ndarray) -> Any:
    """A vector of the bits that each center of the tile at `offset` shares with `octets`."""
    counts = splat(np.int16(0), _TILE)
    for start in range(0, len(octets), _RUN // 8):
        run = splat(np.uint8(0), _TILE)
        for at in range(start, min(start + _RUN // 8, len(octets))):
            run += popcount(load(table, offset + at * _TILE, _TILE) & octets[unsigned(at)])
        counts += convert(run, np.int16)
    return counts


@inline_kernel
def _list_members(words: np.ndarray, i: int, members: np.ndarray) -> int:
    """Write the positions of point `i`'s set bits to `members`, and return their number.

    `_UNROLLED` positions are written at a time even if the word has fewer, which saves branches.
    """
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
