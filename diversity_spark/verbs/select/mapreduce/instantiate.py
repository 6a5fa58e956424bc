"""Round 3 of the three-round algorithm: finding distinct rows for the picks (Lemma 7, Theorem 10).

Round 2 on a generalized core-set may pick one center several times. The paper's *instantiation*
replaces those copies by distinct input rows near the center. A row may stand for any picked center
that is within the radius, so this is a bipartite matching between rows and copies of centers.

Each partition keeps only the rows of one maximum matching, which are at most k. Dropping its other
rows loses nothing: the sets of rows that can be matched form a matroid, so the union of the
partitions' bases spans the whole input. The rows need not be in the partitions where round 1 saw
them.
"""

from collections import deque
from dataclasses import dataclass
from functools import reduce

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.common.errors import InputError
from diversity_spark.compute.block import Block, join
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.pairwise import pairwise
from diversity_spark.compute.labels import first_of_each
from diversity_spark.compute.metrics.points import Points
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import BLOCK_BYTES, Pass

# The most distances that are held at once, which take 16 MB.
_MATRIX_CELLS = 2**21
# In a `matched` array, which gives each point's center, this marks a point that has none.
_FREE = -1


@dataclass(frozen=True)
class DelegateRequest(Pass[Block]):
    """The pass that finds `counts[c]` distinct rows within `radius` of each `centers[c]`."""

    centers: Points
    counts: np.ndarray
    radius: float

    @classmethod
    def of(cls, coreset: CoreSet, clusters: np.ndarray) -> "DelegateRequest":
        """The request for a solution, given as the core-set's cluster of each pick."""
        chosen, counts = np.unique(clusters, return_counts=True)
        points = coreset.block.points.take(coreset.centers[chosen])
        # The margin covers rounding in the sums of radii and in the distances.
        return cls(points, counts, float(coreset.radii[chosen].max()) * (1 + 1e-8))

    def over_block(self, block: Block) -> Block:
        """The block's rows in a maximum matching, which prefers rows near their centers."""
        return block.take(match(block.points, self))

    def merge(self, findings: list[Block]) -> Block:
        return reduce(lambda held, more: self.over_block(join([held, more])), findings)

    def result_bytes(self, row_bytes: int) -> int:
        return int(self.counts.sum()) * row_bytes

    def block_bytes(self, memory: int) -> int:
        return BLOCK_BYTES


def instantiate(dataset: Dataset, coreset: CoreSet, clusters: np.ndarray) -> Block:
    """Find a distinct input row for each entry of `clusters`, within the radius of its center.

    This takes a pass, unless no cluster is picked twice: the centers themselves are then the rows.
    """
    request = DelegateRequest.of(coreset, clusters)
    if request.counts.max() == 1:
        return coreset.block.take(coreset.centers[clusters])
    rows = dataset.scan(request, "Finding delegates")
    if len(rows) < len(clusters):
        raise InputError(
            f"The input changed between passes: only {len(rows):,} of the {len(clusters):,} "
            "chosen rows are still there. Write it to files first."
        )
    return rows


def match(points: Points, request: DelegateRequest) -> np.ndarray:
    """The positions of the points in one maximum matching to the request, in rising order.

    Two greedy steps match what they can, and augmenting paths then make the matching maximum.
    """
    if not len(points):
        return np.empty(0, np.int64)
    owners, gaps = nearest(points, request.centers)
    near = np.flatnonzero(gaps <= request.radius)
    matched = _nearest_first(owners[near], gaps[near], request.counts)
    missing = request.counts - np.bincount(matched[matched != _FREE], minlength=len(request.counts))
    if missing.any() and (matched == _FREE).any():
        points = points.take(near)
        _take_free(points, request, matched, missing)
        stuck = np.zeros(len(missing), np.bool_)
        for center in np.repeat(np.arange(len(missing)), missing).tolist():
            if not stuck[center] and (matched == _FREE).any():
                _augment(points, request, matched, center, stuck)
    return near[matched != _FREE]


def _nearest_first(owners: np.ndarray, gaps: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Match each center to the closest of the points whose nearest center it is.

    Center c takes up to `counts[c]` points. Returns each point's center, or `_FREE`.
    """
    order = np.argsort(gaps, kind="stable")
    taken = order[first_of_each(owners[order], counts.copy())]
    matched = np.full(len(order), _FREE)
    matched[taken] = owners[taken]
    return matched


def _take_free(
    points: Points, request: DelegateRequest, matched: np.ndarray, missing: np.ndarray
) -> None:
    """Match each center that still lacks points to the nearest free points within the radius.

    `missing[c]` counts the points that center c lacks. `matched` and `missing` are updated in
    place.
    """
    unfilled, step = np.flatnonzero(missing), max(1, _MATRIX_CELLS // len(points))
    for centers in np.split(unfilled, range(step, len(unfilled), step)):
        matrix = pairwise(request.centers.take(centers), points)
        for center, gaps in zip(centers, matrix, strict=True):
            reach = gaps <= request.radius
            free = np.flatnonzero(reach & (matched == _FREE))
            taken = free[np.argsort(gaps[free], kind="stable")[: missing[center]]]
            matched[taken] = center
            # If the center already has every point within its reach, no augmenting path can help
            # it.
            can_exchange = (reach & (matched != center)).any()
            missing[center] = missing[center] - len(taken) if can_exchange else 0


def _augment(
    points: Points, request: DelegateRequest, matched: np.ndarray, root: int, stuck: np.ndarray
) -> None:
    """Match one more point to the center `root`, by a breadth-first search for an augmenting path.

    Along the path each center takes a point from the next, and the last takes a free point. If
    there is no path, every center that the search reached is marked as `stuck`, and later searches
    skip it.
    """
    came_from: dict[int, tuple[int, int]] = {root: (root, _FREE)}
    waiting = deque([root])
    while waiting:
        center = waiting.popleft()
        gaps = pairwise(request.centers.take(np.array([center])), points)[0]
        reach = np.flatnonzero(gaps <= request.radius)
        if len(free := reach[matched[reach] == _FREE]):
            point = int(free[np.argmin(gaps[free])])
            while point != _FREE:
                matched[point] = center
                center, point = came_from[center]
            return
        others, firsts = np.unique(matched[reach], return_index=True)
        for other, point in zip(others.tolist(), reach[firsts].tolist(), strict=True):
            if other not in came_from and not stuck[other]:
                came_from[other] = (center, point)
                waiting.append(other)
    stuck[list(came_from)] = True
