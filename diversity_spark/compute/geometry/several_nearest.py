"""Each point's several nearest centers, found exactly, for a band of points at a time.

If Euclidean distance ranks pairs as the metric does, then a float32 matrix product with a bounded
error rules out most centers. The other centers are measured exactly, so the result does not depend
on the BLAS library or on its rounding.
"""

from collections.abc import Iterator
from typing import TypeGuard

import numpy as np

from diversity_spark.compute.geometry import box_tree, pairwise_tiles
from diversity_spark.compute.geometry.pairwise import (
    BAND_ENTRIES,
    bulk_cost,
    distance_bands,
    measure_to,
    pairwise,
)
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import COSINE, View
from diversity_spark.compute.metrics.points import Dense, Points, Sparse, to_common_layout

# A k-d tree finds one center in the time that a matrix product compares a point with this many.
_CENTERS_PER_FIND = 100
# A matrix product of fewer rows than this spends most of its time waiting for memory.
_FEWEST_ROWS = 256

Bands = Iterator[tuple[slice, np.ndarray]]


def several_nearest(points: Points, centers: Points, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each point's `count` nearest centers, and their distances.

    Both arrays have shape (len(points), min(count, len(centers))), in no order within a row.
    """
    points, centers = to_common_layout(points, centers)
    if count >= len(centers):
        everyone = np.arange(len(centers), dtype=np.int32)
        return np.tile(everyone, (len(points), 1)), pairwise(points, centers)
    if box_tree.suits(points) and min(len(points), len(centers) // count) > _CENTERS_PER_FIND:
        return _by_kd_tree(points, centers, count)
    found, gaps = np.empty((len(points), count), np.int32), np.empty((len(points), count))
    if _is_dense_euclidean_like(points) and _is_dense_euclidean_like(centers):
        bands = _screened(points, centers, count)
    else:
        bands = _measured(points, centers, count)
    for band, possible in bands:
        _keep_nearest(points.view, band.start, centers.view, possible, found[band], gaps[band])
    return found, gaps


def pair_cost(points: Points) -> float:
    """The work of `several_nearest` for one point and one center, roughly in nanoseconds."""
    if _is_dense_euclidean_like(points):
        return 3 + points.values.shape[1] / 50
    indexed = isinstance(points, Sparse) and pairwise_tiles.suits(points)
    return 3 + bulk_cost(points) / (16 if indexed else 1)


def _is_dense_euclidean_like(points: Points) -> TypeGuard[Dense]:
    return isinstance(points, Dense) and (points.metric.norm == 2 or points.metric.form == COSINE)


def _by_kd_tree(points: Points, centers: Points, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    index = KDTree(centers.view.values)
    found = index.query(points.view.values, count, p=points.metric.norm)[1].reshape(-1, count)
    # The tree gives a position past the end where a distance overflows.
    columns = np.ascontiguousarray(np.minimum(found.T, len(centers) - 1))
    gaps = np.empty(columns.shape)
    for owners, column in zip(columns, gaps, strict=True):
        measure_to(points.view, centers.view, owners, column)
    return columns.T.astype(np.int32, order="C"), np.ascontiguousarray(gaps.T)


def _measured(points: Points, centers: Points, count: int) -> Bands:
    """For each band of points, the mask of the centers that may be among their nearest."""
    for band, distances in distance_bands(points, centers):
        last = np.partition(distances, count - 1)[:, count - 1, None]
        # Most sets may tie, by sharing nothing with a point.
        ties = distances == last
        yield band, (distances < last) | (ties & (ties.cumsum(axis=1, dtype=np.int32) <= count))


def _screened(points: Dense, centers: Dense, count: int) -> Bands:
    """Like `_measured`, but from float32 keys.

    A key is a lower bound on a pair's squared distance, less the point's squared length.
    """
    placed = _coordinates(centers, slice(None))
    origin = np.median(placed[:: len(placed) // 256 + 1], axis=0)
    placed -= origin
    scale = 1 / max(float(placed.max()), -float(placed.min()), 1e-140)
    placed *= scale
    # Twice the worst rounding of a float32 sum, as a share of the two squared lengths.
    error = min((placed.shape[1] + 16) * 2.0**-22, 0.2)
    least_error = 1e-30 + (0.0 if points.metric.norm else 1e-22 * scale * scale)
    table = np.empty((len(placed), placed.shape[1] + 1), np.float32)
    table[:, :-1], table[:, -1] = placed, (1 - error) * np.einsum("ij,ij->i", placed, placed)
    del placed
    height = max(_FEWEST_ROWS, BAND_ENTRIES // len(centers))
    for start in range(0, len(points), height):
        band = slice(start, start + height)
        with np.errstate(all="ignore"):
            moved = (_coordinates(points, band) - origin) * scale
            sizes = np.einsum("ij,ij->i", moved, moved)
            keys = np.column_stack([-2 * moved, np.ones(len(moved))]).astype(np.float32) @ table.T
            last = np.partition(keys, count - 1)[:, count - 1] + sizes
            # A center's squared length is at most twice the point's and twice the squared distance.
            limits = (last + 6 * error * sizes + least_error) / (1 - 4 * error) - sizes
            # A point so far out that float32 overflows rules nothing out.
            limits = np.where(sizes < 1e30, limits, np.inf).astype(np.float32)
            yield band, ~(keys > np.nextafter(limits, np.inf)[:, None])


def _coordinates(points: Dense, band: slice) -> np.ndarray:
    values = points.values[band].astype(np.float64)
    if points.metric.form == COSINE:
        values *= points.view.scales[band, None]
    return values


@noalloc_kernel
def _keep_nearest(
    points: View,
    first: int,
    centers: View,
    possible: np.ndarray,
    found: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """Measure the `possible` centers and keep the nearest. Ties go to the first center."""
    count = found.shape[1]
    for i in range(len(found)):
        held, worst = 0, -1
        for j in range(possible.shape[1]):
            if not possible[i, j]:
                continue
            gap = distance(points, first + i, centers, j)
            if held < count:
                found[i, held], gaps[i, held] = j, gap
                held += 1
                continue
            if worst < 0:
                worst = 0
                for at in range(count):
                    if (gaps[i, at], found[i, at]) > (gaps[i, worst], found[i, worst]):
                        worst = at
            if gap < gaps[i, worst]:
                found[i, worst], gaps[i, worst], worst = j, gap, -1
