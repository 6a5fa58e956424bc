"""An approximate range search with an inverted file (IVF) index.

The points are divided into cells around k-means centers, or around random points where means cannot
be computed. A query is compared only with the points that are listed in its own cell. Each point is
listed in its few nearest cells, so a near pair across a border is seldom missed. Every pair that
the search reports is truly near.
"""

import math
from dataclasses import dataclass

import numpy as np

from diversity_spark.compute.geometry.k_means import k_means
from diversity_spark.compute.geometry.nets.range_search import BatchSearch, all_pairs, in_cells
from diversity_spark.compute.geometry.products import is_euclidean_like
from diversity_spark.compute.geometry.several_nearest import likely_nearest
from diversity_spark.compute.labels import by_label
from diversity_spark.compute.metrics.points import Points

# Cells are numbered in 16 bits. This number fills the rest of a point's list.
UNLISTED = 2**16 - 1

# The number of cells that a point is listed in. Twice as many miss about a third as many near
# pairs, and take twice the time.
_LISTINGS = 8
# The rounds of k-means, and the number of sampled points for each cell. More of either hardly
# helps.
_ROUNDS, _POINTS_PER_CELL = 3, 24
# With fewer pairs for each cell than this, trying all pairs is quicker than a search in each cell.
_PAIRS_PER_CELL = 2**13


def list_cells(points: Points, centers: Points, most: int, excess: float = math.inf) -> np.ndarray:
    """For each point up to `most` of its nearest cells, with its own cell first.

    A cell is `UNLISTED` if its center is more than `excess` farther than the point's own.
    """
    found, gaps = likely_nearest(points, centers, most)
    return np.where(gaps <= gaps[:, :1] + excess, found, UNLISTED).astype(np.uint16)


def cells_for(points: Points) -> np.ndarray:
    """`list_cells` for about √n centers that are found among these n points."""
    count = min(max(_LISTINGS, math.isqrt(len(points))), UNLISTED)
    return list_cells(points, centers_for(points, count), _LISTINGS)


def centers_for(points: Points, count: int) -> Points:
    """The centers of up to `count` cells. There must be at least that many points."""
    rng, rows = np.random.default_rng(0), len(points)
    centers = points.take(rng.choice(rows, count, replace=False))
    if is_euclidean_like(points):
        sample = points.take(np.sort(rng.choice(rows, _POINTS_PER_CELL * count)))
        centers = k_means(sample, centers, _ROUNDS)
    return centers


def share_compared(cells: np.ndarray | None, listed: np.ndarray | None) -> float:
    """The share of all pairs that a search compares, given the `list_cells` of both sides."""
    if cells is None or listed is None:
        return 1.0
    own, met = (np.bincount(each.ravel(), minlength=2**16) for each in (cells[:, 0], listed))
    return float(own @ met) / (len(cells) * len(listed))


@dataclass(frozen=True, eq=False)
class InvertedFile:
    """An approximate `Search`, which runs the `exact` search within each of `count` cells.

    `homes[i]` is query point i's cell, and `listed[j]` has the cells that list the other point j. A
    number from `count` on stands for no cell.
    """

    exact: BatchSearch
    homes: np.ndarray
    listed: np.ndarray
    count: int

    @classmethod
    def of(cls, exact: BatchSearch, cells: np.ndarray, listed: np.ndarray) -> "InvertedFile":
        """The index for the `list_cells` of both sides. It leaves out cells that have no query."""
        occupied = np.flatnonzero(np.bincount(cells[:, 0]))
        numbers = np.full(2**16, len(occupied), np.uint16)
        numbers[occupied] = np.arange(len(occupied))
        return cls(exact, numbers[cells[:, 0]], numbers[listed], len(occupied))

    def __call__(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        # A sweep searches only a few consecutive points among themselves, and those are often near.
        if rows is others or len(rows) * len(others) < _PAIRS_PER_CELL * self.count:
            return all_pairs(self.exact, rows, others)
        cells = self.listed[others].ravel()
        listings = np.flatnonzero(cells < self.count)
        starts = np.r_[0, np.cumsum(np.bincount(cells[listings], minlength=self.count))]
        met = others[by_label(listings, cells) // self.listed.shape[1]]
        return in_cells(self.exact, rows, self.homes[rows], met, starts)
