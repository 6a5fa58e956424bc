"""Upper bounds on the mean distance among any k rows, from their distances to a few anchors.

An anchor may be any point, and g(x) is the summed distance from x to the anchors. A metric is of
negative type if zᵀDz ≤ 0 for every distance matrix D and every vector z that sums to 0. The bounds
are tight for such a metric, and looser for any other.
"""

import math

import numpy as np

from diversity_spark.algorithms.bounds.cover import ROUNDING, Cover
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import distance_matrix, distance_sums
from diversity_spark.compute.metrics.points import Points

# The number of anchors. More anchors can be balanced better, which tightens the bound, but each one
# costs a distance for every row of a scan.
ANCHORS = 96
# The anchors are chosen among this many points, whose whole distance matrix is computed.
_ANCHOR_CHOICES = 1024
# Those points are in turn chosen among this many, which are the farthest from the picks. A larger
# number gives more varied anchors, and takes longer.
_OUTER_POINTS = 8192
# How many times each anchor is chosen. More sweeps balance the anchors better, and take longer.
_SWEEPS = 3


def mean_bound(largest: float, anchors: Points, k: int) -> float:
    """An upper bound on the mean distance among any k rows.

    `largest` must be at least the sum of g over any k rows.

    For a metric of negative type, let z be 1 on each of the k rows and −k/len(anchors) on each
    anchor, and expand zᵀDz ≤ 0 (Cevallos, Eisenbrand and Zenklusen). For any other metric, the
    triangle inequality gives d(x, y) ≤ (g(x) + g(y)) / len(anchors).
    """
    if not anchors.metric.negative_type:
        return 2 * largest * (1 + ROUNDING) / (k * len(anchors))
    weight, among = k / len(anchors), float(distance_sums(anchors, anchors).sum()) / 2
    total = weight * largest * (1 + ROUNDING) - weight**2 * among * (1 - ROUNDING)
    return total / math.comb(k, 2)


def covered_mean_bound(cover: Cover, anchors: Points, k: int) -> float:
    """`mean_bound` from a cover alone, without a pass over the input.

    A row's g is at most the g of its cluster's center, plus the cluster's radius for each anchor.
    """
    sums = distance_sums(cover.centers, anchors) + len(anchors) * cover.radii
    order = np.argsort(-sums)
    counts = np.diff(np.minimum(np.cumsum(cover.sizes[order]), k), prepend=0)
    return mean_bound(float((sums[order] * counts).sum()), anchors, k)


def balanced_anchors(pool: Points, picks: Points) -> Points:
    """Anchors from `pool` for which the largest values of g are nearly equal.

    Such anchors make `mean_bound` tight. Each new anchor is the point with the largest g so far,
    and may repeat an earlier anchor. This is the method of Frank and Wolfe.
    """
    if len(pool) > _ANCHOR_CHOICES:
        outer = np.argsort(-distance_sums(pool, picks), kind="stable")[:_OUTER_POINTS]
        apart = farthest_first(pool.take(outer), _ANCHOR_CHOICES // 2).indices
        pool = pool.take(outer[np.union1d(apart, np.arange(_ANCHOR_CHOICES // 2))])
    distances, sums = distance_matrix(pool), np.zeros(len(pool))
    anchors = np.zeros(ANCHORS, np.int64)
    for turn in range(_SWEEPS * ANCHORS):
        # After the first sweep, each anchor in turn is replaced by the best point.
        slot = turn % ANCHORS
        sums -= distances[anchors[slot]] * (turn >= ANCHORS)
        anchors[slot] = np.argmax(sums)
        sums += distances[anchors[slot]]
    return pool.take(anchors)
