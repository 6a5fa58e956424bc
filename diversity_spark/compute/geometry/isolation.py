"""A point's isolation, an outlier score: its distance to the tenth nearest point of a sample."""

from dataclasses import dataclass

import numpy as np

from diversity_spark.compute.geometry import products
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.products import (
    ERROR,
    Rounded,
    Rounding,
    Tiles,
    is_wide,
    keys_of,
    lay_out,
    multiply,
    reach_of,
)
from diversity_spark.compute.geometry.several_nearest import (
    likely_nearest,
    nearest_first,
    several_nearest,
)
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.microkernel import TILE
from diversity_spark.compute.kernels.simd import bits, first_bit, load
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
# Wide points are compared by their keys, which cost so little that the lists can be longer.
_LISTED_FOR_KEYS = 1536
# Codes are used if their usual error is below this share of the floor. Larger errors would leave
# too many points in doubt.
_MOST_ERROR = 0.03


@dataclass(frozen=True, eq=False)
class Isolation:
    """Measures isolation against `sample`, which is in random order and has no duplicates.

    The sample's first points serve as pivots. `around[p]` has the positions of the sample's points
    near pivot p, nearest first.
    """

    sample: Points
    around: np.ndarray

    @classmethod
    def among(cls, sample: Points) -> "Isolation":
        """The measure for this sample."""
        listed = _LISTED_FOR_KEYS if is_wide(sample) else _LISTED
        found, gaps = several_nearest(sample.take(slice(_PIVOTS)), sample, listed)
        return cls(sample, nearest_first(found, gaps)[0])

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
        if floor > 0 and is_wide(points) and is_wide(self.sample):
            self._rule_out_by_keys(floor, points, self.sample, doubtful)
        elif floor > 0:
            pivots = nearest(points, self.sample.take(slice(_PIVOTS)))[0]
            view, sample = (each.view for each in to_common_layout(points, self.sample))
            _rule_out(view, sample, pivots, self.around, self.rank, floor, doubtful)
        rows = np.flatnonzero(doubtful)
        figures = self.of(points.take(rows)) if len(rows) else np.empty(0)
        return rows[figures >= floor], figures[figures >= floor]

    def _rule_out_by_keys(
        self, floor: float, points: Dense, sample: Dense, doubtful: np.ndarray
    ) -> None:
        """Clear `doubtful` for points for which keys find enough of the sample within `floor`."""
        pivots = likely_nearest(points, sample.take(slice(_PIVOTS)), 1)[0][:, 0]
        order = by_label(np.arange(len(points)), pivots)
        starts = np.searchsorted(pivots[order], np.arange(len(self.around) + 1))
        for has_codes in (products.suit_codes(sample), False):
            rounding = products.rounding_for(sample, has_codes)
            sides = products.rounded(rounding, points), products.rounded(rounding, sample)
            errors = sides[1].terms[:, ERROR] / reach_of(rounding, floor)
            if np.median(errors) < _MOST_ERROR:
                break
        scratch = products.room_for_tiles(rounding, 1), products.room_for_keys(len(points), 1)
        view, sample_view = (each.view for each in to_common_layout(points, sample))
        lists = order, starts, self.around.astype(np.int64)
        lacking = np.full(len(points), self.rank)
        _count_near((view, sample_view), rounding, sides, lists, floor, scratch, lacking)
        doubtful[lacking == 0] = False


@noalloc_kernel
def _count_near(
    views: tuple[View, View],
    rounding: Rounding,
    sides: tuple[Rounded, Rounded],
    lists: tuple[np.ndarray, np.ndarray, np.ndarray],
    floor: float,
    scratch: tuple[Tiles, np.ndarray],
    lacking: np.ndarray,
) -> None:
    """Lower `lacking`, down to 0, for each listed point that is found nearer than `floor`.

    `views` and `sides` have the points and the sample. In `lists`, `order[starts[p]:starts[p + 1]]`
    are the points of pivot p. Only a pair whose key puts it within the floor is measured.
    """
    (points, sample), (order, starts, around), (tile, sums) = sides, lists, scratch
    square = reach_of(rounding, floor) ** 2
    for pivot in range(len(around)):
        rows, count = order[starts[pivot] :], starts[pivot + 1] - starts[pivot]
        for start in range(0, around.shape[1], TILE):
            if not count:
                break
            listed = around[pivot][start : start + TILE]
            lay_out(rounding, sample, listed, tile)
            multiply(rounding, points, rows, count, tile, 0, sums, 0)
            before, count = count, 0
            for at in range(before):
                i = rows[count] = rows[at]
                likely = bits(keys_of(load(sums, at * TILE, TILE), points, i, tile, 0) < square)
                while likely and lacking[i]:
                    gap = distance(views[0], i, views[1], listed[first_bit(likely)])
                    likely &= likely - 1
                    lacking[i] -= (gap > 0) & (gap < floor)
                count += lacking[i] > 0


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
