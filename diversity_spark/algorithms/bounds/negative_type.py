"""Upper bounds on the mean distance among any k rows, from their distances to some anchors.

They are tight for a metric of negative type, and looser for any other.
"""

import math

import numpy as np

from diversity_spark.algorithms.bounds.cover import ROUNDING, Cover
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import distance_matrix, distance_sums
from diversity_spark.compute.metrics.points import Points

ANCHORS = 96  # More balance better, for a tighter bound. Each costs a distance a row in a scan.
_ANCHOR_CHOICES = 1024  # The points that they are chosen from, whose matrix costs the square.
_OUTER_POINTS = 8192  # The outlying points that those come from: more variety against time.
_SWEEPS = 3  # Over the anchors: a better balance against time.


def mean_bound(largest: float, anchors: Points, k: int) -> float:
    """A bound on the mean distance among any k rows, from `anchors`, which may be any points.

    With g(x) the summed distance from x to the anchors, `largest` is at least the sum of g over any
    k rows. Negative type means that zᵀDz ≤ 0 whenever z sums to 0. Take z as 1 on the k rows less
    k/len(anchors) on the anchors, and expand (Cevallos, Eisenbrand and Zenklusen). Without it, the
    triangle inequality gives d(x, y) ≤ (g(x) + g(y)) / len(anchors).
    """
    if not anchors.metric.negative_type:
        return 2 * largest * (1 + ROUNDING) / (k * len(anchors))
    weight, among = k / len(anchors), float(distance_sums(anchors, anchors).sum()) / 2
    total = weight * largest * (1 + ROUNDING) - weight**2 * among * (1 - ROUNDING)
    return total / math.comb(k, 2)


def covered_mean_bound(cover: Cover, anchors: Points, k: int) -> float:
    """`mean_bound` with no scan: a row's g is at most its center's, plus a radius an anchor."""
    sums = distance_sums(cover.centers, anchors) + len(anchors) * cover.radii
    order = np.argsort(-sums)
    counts = np.diff(np.minimum(np.cumsum(cover.sizes[order]), k), prepend=0)
    return mean_bound(float((sums[order] * counts).sum()), anchors, k)


def balanced_anchors(pool: Points, picks: Points) -> Points:
    """Anchors around which g is nearly level at its top, which makes `mean_bound` tight.

    Each is the point with the largest g so far, repeats allowed: the method of Frank and Wolfe.
    """
    if len(pool) > _ANCHOR_CHOICES:
        outer = np.argsort(-distance_sums(pool, picks), kind="stable")[:_OUTER_POINTS]
        apart = farthest_first(pool.take(outer), _ANCHOR_CHOICES // 2).indices
        pool = pool.take(outer[np.union1d(apart, np.arange(_ANCHOR_CHOICES // 2))])
    distances, sums = distance_matrix(pool), np.zeros(len(pool))
    anchors = np.zeros(ANCHORS, np.int64)
    for turn in range(_SWEEPS * ANCHORS):
        # After the first sweep, each anchor in turn gives way to the best point.
        slot = turn % ANCHORS
        sums -= distances[anchors[slot]] * (turn >= ANCHORS)
        anchors[slot] = np.argmax(sums)
        sums += distances[anchors[slot]]
    return pool.take(anchors)
