"""An exact range search that skips whole k-means cells, by the planes that lie between them.

Each projected point belongs to the cell of its nearest center. Let u be the unit vector from the
center of cell B to that of cell A. A projection on u never lengthens a distance, so a point x of B
can be within r of a query q of A only if x·u + r ≥ q·u. If that fails for the query of A that
extends farthest towards B, then no query of A need meet x. Otherwise x is listed in A.

This holds for any centers, and a cell lists its points in their order. So a query finds the same
point as it would among all of them, whichever BLAS computed the products.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.nets.inverted_file import centers_for
from diversity_spark.compute.geometry.nets.projection import Projected
from diversity_spark.compute.geometry.nets.range_search import (
    BatchSearch,
    Search,
    all_pairs,
    in_cells,
)
from diversity_spark.compute.geometry.products import slack_for
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.simd import first_bit
from diversity_spark.compute.kernels.threads import bands, spread
from diversity_spark.compute.labels import split_by_label
from diversity_spark.compute.metrics.points import Dense

# n queries get about √n cells, and at most this many. Each point keeps one bit for each cell.
_MOST_CELLS = 512
# Listing a point in a cell, and laying it out there, takes as long as this many pairs.
_PAIRS_PER_LISTING = 80
# The number of other points that are listed at a time, which bounds the memory of the lists.
_LISTED_AT_ONCE = 2**15
# The number of a cell's points whose extents are computed at a time.
_BAND_ROWS = 1024
# No two projections are farther apart than this, and float32 can hold it.
_LONGEST_REACH = 1e30
# The cells are first tried on one query in this many, which leaves a little too few of the pairs.
# A search so large that they pay with this share left hardly feels their cost, and needs no trial.
_TRIAL_STRIDE, _UNTRIED_SHARE = 8, 2 / 3


@dataclass(frozen=True, eq=False)
class Bisectors:
    """The cells of some `queries`. `homes[i]` is the position of query i's among the `centers`.

    `reaches[a, b]` is how far towards cell b a point can lie and still be near a query of cell a.
    """

    queries: Projected
    centers: Dense
    homes: np.ndarray
    reaches: np.ndarray

    @classmethod
    def of(cls, queries: Projected, reach: float, most_share: float) -> "Bisectors | None":
        """The cells for a search whose near points have projections at most `reach` apart.

        Returns None if a trial leaves more than `most_share` of the pairs among the queries.
        """
        points, tried = queries.points, slice(None, None, _TRIAL_STRIDE)
        centers = centers_for(points, min(math.isqrt(len(points)), _MOST_CELLS))
        assert isinstance(centers, Dense)
        if most_share < _UNTRIED_SHARE:
            sample = Projected(points.take(tried), queries.errors[tried])
            if cls._around(centers, sample, reach)._listed(sample)[1] > most_share:
                return None
        return cls._around(centers, queries, reach)

    @classmethod
    def _around(cls, centers: Dense, queries: Projected, reach: float) -> "Bisectors":
        homes = nearest(queries.points, centers)[0]
        reaches = np.full((len(centers), len(centers)), -np.inf, np.float32)
        reach = min(reach, _LONGEST_REACH) * (1 + slack_for(centers.values.shape[1]))

        def farthest(part: tuple[int, np.ndarray]) -> np.ndarray:
            return np.asarray(_extents(queries, centers, *part).max(axis=0) + reach)

        parts = _by_cell(homes)
        for (cell, _), found in zip(parts, spread(farthest, parts), strict=True):
            reaches[cell] = np.maximum(reaches[cell], found)
        return cls(queries, centers, homes, reaches)

    def search(self, exact: BatchSearch, others: Projected) -> Search:
        """The search that runs the `exact` one on those of the `others` that each cell lists."""
        return partial(self._search, exact, *self._listed(others))

    def _listed(self, others: Projected) -> tuple[np.ndarray, float]:
        """A bit for each of `others` in each cell, and about the share of pairs that they leave."""
        homes = self.homes if others is self.queries else nearest(others.points, self.centers)[0]
        listed = np.zeros((len(homes), 8 * -(-len(self.centers) // 64)), np.uint8)
        sizes = np.bincount(self.homes, minlength=len(self.centers))

        def list_part(part: tuple[int, np.ndarray]) -> float:
            cell, rows = part
            is_listed = _extents(others, self.centers, cell, rows) >= -self.reaches[:, cell]
            packed = np.packbits(is_listed, axis=1, bitorder="little")
            listed[rows, : packed.shape[1]] = packed
            # One point in sixteen tells well enough how many pairs are left.
            return float(is_listed[::16].mean(axis=0) @ sizes) * len(rows)

        share = sum(spread(list_part, _by_cell(homes))) / (len(homes) * len(self.homes))
        return listed.view(np.uint64), min(share, 1.0)

    def _search(
        self,
        exact: BatchSearch,
        listed: np.ndarray,
        share: float,
        rows: np.ndarray,
        others: np.ndarray,
    ) -> np.ndarray:
        """`listed` has each other point's bits, which leave about this `share` of all pairs."""
        count = len(self.centers)
        if share * (len(rows) + _PAIRS_PER_LISTING * count) >= len(rows):
            return all_pairs(exact, rows, others)
        found = np.full(len(rows), -1)
        for band in bands(len(others), _LISTED_AT_ONCE):
            starts, left = np.zeros(count + 1, np.int64), np.flatnonzero(found < 0)
            _list_by_cell(listed, others[band], starts[1:], starts[:0])
            starts = np.cumsum(starts)
            met = np.empty(starts[-1], np.int64)
            _list_by_cell(listed, others[band], starts.copy(), met)
            found[left] = in_cells(exact, rows[left], self.homes[rows[left]], met, starts)
        return found


def _by_cell(homes: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The positions of the points in parts, each with the cell that all of its points are in."""
    return [
        (cell, rows[band])
        for cell, rows in split_by_label(homes)
        for band in bands(len(rows), _BAND_ROWS)
    ]


def _extents(projected: Projected, centers: Dense, cell: int, rows: np.ndarray) -> np.ndarray:
    """Upper bounds on x·u, for each x at `rows` and each unit vector u from `cell` to another."""
    towards = centers.values.astype(np.float64) - centers.values[cell]
    towards /= np.maximum(np.linalg.norm(towards, axis=1, keepdims=True), np.finfo(float).tiny)
    values, slack = projected.points.values[rows], slack_for(centers.values.shape[1])
    errors = projected.errors[rows] * (1 + slack) + slack * np.linalg.norm(values, axis=1)
    extents = values @ towards.astype(np.float32).T
    return np.add(extents, errors[:, None], out=extents)


@noalloc_kernel
def _list_by_cell(
    listed: np.ndarray, others: np.ndarray, ends: np.ndarray, out: np.ndarray
) -> None:
    """Append each of `others` to its cells' lists in `out`. If that is empty, only move `ends`."""
    for j in others:
        for word in range(listed.shape[1]):
            cells = np.int64(listed[j, word])
            while cells:
                cell = 64 * word + first_bit(cells)
                cells &= cells - 1
                if len(out):
                    out[ends[cell]] = j
                ends[cell] += 1
