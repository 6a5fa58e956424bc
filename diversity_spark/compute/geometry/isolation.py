"""A point's isolation, an outlier score: its distance to the tenth nearest point of a sample."""

from dataclasses import dataclass

import numpy as np

from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.several_nearest import several_nearest
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Points, to_common_layout

# With a lower rank, a few outliers in the sample would hide the other outliers near them. A small
# sample still gets a lower rank, so that it has this many points for each unit of rank.
_RANK, _POINTS_PER_RANK = 10, 8
# More pivots and longer lists rule out more points without a search of the whole sample, and take
# longer to try.
_PIVOTS, _LISTED = 128, 192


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
        found, gaps = several_nearest(sample.take(slice(_PIVOTS)), sample, _LISTED)
        return cls(sample, np.take_along_axis(found, np.lexsort((found, gaps)), axis=1))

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
        if floor > 0:
            pivots = nearest(points, self.sample.take(slice(_PIVOTS)))[0]
            view, sample = (each.view for each in to_common_layout(points, self.sample))
            _rule_out(view, sample, pivots, self.around, self.rank, floor, doubtful)
        rows = np.flatnonzero(doubtful)
        figures = self.of(points.take(rows)) if len(rows) else np.empty(0)
        return rows[figures >= floor], figures[figures >= floor]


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
