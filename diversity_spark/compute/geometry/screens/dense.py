"""The screen for dense points. It compares a point with a tile of centers at once, in float32.

Points and centers are first centered and scaled, and a batch of points is copied to a small array,
the stage. Each pair then gets a key: its squared distance, squared chord or Manhattan distance. The
key's rounding error is bounded, and the exact distance decides among the centers that the bound
cannot rule out.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from diversity_spark.compute.kernels.buffers import aligned
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.processors import has_avx512, this_processor, upgrades
from diversity_spark.compute.kernels.simd import (
    bits,
    convert,
    first_bit,
    fused,
    is_upgraded,
    load,
    load_first,
    lowest,
    prefetch,
    splat,
    store,
    total,
    unsigned,
)
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.haversine import EARTH_RADIUS_KM
from diversity_spark.compute.metrics.metric import (
    COSINE,
    EUCLIDEAN,
    HAVERSINE,
    MANHATTAN,
    View,
    frozen,
)
from diversity_spark.compute.metrics.points import Dense

# Centers are screened this many at a time, on every machine, so that the owners are the same.
TILE = 32
# Rows that are multiplied with a tile at a time. Six rows by two registers of centers keep the
# multipliers busy, and fit the registers.
FOLDED_ROWS = 6
# The float32 lanes of two registers, with AVX-512 and with AVX2. Either gives the same sums.
_AVX512_LANES, _AVX2_LANES = 32, 16
# Coordinates copied at a time: a cache line of float32.
STRETCH = 16
# The number of coordinates in the stage. A larger stage compares more rows with each tile of
# centers, but would push that tile out of the cache.
_STAGE_VALUES = 2**15
# The centers are scaled to a size of about 1. A point whose size is then above this could overflow
# float32, so its exact distance to every center is computed.
HUGE = 1e30

# How points are placed on the stage: the metric's form, each point's inverse length under cosine,
# the origin that is subtracted, and the scale that is then applied.
Frame = tuple[int, np.ndarray, np.ndarray, float]


def update_gaps(
    points: Dense, rows: np.ndarray, centers: Dense, first: int, floor: float, *state: np.ndarray
) -> None:
    """Update `state` as `screens.update_gaps` does. `centers[0]` has rank `first`."""
    form, (count, width) = points.metric.form, centers.values.shape
    padded, tiles = -(-width // STRETCH) * STRETCH, -(-count // TILE)
    placed, origin = centers.values.astype(np.float64), np.zeros(padded)
    if form == COSINE:
        placed *= centers.view.scales[:, None]
    origin[:width] = placed.mean(axis=0)
    placed -= origin[:width]
    scale = 1 / max(float(placed.max()), -float(placed.min()), 1e-140)
    table = np.zeros((tiles * TILE, width), np.float32)
    np.multiply(placed, scale, out=table[:count], casting="same_kind")
    # The spare lanes of the last tile get a margin so wide that they rule nothing out.
    sizes = np.full(tiles * TILE, 1e38, np.float32)
    filled = table[:count]
    sizes[:count] = (np.abs(filled) if form == MANHATTAN else filled * filled).sum(axis=1)
    upright = aligned((tiles, width, TILE), np.float32)
    upright[:] = table.reshape(tiles, TILE, width).transpose(0, 2, 1)
    height = FOLDED_ROWS * min(max(_STAGE_VALUES // (FOLDED_ROWS * padded), 4), 40)
    scratch = (
        aligned((height, padded), np.float32),
        np.empty((height, 2)),
        np.empty(height + FOLDED_ROWS, np.int64),
        aligned((height + FOLDED_ROWS, TILE), np.float32),
    )
    (scales,) = frozen(points.view.scales if form == COSINE else np.empty(0))
    frame, tiled = (form, scales, origin, scale), (upright, sizes, first, count)
    _screen(points.view, rows, centers.view, frame, tiled, scratch, floor, *state)


@noalloc_kernel
def _screen(
    points: View,
    rows: np.ndarray,
    centers: View,
    frame: Frame,
    tiled: tuple[np.ndarray, np.ndarray, int, int],
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    floor: float,
    gaps: np.ndarray,
    owners: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Screen the points at `rows`, a stage full at a time.

    `tiled` has the centers as (tiles, width, TILE), their sizes, the rank of the first, and their
    number. `scratch` has the stage; each staged point's size and the largest key that could still
    be its nearest center's; the staged points that need the current tile; and their products.
    """
    form, scale = frame[0], frame[3]
    table, sizes, first, count = tiled
    stage, size_and_limit, active, products = scratch
    width = table.shape[1]
    # Twice the worst rounding of a float32 sum, and room for what the exact distance rounds.
    error = (width + 16) * 2.0**-22
    least_error = 1e-30 + (1e-22 * scale * scale if form in (COSINE, HAVERSINE) else 0.0)
    for start in range(0, len(rows), len(stage)):
        height = min(len(stage), len(rows) - start)
        for r in range(height):
            ahead = rows[min(start + r + 2, len(rows) - 1)] * width
            size_and_limit[r, 0] = stage_point(
                points.values, rows[start + r], ahead, frame, stage, r
            )
            size_and_limit[r, 1] = _key(form, gaps[rows[start + r]], scale)
        for tile in range(len(table)):
            base, stop, busy = tile * TILE, min(count, (tile + 1) * TILE), 0
            for r in range(height):
                active[busy] = r
                busy += (gaps[rows[start + r]] >= floor) & (seen[rows[start + r]] < first + stop)
            for place in range(busy, busy + FOLDED_ROWS):
                active[place] = 0
            for place in range(0, busy, FOLDED_ROWS):
                if form == MANHATTAN:
                    _differences(stage, active, place, table, tile, products)
                else:
                    fold_products(stage, active, place, table, tile, products)
            theirs = load(sizes, base, TILE)
            for place in range(busy):
                r = active[place]
                i, both = rows[start + r], theirs + size_and_limit[r, 0]
                keys = load(products, place * TILE, TILE)
                if form != MANHATTAN:
                    keys = both - 2.0 * keys
                margins = both * error + least_error
                unseen = (1 << (stop - base)) - (1 << max(seen[i] - first - base, 0))
                if size_and_limit[r, 0] < HUGE:
                    unseen &= bits(keys - margins <= size_and_limit[r, 1])
                    if unseen:
                        size_and_limit[r, 1] = min(size_and_limit[r, 1], lowest(keys + margins))
                        unseen &= bits(keys - margins <= size_and_limit[r, 1])
                while unseen:
                    j = base + first_bit(unseen)
                    unseen &= unseen - 1
                    gap = distance(points, i, centers, j)
                    if gap < gaps[i]:
                        gaps[i], owners[i] = gap, first + j
                seen[i] = first + stop


