"""An approximate range search with an inverted file (IVF) index.

The points are divided into cells around k-means centers, or around random points where means cannot
be computed. A query is compared only with the points that are listed in its own cell. Each point is
listed in its few nearest cells, so a near pair across a border is seldom missed. Every pair that
the search reports is truly near.
"""

import math
from dataclasses import dataclass

import numpy as np

from diversity_spark.compute.geometry.nets.range_search import (
    BatchSearch,
    Projection,
    all_pairs,
    can_project,
    frame_of,
    in_spans,
    in_units,
)
from diversity_spark.compute.geometry.pairwise import distance_bands
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.threads import bands, spread
from diversity_spark.compute.labels import by_label
from diversity_spark.compute.metrics.points import Points

# The number of cells that a point is listed in. Twice as many miss about a third as many near
# pairs, and take twice the time.
_LISTINGS = 8
# The rounds of k-means, and the number of sampled points for each cell. More of either hardly
# helps.
_ROUNDS, _POINTS_PER_CELL = 3, 24
# With fewer pairs for each cell than this, trying all pairs is quicker than a search in each cell.
_PAIRS_PER_CELL = 2**15
# The number of products in one call. More would not stay in the cache, and fewer take more calls.
_BAND_ENTRIES = 2**19


@dataclass(frozen=True, eq=False)
class InvertedFile:
    """An approximate `Search`, which runs the `exact` search within each of `count` cells.

    `cells[i]` lists point i's nearest cells, with its own cell first.
    """

    exact: BatchSearch
    cells: np.ndarray
    count: int

    @classmethod
    def of(cls, points: Points, exact: BatchSearch) -> "InvertedFile":
        rng, rows = np.random.default_rng(0), len(points)
        count = max(_LISTINGS, math.isqrt(rows))
        if not isinstance(exact, Projection):
            centers = points.take(rng.choice(rows, count, replace=False))
            return cls(exact, nearest_centers(points, centers), count)
        sample = exact.values[np.sort(rng.choice(rows, _POINTS_PER_CELL * count))]
        return cls(exact, _nearest_means(exact.values, _k_means(sample, count, rng)), count)

    def __call__(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        if len(rows) * len(others) < _PAIRS_PER_CELL * self.count:
            return all_pairs(self.exact, rows, others)
        places, own = self._by_cell(self.cells[rows, 0])
        listings, met = self._by_cell(self.cells[others])
        spans = np.column_stack([own[:-1], own[1:], met[:-1], met[1:]])
        spans = spans[(np.diff(own) > 0) & (np.diff(met) > 0)]
        found = np.empty_like(rows)
        found[places] = in_spans(self.exact, rows[places], others[listings // _LISTINGS], spans)
        return found

    def _by_cell(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions in the flattened `cells`, sorted by cell, and where each cell starts."""
        sizes = np.bincount(cells.ravel(), minlength=self.count)
        return by_label(np.arange(cells.size), cells.ravel()), np.r_[0, np.cumsum(sizes)]


def nearest_centers(points: Points, centers: Points) -> np.ndarray:
    """For each point its few nearest centers, nearest first, as ranked in float32."""
    if can_project(points) and can_project(centers):
        frame = frame_of(centers, 1.0)
        values, means = (in_units(each, slice(None), *frame)[0] for each in (points, centers))
        return _nearest_means(values, means)
    cells = np.empty((len(points), min(_LISTINGS, len(centers))), np.int32)
    for band, distances in distance_bands(points, centers):
        _highest((-distances).astype(np.float32), np.zeros(len(centers), np.float32), cells[band])
    return cells


def _k_means(sample: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    means = sample[rng.choice(len(sample), count, replace=False)]
    for _ in range(_ROUNDS):
        owners = _nearest_means(sample, means, 1)[:, 0]
        order = by_label(np.arange(len(sample)), owners)
        filled, starts, sizes = np.unique(owners[order], return_index=True, return_counts=True)
        means[filled] = np.add.reduceat(sample[order], starts) / sizes[:, None]
    return means


def _nearest_means(values: np.ndarray, means: np.ndarray, count: int = _LISTINGS) -> np.ndarray:
    cells = np.empty((len(values), min(count, len(means))), np.int32)
    halves = np.einsum("ij,ij->i", means, means) / 2
    spread(
        lambda band: _highest(values[band] @ means.T, halves, cells[band]),
        bands(len(values), 1 + _BAND_ENTRIES // len(means)),
    )
    return cells


@noalloc_kernel
def _highest(scores: np.ndarray, less: np.ndarray, best: np.ndarray) -> None:
    """Fill each row of `best` with the columns whose `scores`, less `less`, are highest."""
    last = best.shape[1] - 1
    for i in range(len(scores)):
        line, row, least = scores[i], best[i], np.float32(0)
        for j in range(len(line)):
            line[j] -= less[j]
        for j in range(len(line)):
            if j <= last or line[j] > least:
                at = min(j, last)
                while at and line[j] > line[row[at - 1]]:
                    row[at] = row[at - 1]
                    at -= 1
                row[at] = j
                least = line[row[min(j, last)]]
