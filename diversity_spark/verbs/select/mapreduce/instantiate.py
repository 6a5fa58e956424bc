"""The third round: distinct real rows for centers with multiplicities (Lemma 7, Theorem 10).

A row can stand for any center within the radius, so this is a bipartite matching. Each partition
keeps the rows of one maximum matching, at most k. Those rows lose nothing: the sets of rows that
can be matched form a matroid, so the union of bases spans the whole input. No row has to be in the
partition where the first round saw it.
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

# The distances held at once: 16 MB.
_MATRIX_CELLS = 2**21
_FREE = -1


@dataclass(frozen=True)
class DelegateRequest(Pass[Block]):
    """`counts[c]` distinct rows are wanted within `radius` of `centers[c]`."""

    centers: Points
    counts: np.ndarray
    radius: float

    @classmethod
    def of(cls, coreset: CoreSet, clusters: np.ndarray) -> "DelegateRequest":
        """For a solution that names each of the core-set's `clusters` as often as it takes it."""
        chosen, counts = np.unique(clusters, return_counts=True)
        points = coreset.block.points.take(coreset.centers[chosen])
        # The margin covers rounding in the sums of radii and in the distances.
        return cls(points, counts, float(coreset.radii[chosen].max()) * (1 + 1e-8))

    def look(self, block: Block) -> Block:
        """As many of the wanted rows as the block can give, near ones first."""
        return block.take(match(block.points, self))

    def merge(self, findings: list[Block]) -> Block:
        return reduce(lambda held, more: self.look(join([held, more])), findings)

    def result_bytes(self, row_bytes: int) -> int:
        return int(self.counts.sum()) * row_bytes

    def block_bytes(self, memory: int) -> int:
        return BLOCK_BYTES


def instantiate(dataset: Dataset, coreset: CoreSet, clusters: np.ndarray) -> Block:
    """One distinct input row for each entry of `clusters`, within the radius of its center."""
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
    """The positions of the points in one maximum matching to the request, in rising order."""
    if not len(points):
        return np.empty(0, np.int64)
    owners, gaps = nearest(points, request.centers)
    near = np.flatnonzero(gaps <= request.radius)
    serves = _nearest_first(owners[near], gaps[near], request.counts)
    short = request.counts - np.bincount(serves[serves != _FREE], minlength=len(request.counts))
    if short.any() and (serves == _FREE).any():
        points = points.take(near)
        _take_free(points, request, serves, short)
        stuck = np.zeros(len(short), np.bool_)
        for center in np.repeat(np.arange(len(short)), short).tolist():
            if not stuck[center] and (serves == _FREE).any():
                _augment(points, request, serves, center, stuck)
    return near[serves != _FREE]


def _nearest_first(owners: np.ndarray, gaps: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give each center the nearest of the points that have it as their nearest center."""
    order = np.argsort(gaps, kind="stable")
    taken = order[first_of_each(owners[order], counts.copy())]
    serves = np.full(len(order), _FREE)
    serves[taken] = owners[taken]
    return serves


def _take_free(
    points: Points, request: DelegateRequest, serves: np.ndarray, short: np.ndarray
) -> None:
    """Give the centers that are `short` their nearest free points."""
    needy, step = np.flatnonzero(short), max(1, _MATRIX_CELLS // len(points))
    for centers in np.split(needy, range(step, len(needy), step)):
        matrix = pairwise(request.centers.take(centers), points)
        for center, gaps in zip(centers, matrix, strict=True):
            reach = gaps <= request.radius
            free = np.flatnonzero(reach & (serves == _FREE))
            taken = free[np.argsort(gaps[free], kind="stable")[: short[center]]]
            serves[taken] = center
            # With no point of another center in reach, no exchange can help it either.
            hopeful = (reach & (serves != center)).any()
            short[center] = short[center] - len(taken) if hopeful else 0


def _augment(
    points: Points, request: DelegateRequest, serves: np.ndarray, root: int, stuck: np.ndarray
) -> None:
    """Find `root` one more point along a chain of exchanges, or mark all it reaches as `stuck`."""
    came_from: dict[int, tuple[int, int]] = {root: (root, _FREE)}
    waiting = deque([root])
    while waiting:
        center = waiting.popleft()
        gaps = pairwise(request.centers.take(np.array([center])), points)[0]
        reach = np.flatnonzero(gaps <= request.radius)
        if len(free := reach[serves[reach] == _FREE]):
            point = int(free[np.argmin(gaps[free])])
            while point != _FREE:
                serves[point] = center
                center, point = came_from[center]
            return
        others, firsts = np.unique(serves[reach], return_index=True)
        for other, point in zip(others.tolist(), reach[firsts].tolist(), strict=True):
            if other not in came_from and not stuck[other]:
                came_from[other] = (center, point)
                waiting.append(other)
    stuck[list(came_from)] = True