@inline_kernel
def _key(form: int, gap: float, scale: float) -> float:
    """An upper bound on the key of any center that is nearer than `gap`."""
    if form not in (EUCLIDEAN, MANHATTAN) and gap < math.inf:
        gap = 2 * math.sin(min(gap / EARTH_RADIUS_KM if form == HAVERSINE else gap, math.pi) / 2)
    gap *= scale * (1 + 1e-6)
    return gap if form == MANHATTAN else gap * gap


@inline_kernel
def stage_point(
    values: np.ndarray, i: int, ahead: int, frame: Frame, stage: np.ndarray, r: int
) -> float:
    """Copy point `i` into row `r` of the stage, centered and scaled. Returns the copy's size.

    The size is the squared length, or the Manhattan length under that metric. The point that starts
    at the flat index `ahead` is prefetched.
    """
    form, scales, origin, scale = frame
    width, unit = values.shape[1], scales[i] if form == COSINE else 1.0
    size = splat(np.float32(0), STRETCH)
    for axis in range(0, width, STRETCH):
        prefetch(values, ahead + axis)
        raw = convert(load_first(values, i * width + axis, STRETCH, width - axis), np.float64)
        moved = convert((raw * unit - load(origin, axis, STRETCH)) * scale, np.float32)
        store(stage, r * stage.shape[1] + axis, moved)
        size += abs(moved) if form == MANHATTAN else moved * moved
    return total(size)


def _six_rows(step: Callable[[Any, Any, Any], Any]) -> Callable[..., None]:
    """Make the kernel of `_six_rows_by` with the lanes that suit the target processor."""
    target, step = this_processor(), inline_kernel(step)
    if not upgrades(target):
        return _six_rows_by(_AVX512_LANES if has_avx512(target) else _AVX2_LANES, step)
    # Portable code is made into machine code for both AVX2 and AVX-512, so it holds both variants.
    for_avx512, for_avx2 = _six_rows_by(_AVX512_LANES, step), _six_rows_by(_AVX2_LANES, step)

    @inline_kernel
    def fold_either(
        stage: np.ndarray,
        active: np.ndarray,
        at: int,
        table: np.ndarray,
        tile: int,
        out: np.ndarray,
    ) -> None:
        if is_upgraded():
            for_avx512(stage, active, at, table, tile, out)
        else:
            for_avx2(stage, active, at, table, tile, out)

    return fold_either


def _six_rows_by(lanes: int, step: Callable[[Any, Any, Any], Any]) -> Callable[..., None]:
    """Make a kernel that folds `step(value, centers, sums)` over the axes, `lanes` centers at once.

    The kernel takes the six rows of `stage` that `active[at : at + 6]` names, and one `tile` of the
    `table` of centers. It writes their sums to the rows `at` to `at + 5` of `out`.
    """

    @inline_kernel
    def fold(
        stage: np.ndarray,
        active: np.ndarray,
        at: int,
        table: np.ndarray,
        tile: int,
        out: np.ndarray,
    ) -> None:
        width = unsigned(table.shape[1])
        r0, r1, r2 = unsigned(active[at]), unsigned(active[at + 1]), unsigned(active[at + 2])
        r3, r4, r5 = unsigned(active[at + 3]), unsigned(active[at + 4]), unsigned(active[at + 5])
        for lane in range(0, TILE, lanes):
            s0 = s1 = s2 = s3 = s4 = s5 = splat(np.float32(0), lanes)
            place = tile * table.shape[1] * TILE + lane
            for axis in range(width):
                centers = load(table, place, lanes)
                place += TILE
                s0, s1 = step(stage[r0, axis], centers, s0), step(stage[r1, axis], centers, s1)
                s2, s3 = step(stage[r2, axis], centers, s2), step(stage[r3, axis], centers, s3)
                s4, s5 = step(stage[r4, axis], centers, s4), step(stage[r5, axis], centers, s5)
            place = at * TILE + lane
            store(out, place, s0)
            store(out, place + TILE, s1)
            store(out, place + 2 * TILE, s2)
            store(out, place + 3 * TILE, s3)
            store(out, place + 4 * TILE, s4)
            store(out, place + 5 * TILE, s5)

    return fold


fold_products = _six_rows(lambda value, centers, sums: fused(value, centers, sums))
_differences = _six_rows(lambda value, centers, sums: sums + abs(centers - value))
