"""Minimum spanning trees, by Prim's algorithm."""

from typing import NamedTuple

import numpy as np

from diversity_spark.compute.geometry.pairwise import between
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.metric import View


class SpanningTree(NamedTuple):
    """A tree whose root is `members[0]`, with every member listed after its parent.

    For i ≥ 1, `members[i]` has a link of length `lengths[i]` to `members[parents[i]]`.
    """

    members: np.ndarray
    parents: np.ndarray
    lengths: np.ndarray


def spanning_tree(
    distances: np.ndarray | View, members: np.ndarray, penalties: np.ndarray
) -> SpanningTree:
    """The minimum spanning tree of `members`.

    A link costs the distance between its two ends plus the `penalties` of both ends.
    """
    n = len(members)
    tree = SpanningTree(members.copy(), np.zeros(n, np.int64), np.full(n, np.inf))
    tree.lengths[0] = 0.0
    _prim(distances, penalties, *tree)
    return tree


@noalloc_kernel
def _prim(
    distances: np.ndarray | View,
    penalties: np.ndarray,
    members: np.ndarray,
    parents: np.ndarray,
    lengths: np.ndarray,
) -> None:
    for size in range(1, len(members)):
        newest, best = members[size - 1], size
        for i in range(size, len(members)):
            other = members[i]
            length = between(distances, newest, other) + penalties[newest] + penalties[other]
            if length < lengths[i]:
                parents[i], lengths[i] = size - 1, length
            if lengths[i] < lengths[best]:
                best = i
        members[size], members[best] = members[best], members[size]
        parents[size], parents[best] = parents[best], parents[size]
        lengths[size], lengths[best] = lengths[best], lengths[size]
