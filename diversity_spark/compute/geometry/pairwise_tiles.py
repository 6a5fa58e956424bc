"""Many distances at once, each with the same bits as `distance` gives for a single pair.

A dense point is compared with a tile of other points, one in each SIMD lane. A sparse point is
compared with an inverted index of the other points.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from diversity_spark.compute.geometry.inverted_index import Postings, fill_shares, index
from diversity_spark.compute.geometry.products import source_of
from diversity_spark.compute.kernels.buffers import aligned
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.simd import (
    bits,
    first_bit,
    fused,
    load,
    prefetch,
    root,
    splat,
    store,
    unsigned,
)
from diversity_spark.compute.kernels.threads import bands, spread
from diversity_spark.compute.metrics.angle import angle, angle_from_chords
from diversity_spark.compute.metrics.cosine import (
    NEARLY_PARALLEL,
    DenseAngular,
    SparseAngular,
    sparse_angle,
)
from diversity_spark.compute.metrics.distance import distance, divisor
from diversity_spark.compute.metrics.haversine import EARTH_RADIUS_KM
from diversity_spark.compute.metrics.metric import (
    COSINE,
    EUCLIDEAN,
    HAVERSINE,
    MANHATTAN,
    OVERLAP,
    View,
    frozen,
)
from diversity_spark.compute.metrics.overlap import quotient, unshared
from diversity_spark.compute.metrics.points import Dense, Points, Sparse
from diversity_spark.compute.metrics.row_pairs import FEW_AXES, PARTIAL_SUMS

# The points that one row is compared with at a time: enough to fill the SIMD units, and few enough
# to stay in registers.
_TILE = 32
# Wide rows are compared four at a time with this many points of a tile, so that each load serves
# them all. More sums than that would not fit AVX2's registers.
_ROWS, _LANES = 4, 8
# The form of the cosine on float32 values. Their products are exact in float64, so fusing a product
# with its sum changes no bit.
_EXACT_PRODUCTS = -1
# Coordinates widened to float64 at a time: more take fewer calls, but leave the processor's cache.
_BAND_VALUES = 2**16


def suits(points: Points) -> bool:
    """Whether `fill` can handle these points."""
    sparse = isinstance(points, Sparse) and points.metric.form in _SPARSE_KERNELS
    return sparse or isinstance(points, Dense)


def fill(a: Points, b: Points, out: np.ndarray, add: bool) -> None:
    """Set `out[i, j]` to the distance from a[i] to b[j].

    If `add`, then add the sum of those distances over all i to `out[0, j]` instead.
    """
    form = a.metric.form
    if isinstance(a, Sparse) and isinstance(b, Sparse):
        walked, indexed = (b, a) if add else (a, b)
        kernel = _SPARSE_KERNELS[form]
        kernel(walked.view, indexed.view, index(indexed), np.empty(len(indexed)), out, add)
        return
    assert isinstance(a, Dense)
    assert isinstance(b, Dense)
    width = a.values.shape[1]
    is_single = a.values.dtype == b.values.dtype == np.float32
    height, length = max(_TILE, _BAND_VALUES // width), max(8 * _TILE, _BAND_VALUES // width)

    def fill_columns(band: slice) -> None:
        scratch = aligned(((width + 1) * _TILE,)), aligned((_ROWS * PARTIAL_SUMS, _TILE))
        columns = _widened(b, band)
        for top in range(0, len(a), height):
            rows = _widened(a, slice(top, top + height))
            _fill_dense(form, is_single, rows, columns, *scratch, out, top, band.start, add)

    spread(fill_columns, bands(len(b), length))


def _widened(points: Dense, band: slice) -> View:
    """Every metric's points are passed as the cosine's are, so that one kernel is compiled."""
    values, scales = source_of(points)
    widened = values[band].astype(np.float64, copy=False)
    return cast(View, DenseAngular(*frozen(widened, scales[band])))


@noalloc_kernel
def _fill_dense(
    form: int,
    is_single: bool,
    a: View,
    b: View,
    tile: np.ndarray,
    parts: np.ndarray,
    out: np.ndarray,
    top: int,
    left: int,
    add: bool,
) -> None:
    count, width = b.values.shape
    # The tile has the axes in the order in which they are summed, so that it is read straight on.
    # For wide rows it also has the points in groups of `_LANES`.
    step = 1 if width <= FEW_AXES and form != COSINE else PARTIAL_SUMS
    apart = _TILE if step == 1 else _LANES
    for base in range(0, count, _TILE):
        filled = min(_TILE, count - base)
        for lane in range(filled):
            line, first = 0, lane if step == 1 else lane // _LANES * _LANES * width + lane % _LANES
            for part in range(step):
                for axis in range(part, width, step):
                    tile[first + line * apart] = b.values[base + lane, axis]
                    line += 1
            tile[width * _TILE + lane] = b.scales[base + lane] if form == COSINE else 0.0
        for i in range(len(a.values)):
            if step > 1 and i % _ROWS == 0:
                # With a constant for the form, the innermost loop does not test it.
                if form == COSINE and is_single:
                    _fill_parts(_EXACT_PRODUCTS, a.values, i, tile, parts)
                elif form == COSINE:
                    _fill_parts(COSINE, a.values, i, tile, parts)
                elif form == EUCLIDEAN:
                    _fill_parts(EUCLIDEAN, a.values, i, tile, parts)
                else:
                    _fill_parts(MANHATTAN, a.values, i, tile, parts)
            if form == COSINE:
                cosines = _add_parts(parts, i % _ROWS)
                cosines = cosines * (load(tile, width * _TILE, _TILE) * a.scales[i])
                found = angle(cosines, 0.5 - 0.5 * abs(cosines))
                close = bits(abs(cosines) > NEARLY_PARALLEL) & ((1 << filled) - 1)
                if close:
                    store(parts, 0, found)
                    while close:
                        parts[0, first_bit(close)] = distance(a, i, b, base + first_bit(close))
                        close &= close - 1
                    found = load(parts, 0, _TILE)
            elif form == HAVERSINE:
                found = _great_circle(a.values, i, tile)
            else:
                found = _add_parts(parts, i % _ROWS) if step > 1 else _sum(form, a.values, i, tile)
                found = root(found) if form == EUCLIDEAN else found
            at = (0 if add else top + i) * out.shape[1] + left + base
            if filled == _TILE:
                store(out, at, load(out, at, _TILE) + found if add else found)
                continue
            store(parts, 0, found)
            row = out[0 if add else top + i]
            for lane in range(filled):
                row[left + base + lane] = parts[0, lane] + (row[left + base + lane] if add else 0.0)


@inline_kernel
def _add_term(form: int, sums: Any, x: float, y: Any) -> Any:
    if form == _EXACT_PRODUCTS:
        return fused(y, x, sums)
    if form == COSINE:
        return sums + y * x
    return sums + (abs(y - x) if form == MANHATTAN else (y - x) * (y - x))


@inline_kernel
def _sum(form: int, values: np.ndarray, i: int, tile: np.ndarray) -> Any:
    """The sum of a metric's terms over a few axes, in their order."""
    sums = splat(0.0, _TILE)
    for axis in range(values.shape[1]):
        sums = _add_term(
            form, sums, values[unsigned(i), unsigned(axis)], load(tile, axis * _TILE, _TILE)
        )
    return sums


