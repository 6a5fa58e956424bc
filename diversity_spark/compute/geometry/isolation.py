"""A point's isolation, an outlier score: its distance to the tenth nearest point of a sample."""

from dataclasses import dataclass

import numpy as np

from diversity_spark.compute.geometry import products
from diversity_spark.compute.geometry.k_means import k_means, members
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.pairwise import pairwise
from diversity_spark.compute.geometry.products import (
    ERROR,
    FIRST_CREDIT,
    PAIRS_PER_DISTANCE,
    Source,
    Staging,
    Table,
    is_wide,
    keys_of,
    least_reach_of,
    longest_of,
    multiply,
    round_points,
    within,
)
from diversity_spark.compute.geometry.several_nearest import (
    likely_nearest,
    nearest_first,
    several_nearest,
)
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.microkernel import TILE
from diversity_spark.compute.kernels.simd import bits, first_bit, load, popcount
from diversity_spark.compute.labels import by_label
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Dense, Points, to_common_layout

# With a lower rank, a few outliers in the sample would hide the other outliers near them. A small
# sample still gets a lower rank, so that it has this many points for each unit of rank.
_RANK, _POINTS_PER_RANK = 10, 8
# More pivots and longer lists rule out more points without a search of the whole sample, and take
# longer to try.
_PIVOTS, _LISTED = 128, 192
# Wide points are compared by their keys, a tile at a time. Keys cost so little that the lists can
# be longer. The pivots are the centers after this many rounds of k-means.
_WIDE_PIVOTS, _LISTED_TILES, _ROUNDS = 64, 64, 3


@dataclass(frozen=True, eq=False)
class Isolation:
    """Measures isolation against `sample`, which has no duplicates.

    `around[p]` lists the part of the sample near `pivots[p]`, nearest first. It has positions, or
    for wide points the numbers of whole tiles. A wide sample is sorted by its nearest pivots.
    """

    sample: Points
    pivots: Points
    around: np.ndarray

    @classmethod
    def among(cls, sample: Points) -> "Isolation":
        """The measure for a sample that is in random order."""
        if not is_wide(sample):
            pivots = sample.take(slice(_PIVOTS))
            return cls(sample, pivots, nearest_first(*several_nearest(pivots, sample, _LISTED))[0])
        pivots = k_means(sample, sample.take(slice(_WIDE_PIVOTS)), _ROUNDS)
        sample = sample.take(np.concatenate(members(sample, pivots)))
        starts = np.arange(0, len(sample), TILE)
        sums = np.add.reduceat(pairwise(pivots, sample), starts, axis=1)
        around = np.argsort(sums / np.diff(starts, append=len(sample)))[:, :_LISTED_TILES]
        return cls(sample, pivots, around.copy())

    @property
    def rank(self) -> int:
        return max(1, min(_RANK, len(self.sample) // _POINTS_PER_RANK))

    def of(self, points: Points) -> np.ndarray:
        """Each point's isolation. It depends on that point and the sample alone."""
        gaps = np.sort(several_nearest(points, self.sample, self.rank + 1)[1], axis=1)
        # A point of the sample finds itself first.
        return np.where(gaps[:, 0] == 0, gaps[:, -1], gaps[:, self.rank - 1])

    def at_least(self, floor: float, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the points whose isolation is at least `floor`, and their isolations.

        Most points are ruled out cheaply, by a few of the sample's points around their nearest
        pivot.
        """
        doubtful = np.ones(len(points), np.bool_)
        common, sample = to_common_layout(points, self.sample)
        if floor > 0 and is_wide(common) and is_wide(sample):
            self._rule_out_by_keys(floor, common, sample, doubtful)
        elif floor > 0:
            pivots = nearest(points, self.pivots)[0]
            _rule_out(common.view, sample.view, pivots, self.around, self.rank, floor, doubtful)
        rows = np.flatnonzero(doubtful)
        figures = self.of(points.take(rows)) if len(rows) else np.empty(0)
        return rows[figures >= floor], figures[figures >= floor]

    def _rule_out_by_keys(
        self, floor: float, points: Dense, sample: Dense, doubtful: np.ndarray
    ) -> None:
        """Clear `doubtful` for points for which keys find enough of the sample within `floor`."""
        pivots = likely_nearest(points, self.pivots, 1)[0][:, 0].copy()
        views, source = (points.view, sample.view), products.source_of(points)
        lists, wanted = (pivots, self.around), (self.rank, floor)

        def screen(rows: np.ndarray, table: Table, stage: Staging) -> int:
            scratch = stage, np.empty(len(stage.positions), np.int64)
            return _count_near(views, source, rows, table, lists, wanted, scratch, doubtful)

        products.search(sample, by_label(np.arange(len(points)), pivots), screen, panel=1)


@noalloc_kernel
def _count_near(
    views: tuple[View, View],
    source: Source,
    rows: np.ndarray,
    table: Table,
    lists: tuple[np.ndarray, np.ndarray],
    wanted: tuple[int, float],
    scratch: tuple[Staging, np.ndarray],
    doubtful: np.ndarray,
) -> int:
    """Rule out points at `rows`, and return how many are done: fewer if codes did not pay.

    `views` has the points and the sample, and `lists` has each point's pivot and `around`. `wanted`
    has the rank and the floor. A pair is measured only if its key makes it likely, but not certain,
    that its distance is above 0 and below the floor.
    """
    (rounding, tiles), (pivots, around), (rank, floor) = table, lists, wanted
    (stage, active, sums), lacking = scratch
    reach, credit, start = least_reach_of(rounding, floor), FIRST_CREDIT * PAIRS_PER_DISTANCE, 0
    while start < len(rows):
        pivot, height = pivots[rows[start]], 0
        while height < min(len(active), len(rows) - start):
            if pivots[rows[start + height]] != pivot:
                break
            active[height], lacking[height] = height, rank
            height += 1
        round_points(rounding, source, rows, start, height, stage)
        count = height
        for tile in around[pivot]:
            multiply(rounding, stage, active, count, tiles, tile, sums, 0)
            before, count, credit = count, 0, credit + count * TILE
            for at in range(before):
                r = active[count] = active[at]
                keys = keys_of(load(sums, at * TILE, TILE), stage, r, tiles, tile)
                likely = bits(keys < reach * reach)
                if likely:
                    certain = bits(longest_of(rounding, keys, stage, r, tiles, tile) < reach)
                    certain &= ~within(rounding, keys, stage.terms[r, ERROR], tiles, tile)
                    likely, lacking[r] = likely & ~certain, lacking[r] - popcount(certain)
                while likely and lacking[r] > 0:
                    j = tile * TILE + first_bit(likely)
                    likely &= likely - 1
                    if 0 < distance(views[0], rows[start + r], views[1], j) < floor:
                        lacking[r] -= 1
                    else:
                        credit -= PAIRS_PER_DISTANCE
                doubtful[rows[start + r]] = lacking[r] > 0
                count += lacking[r] > 0
            if credit < 0 and rounding.has_codes:
                return start
            if not count:
                break
        start += height
    return len(rows)


@noalloc_kernel
def _rule_out(
    points: View,
    sample: View,
    pivots: np.ndarray,
    around: np.ndarray,
    rank: int,
    floor: float,
    doubtful: np.ndarray,
) -> None:
    for i in range(len(pivots)):
        near = 0
        for at in range(around.shape[1]):
            gap = distance(points, i, sample, around[pivots[i], at])
            near += (gap > 0) & (gap < floor)
            if near == rank:
                doubtful[i] = False
                break
