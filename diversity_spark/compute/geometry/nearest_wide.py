"""The nearest center of many high-dimensional points at once, at the speed of a matrix product.

The dense screen in `screens` is built for a lazy traversal, so it updates its state after every
tile of centers. Here every point is compared with every center by a float32 key, which estimates
their squared distance, and each SIMD lane keeps only its two lowest keys. Exact distances then
decide among the centers that rounding leaves in doubt, so the results equal those of `nearest`.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from llvmlite import binding

from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.screens.dense import HUGE, STRETCH, TILE, stage_point
from diversity_spark.compute.kernels.buffers import aligned
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.simd import (
    bits,
    first_bit,
    fused,
    load,
    lowest,
    prefetch,
    splat,
    store,
    unsigned,
    where,
)
from diversity_spark.compute.kernels.threads import bands, spread
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import COSINE, EUCLIDEAN, View, frozen
from diversity_spark.compute.metrics.points import Dense, Points, to_common_layout

# The sums for twelve rows and a tile of centers take 24 of AVX-512's 32 registers. A processor
# without AVX-512 uses the screen instead.
_ROWS = 12
_HAS_REGISTERS = bool(binding.get_host_cpu_features().get("avx512f"))
# The number of rows that are compared with a tile while that tile is in the cache.
_HEIGHT = 16 * _ROWS
# A search is cut into bands of points with about this many multiplications each, or some 10 ms, so
# that idle cores can help the last tasks of a job. Smaller bands lose more time between threads.
_BAND_MULTIPLICATIONS = 2**29
# With fewer axes, centers or points, the products are too small a part of the work to gain from.
_FEWEST_AXES, _FEWEST_CENTERS, _FEWEST_POINTS = 64, 4 * TILE, 1024


def nearest_in_bulk(points: Points, centers: Points) -> tuple[np.ndarray, np.ndarray]:
    """The same result as `nearest`, by matrix products where those are quicker."""
    points, centers = to_common_layout(points, centers)
    if (
        _HAS_REGISTERS
        and isinstance(points, Dense)
        and isinstance(centers, Dense)
        and points.metric.form in (EUCLIDEAN, COSINE)
        and points.values.shape[1] >= _FEWEST_AXES
        and len(points) >= _FEWEST_POINTS
        and len(centers) >= _FEWEST_CENTERS
    ):
        return by_products(points, centers)
    return nearest(points, centers)


class _CenterTiles(NamedTuple):
    """The centers, laid out for products after subtracting `origin` and multiplying by `scale`.

    `tiles` has shape (tiles, axes, TILE), and holds the coordinates times −2. `sizes` are the
    centers' squared lengths times (1 − `error`), which allows for rounding.
    """

    tiles: np.ndarray
    sizes: np.ndarray
    origin: np.ndarray
    scale: float
    error: float


# Making a table costs as much as searching it for hundreds of points, and blocks share centers.
_tables: "WeakKeyDictionary[Dense, _CenterTiles]" = WeakKeyDictionary()


def _table_of(centers: Dense) -> _CenterTiles:
    count, width = centers.values.shape
    placed, origin = centers.values.astype(np.float64), np.zeros(-(-width // STRETCH) * STRETCH)
    if centers.metric.form == COSINE:
        placed *= centers.view.scales[:, None]
    origin[:width] = placed.mean(axis=0)
    placed -= origin[:width]
    scale = 1 / max(float(placed.max()), -float(placed.min()), 1e-140)
    placed *= scale
    flat = np.zeros((-(-count // TILE) * TILE, width), np.float32)
    np.multiply(placed, -2, out=flat[:count], casting="same_kind")
    tiles = aligned((len(flat) // TILE, width, TILE), np.float32)
    tiles[:] = flat.reshape(-1, TILE, width).transpose(0, 2, 1)
    # Twice the worst rounding of a float32 sum, as a share of the two points' squared lengths.
    error = (width + 16) * 2.0**-22
    # The spare lanes of the last tile never win.
    sizes = np.full(len(flat), 1e38, np.float32)
    sizes[:count] = np.einsum("ij,ij->i", placed, placed) * (1 - error)
    return _CenterTiles(tiles, sizes, origin, scale, error)


def by_products(points: Dense, centers: Dense) -> tuple[np.ndarray, np.ndarray]:
    """`nearest` by matrix products, for Euclidean or cosine points and centers of one precision."""
    if (table := _tables.get(centers)) is None:
        table = _tables[centers] = _table_of(centers)
    form = points.metric.form
    (scales,) = frozen(points.view.scales if form == COSINE else np.empty(0))
    frame = form, scales, table.origin, table.scale
    tiled = table.tiles, table.sizes, table.error, len(centers)
    views = points.view, centers.view
    owners, gaps = np.zeros(len(points), np.int64), np.full(len(points), np.inf)

    def search(band: slice) -> None:
        stage = aligned((_HEIGHT, len(table.origin)), np.float32)
        keys, winners = aligned((_HEIGHT, 2, TILE), np.float32), aligned((_HEIGHT, TILE), np.int32)
        scratch = stage, np.empty(_HEIGHT), keys, winners
        span = band.start, min(band.stop, len(points))
        _rank(*views, span, frame, tiled, scratch, owners, gaps)

    stages_per_band = 1 + _BAND_MULTIPLICATIONS // (_HEIGHT * centers.values.size)
    spread(search, bands(len(points), stages_per_band * _HEIGHT))
    return owners, gaps


@noalloc_kernel
def _rank(
    points: View,
    centers: View,
    span: tuple[int, int],
    frame: tuple[int, np.ndarray, np.ndarray, float],
    tiled: tuple[np.ndarray, np.ndarray, float, int],
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    owners: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """Fill `owners` and `gaps` for the points whose positions are in the range `span`."""
    table, sizes, error, count = tiled
    stage, lengths, keys, winners = scratch
    width, scale = table.shape[1], frame[3]
    least_error = 1e-30 + (1e-22 * scale * scale if frame[0] == COSINE else 0.0)
    far = splat(np.float32(np.inf), TILE)
    for start in range(span[0], span[1], _HEIGHT):
        height = min(_HEIGHT, span[1] - start)
        for r in range(height):
            ahead = (start + r + 2) * width
            lengths[r] = stage_point(points.values, start + r, ahead, frame, stage, r)
            store(keys, 2 * r * TILE, far)
            store(keys, (2 * r + 1) * TILE, far)
        for tile in range(len(table)):
            for r in range(0, height, _ROWS):
                _compare_tile(stage, r, table, tile, sizes, keys, winners)
        for r in range(height):
            # Lanes whose best center is in doubt, and lanes in which all are.
            i, some, every = start + r, (1 << TILE) - 1, (1 << TILE) - 1
            if lengths[r] < HUGE:
                firsts = load(keys, 2 * r * TILE, TILE)
                least = lowest(firsts)
                lane = first_bit(bits(firsts == least))
                size = lengths[r] + sizes[winners[r, lane] * TILE + lane]
                limit = least + 2 * (error * size + least_error)
                some = bits(firsts <= limit)
                every = bits(load(keys, (2 * r + 1) * TILE, TILE) <= limit)
            while some:
                lane = first_bit(some)
                some &= some - 1
                first = lane if every >> lane & 1 else winners[r, lane] * TILE + lane
                for j in range(first, count if every >> lane & 1 else min(first + 1, count), TILE):
                    gap = distance(points, i, centers, j)
                    if gap < gaps[i] or (gap == gaps[i] and j < owners[i]):
                        gaps[i], owners[i] = gap, j


@inline_kernel
def _compare_tile(
    stage: np.ndarray,
    r: int,
    table: np.ndarray,
    tile: int,
    sizes: np.ndarray,
    keys: np.ndarray,
    winners: np.ndarray,
) -> None:
    """Compare the 12 staged rows from `r` on with a tile of centers, and update their keys."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = s11 = load(sizes, tile * TILE, TILE)
    rows, place = stage[r:], tile * table.shape[1] * TILE
    # Each call brings in its share of the next tile.
    coming = place + table.shape[1] * (TILE + r // _ROWS * 2)
    for line in range(0, 2 * table.shape[1], 16):
        prefetch(table, coming + line)
    for axis in range(unsigned(table.shape[1])):
        centers = load(table, place, TILE)
        place += TILE
        s0, s1 = fused(rows[0, axis], centers, s0), fused(rows[1, axis], centers, s1)
        s2, s3 = fused(rows[2, axis], centers, s2), fused(rows[3, axis], centers, s3)
        s4, s5 = fused(rows[4, axis], centers, s4), fused(rows[5, axis], centers, s5)
        s6, s7 = fused(rows[6, axis], centers, s6), fused(rows[7, axis], centers, s7)
        s8, s9 = fused(rows[8, axis], centers, s8), fused(rows[9, axis], centers, s9)
        s10, s11 = fused(rows[10, axis], centers, s10), fused(rows[11, axis], centers, s11)
    for at, key in enumerate((s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11)):
        place = (r + at) * TILE
        first, second = load(keys, 2 * place, TILE), load(keys, 2 * place + TILE, TILE)
        wins = key < first
        store(keys, 2 * place, where(wins, key, first))
        store(keys, 2 * place + TILE, where(wins, first, where(key < second, key, second)))
        store(winners, place, where(wins, tile, load(winners, place, TILE)))
