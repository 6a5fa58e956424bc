"""The distances among SMM's centers, which its merge step needs.

They are either computed on demand or read from a table. Both classes have the same two methods.
"""

from dataclasses import dataclass

import numpy as np

from diversity_spark.compute.geometry import pairwise_tiles
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.points import Points, Sparse

# The merge step of a core-set of 2,048 still gets a table, which takes 34 MB.
_MOST_TABULATED = 2050


@dataclass(frozen=True)
class OnDemandDistances:
    """Computes distances when they are needed. Arguments and results are positions in `points`."""

    points: Points

    def nearest(self, some: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of `some`, the index in `among` of its nearest point, and their distance."""
        return nearest(self.points.take(some), self.points.take(among))

    def farthest_first(self, first: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`count` positions: those in `first`, and then the others in farthest-first order.

        Also returns each one's distance to the nearest earlier one, which is infinite for `first`.
        """
        rest = np.delete(np.arange(len(self.points)), first)
        initial = self.nearest(rest, first)[1] if len(first) else None
        found = farthest_first(self.points.take(rest), count - len(first), initial=initial)
        gaps = np.append(np.full(len(first), np.inf), found.distances)
        return np.append(first, rest[found.indices]), gaps


@dataclass(frozen=True)
class DistanceTable:
    """Gives the same answers as `OnDemandDistances`, from a table of all the distances."""

    table: np.ndarray

    def nearest(self, some: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        part = self.table[np.ix_(some, among)]
        return part.argmin(axis=1), part.min(axis=1)

    def farthest_first(self, first: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        order, gaps = np.resize(first, count), np.full(count, np.inf)
        _order(self.table, len(first), np.full(len(self.table), np.inf), order, gaps)
        return order, gaps


def distances_among(points: Points) -> OnDemandDistances | DistanceTable:
    """The cheaper source of distances among `points`.

    Sparse rows share few terms, so for them one table costs about half as much as the searches.
    """
    sparse = isinstance(points, Sparse) and pairwise_tiles.suits(points)
    if sparse and len(points) <= _MOST_TABULATED:
        table = np.empty((len(points), len(points)))
        pairwise_tiles.fill(points, points, table, add=False)
        return DistanceTable(table)
    return OnDemandDistances(points)


@noalloc_kernel
def _order(
    table: np.ndarray, given: int, left: np.ndarray, order: np.ndarray, gaps: np.ndarray
) -> None:
    farthest = 0
    for rank in range(len(order)):
        if rank >= given:
            order[rank], gaps[rank] = farthest, left[farthest]
        row, widest = table[order[rank]], -1.0
        left[order[rank]] = -1.0
        for i in range(len(left)):
            left[i] = min(left[i], row[i])
            if left[i] > widest:
                farthest, widest = i, left[i]
