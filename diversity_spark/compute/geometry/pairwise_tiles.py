"""Many distances at once, each with the same bits as `distance` gives for a single pair.

A dense point is compared with a tile of other points, one in each SIMD lane. A sparse point is
compared with an inverted index of the other points.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from diversity_spark.compute.geometry.inverted_index import Postings, fill_shares, index
from diversity_spark.compute.kernels.buffers import aligned
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.simd import bits, first_bit, load, root, splat, store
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
    scratch = aligned((width + 1, _TILE)), aligned((PARTIAL_SUMS, _TILE))
    height, length = max(_TILE, _BAND_VALUES // width), max(8 * _TILE, _BAND_VALUES // width)
    for left in range(0, len(b), length):
        columns = _widened(b, slice(left, left + length))
        for top in range(0, len(a), height):
            rows = _widened(a, slice(top, top + height))
            _fill_dense(form, rows, columns, *scratch, out, top, left, add)


def _scales(points: Points) -> np.ndarray:
    """Every metric's points are passed as the cosine's are, so that one kernel is compiled."""
    return np.asarray(points.view.scales) if points.metric.form == COSINE else np.empty(0)


def _widened(points: Dense, band: slice) -> View:
    values = points.values[band].astype(np.float64, copy=False)
    return cast(View, DenseAngular(*frozen(values, _scales(points)[band])))


@noalloc_kernel
def _fill_dense(
    form: int,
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
    for base in range(0, count, _TILE):
        filled = min(_TILE, count - base)
        for lane in range(filled):
            for axis in range(width):
                tile[axis, lane] = b.values[base + lane, axis]
            tile[width, lane] = b.scales[base + lane] if form == COSINE else 0.0
        for i in range(len(a.values)):
            if form == COSINE:
                cosines = _sum(form, a.values, i, tile, parts)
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
                found = _sum(form, a.values, i, tile, parts)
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
def _sum(form: int, values: np.ndarray, i: int, tile: np.ndarray, parts: np.ndarray) -> Any:
    """The sum of a metric's terms over the axes, in the order in which `distance` adds them."""
    width = values.shape[1]
    step = 1 if width <= FEW_AXES and form != COSINE else PARTIAL_SUMS
    for part in range(step):
        sums = splat(0.0, _TILE)
        for axis in range(part, width, step):
            x, y = values[np.uint64(i), np.uint64(axis)], load(tile, axis * _TILE, _TILE)
            if form == COSINE:
                sums += y * x
            elif form == MANHATTAN:
                sums += abs(y - x)
            else:
                sums += (y - x) * (y - x)
        if step == 1:
            return sums
        store(parts, part * _TILE, sums)
    half = PARTIAL_SUMS * _TILE // 2
    while half >= _TILE:
        for at in range(0, half, _TILE):
            store(parts, at, load(parts, at, _TILE) + load(parts, at + half, _TILE))
        half //= 2
    return load(parts, 0, _TILE)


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