@inline_kernel
def _fill_parts(form: int, values: np.ndarray, i: int, tile: np.ndarray, parts: np.ndarray) -> None:
    """Fill `parts` with the partial sums that `distance` forms, for four rows from `i` on."""
    last, apart = len(values) - 1, PARTIAL_SUMS * _TILE
    first, second = values[i], values[min(i + 1, last)]
    third, fourth = values[min(i + 2, last)], values[min(i + 3, last)]
    ahead = (i + _ROWS) * len(first)
    for lane in range(0, _TILE, _LANES):
        at = lane * len(first)
        for part in range(PARTIAL_SUMS):
            a = b = c = d = splat(0.0, _LANES)
            for axis in range(unsigned(part), unsigned(len(first)), unsigned(PARTIAL_SUMS)):
                y = load(tile, at, _LANES)
                # The next rows are fetched meanwhile, since their values are not read in order.
                prefetch(values, ahead)
                at, ahead = at + _LANES, ahead + 1
                a, b = _add_term(form, a, first[axis], y), _add_term(form, b, second[axis], y)
                c, d = _add_term(form, c, third[axis], y), _add_term(form, d, fourth[axis], y)
            store(parts, part * _TILE + lane, a)
            store(parts, part * _TILE + lane + apart, b)
            store(parts, part * _TILE + lane + 2 * apart, c)
            store(parts, part * _TILE + lane + 3 * apart, d)


@inline_kernel
def _add_parts(parts: np.ndarray, row: int) -> Any:
    """The total of one row's partial sums, in the order in which `distance` adds them."""
    start, half = row * PARTIAL_SUMS * _TILE, PARTIAL_SUMS * _TILE // 2
    while half >= _TILE:
        for at in range(start, start + half, _TILE):
            store(parts, at, load(parts, at, _TILE) + load(parts, at + half, _TILE))
        half //= 2
    return load(parts, start, _TILE)


@inline_kernel
def _great_circle(values: np.ndarray, i: int, tile: np.ndarray) -> Any:
    apart = together = splat(0.0, _TILE)
    for axis in range(3):
        x, y = values[i, axis], load(tile, axis * _TILE, _TILE)
        apart += (y - x) * (y - x)
        together += (y + x) * (y + x)
    return EARTH_RADIUS_KM * angle_from_chords(apart, together)


def _sparse_kernel(form: int, from_share: Callable[..., float]) -> Callable[..., None]:
    """The kernel that fills in sparse distances under a metric of this `form`.

    `from_share(a, i, b, j, share)` turns a result of `fill_shares` into the pair's distance. Both
    arguments are constants to the compiler, so the loops do not test the form.
    """

    @noalloc_kernel
    def fill_sparse(
        a: View, b: View, postings: Postings, row: np.ndarray, out: np.ndarray, add: bool
    ) -> None:
        """`postings` is the index of `b`, and `row` is scratch with an entry for each of `b`."""
        for i in range(len(a.offsets) - 1):
            fill_shares(form, a, i, postings, 0, row)
            for j in range(len(row)):
                row[j] = from_share(a, i, b, j, row[j])
            for j in range(len(row)):
                if add:
                    out[0, i] += row[j]
                else:
                    out[i, j] = row[j]

    return fill_sparse


@inline_kernel
def _angle_from_product(a: SparseAngular, i: int, b: SparseAngular, j: int, dot: float) -> float:
    return sparse_angle(a, i, b, j, dot) if dot else np.pi / 2


@inline_kernel
def _overlap_from_shared(a: View, i: int, b: View, j: int, shared: float) -> float:
    apart = unshared(a.sizes[i], b.sizes[j], shared)
    return quotient(apart, divisor(a, apart, shared))


_SPARSE_KERNELS = {
    COSINE: _sparse_kernel(COSINE, _angle_from_product),
    OVERLAP: _sparse_kernel(OVERLAP, _overlap_from_shared),
}
