"""Faster searches over a block, which measure only a subsample of its points against all centers.

Each other point has a stand-in, a nearby point of the subsample. A point may therefore get a center
that is not quite its nearest. But every distance that is returned is exact, so the upper bounds
that are built from these results remain true.
"""

import numpy as np

from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import (
    MOST_RANKED_CENTERS,
    in_few_dimensions,
    two_nearest,
)
from diversity_spark.compute.geometry.pairwise import distance_sums, measure_to
from diversity_spark.compute.geometry.sum_bounds import may_sum_above
from diversity_spark.compute.kernels.hashing import fibonacci_hash
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.minkowski import Euclidean
from diversity_spark.compute.metrics.points import Dense, Points, to_common_layout

# Room for rounding, where a point is ruled out by a bound on its sum.
_SLACK = 1e-6
# The mean number of points in a cell. Fuller cells leave fewer points to measure, but a point's
# stand-in is then farther from it.
_POINTS_PER_CELL = 8
# With a coarser grid than this, a stand-in would too often have another nearest center.
_FEWEST_CELLS_PER_CENTER = 32
# The table of cells takes 1 MB. A larger one would forget fewer cells, but leave the cache.
_SLOT_BITS = 17


def grid_subsample(points: Points, centers: Points) -> tuple[np.ndarray, np.ndarray] | None:
    """The positions of a subsample, and for each point the index of its stand-in in that subsample.

    A point stands in for the later points in its cell of a grid. The grid is much finer than the
    spacing of the `centers`, so only crowded regions lose points. The result is None if the points
    have too many dimensions, or if their number or that of the centers does not suit a grid.
    """
    n, cells = len(points), len(points) / _POINTS_PER_CELL / len(centers)
    if not in_few_dimensions(centers) or not in_few_dimensions(points):
        return None
    if cells < _FEWEST_CELLS_PER_CENTER or not 1 < len(centers) <= MOST_RANKED_CENTERS:
        return None
    spacing = np.median(
        farthest_first(Dense(Euclidean(), centers.values), len(centers)).distances[1:]
    )
    if not spacing > 1e-100:
        return None
    dimensions = 2 if centers.metric.takes_places else centers.values.shape[1]
    origin, scale = centers.values[0].astype(np.float64), cells ** (1 / dimensions) / spacing
    kept, stand_ins, slots = np.empty(n, np.int64), np.empty(n, np.int32), 2**_SLOT_BITS
    count = _subsample(
        points.view, origin, scale, np.full((slots, 2), -1, np.int32), kept, stand_ins
    )
    return kept[:count], stand_ins


@noalloc_kernel
def _subsample(
    points: View,
    origin: np.ndarray,
    scale: float,
    slots: np.ndarray,
    kept: np.ndarray,
    stand_ins: np.ndarray,
) -> int:
    """A slot holds a cell's hash and its stand-in, until another cell takes the slot."""
    count = 0
    for i in range(len(kept)):
        code = np.uint64(1)
        for axis in range(len(origin)):
            step = min(max((points.values[i, axis] - origin[axis]) * scale + 2.0**40, 0.0), 2.0**41)
            code = fibonacci_hash(code + np.uint64(np.int64(step)))
        slot = code >> np.uint64(64 - _SLOT_BITS)
        check = np.int32((code >> np.uint64(8)) & np.uint64(2**31 - 1))
        # Written whether or not the cell is new, which is quicker than a branch.
        new, kept[count] = slots[slot, 0] != check, i
        stand_ins[i] = slots[slot, 1] = count if new else slots[slot, 1]
        slots[slot, 0] = check
        count += new
    return count


def approximate_clusters(points: Points, centers: Points) -> tuple[np.ndarray, np.ndarray]:
    """For each point a nearby center, and the exact distance to that center.

    The center is the nearest one for every point that could have the largest distance of all.
    """
    if (found := grid_subsample(points, centers)) is None:
        return two_nearest(points, centers)[:2]
    points, centers = to_common_layout(points, centers)
    owners, reached, _ = two_nearest(points.take(found[0]), centers)
    owners, gaps = owners[found[1]], np.empty(len(points))
    measure_to(points.view, centers.view, owners, gaps)
    far = np.flatnonzero(gaps > reached.max())
    if len(far):
        owners[far], gaps[far], _ = two_nearest(points.take(far), centers)
    return owners, gaps


def top_sums(
    points: Points, anchors: Points, k: int, floor: float, subsample: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of some points, and their summed distances to `anchors`.

    The result includes every point whose sum is above `floor`. With `subsample`, it need only
    include the k largest of those sums, and stand-ins take the place of the rest. That is safe
    because a point's sum exceeds its stand-in's by at most their distance times the number of
    anchors.
    """
    rows = may_sum_above(points, anchors, floor)
    points = points if len(rows) == len(points) else points.take(rows)
    if not subsample or (found := grid_subsample(points, anchors)) is None or len(found[0]) < k:
        return rows, distance_sums(points, anchors)
    kept, stand_ins = found
    sample, gaps = points.take(kept), np.empty(len(points))
    sums = distance_sums(sample, anchors)
    measure_to(points.view, sample.view, stand_ins.astype(np.int64), gaps)
    least = max(floor, np.partition(sums, -k)[-k]) * (1 - _SLACK)
    doubtful = sums[stand_ins] + len(anchors) * gaps > least
    doubtful[kept] = False
    others = np.flatnonzero(doubtful)
    return rows[np.append(kept, others)], np.append(
        sums, distance_sums(points.take(others), anchors)
    )
