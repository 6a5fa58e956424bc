"""A heuristic for the k-center problem: a few points that cover the rest within a small radius."""

import numpy as np

from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.pairwise import (
    MATRIX_POINTS,
    between,
    bulk_cost,
    distance_lookup,
)
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Points

# The most rounds of moving the centers, and the most work for those rounds. More rounds give a
# smaller radius, and take longer.
_MOST_ROUNDS, _WORK = 20, 1e8
# With more than this many points for each center, only a sample is clustered. A larger sample
# locates the clusters' middles better, and takes longer.
_POINTS_PER_CENTER = 64
# The sample also holds outlying points, which set the radius: at least this many in all, and this
# many for each center. More of them make the sample's radius closer to the true one.
_RIM_POINTS, _RIM_PER_CENTER = 1024, 4


def k_center(points: Points, count: int) -> Points:
    """At most `count` of the points, chosen so that every point is close to one of them.

    Farthest-first gives the first centers, but puts them at the edge of the data. So each round
    assigns the points to their nearest centers, and moves each center to the middle of its cluster.
    """
    size = max(MATRIX_POINTS, _POINTS_PER_CENTER * count)
    if len(points) > size:
        even = np.linspace(0, len(points) - 1, size // 2).astype(np.int64)
        rim = farthest_first(points, max(_RIM_PER_CENTER * count, _RIM_POINTS)).indices
        points = points.take(np.union1d(even, rim))
    best = centers = farthest_first(points, count).indices
    least, distances = np.inf, distance_lookup(points)
    rounds = min(_MOST_ROUNDS, int(_WORK / (len(points) * count * bulk_cost(points))) + 2)
    for _ in range(rounds):
        owners, gaps = nearest(points, points.take(centers))
        if gaps.max() < least:
            best, least = centers.copy(), gaps.max()
        members = np.lexsort((-gaps, owners))
        starts = np.searchsorted(owners[members], np.arange(len(centers) + 1))
        centers = centers.copy()
        _move_to_middles(distances, members, starts, centers)
    return points.take(best)


@noalloc_kernel
def _move_to_middles(
    distances: np.ndarray | View, members: np.ndarray, starts: np.ndarray, centers: np.ndarray
) -> None:
    """Make each cluster's center the member whose farthest fellow member is nearest.

    A cluster's `members` are ordered outermost first, so that a poor center is rejected early.
    """
    for cluster in range(len(centers)):
        least = np.inf
        for at in range(starts[cluster + 1] - 1, starts[cluster] - 1, -1):
            radius = 0.0
            for other in range(starts[cluster], starts[cluster + 1]):
                radius = max(radius, between(distances, members[at], members[other]))
                if radius >= least:
                    break
            if radius < least:
                centers[cluster], least = members[at], radius
