"""A cover of the input by clusters, and its bound on the closest pair of any k rows."""

from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import two_nearest
from diversity_spark.compute.metrics.points import Points

# Distances are right to a relative 1e-9, and every bound allows ten times that.
ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class Cover:
    """The input in clusters: at most `sizes[c]` rows, all within `radii[c]` of `centers[c]`."""

    centers: Points
    radii: np.ndarray
    sizes: np.ndarray

    @staticmethod
    def of_all(points: Points) -> "Cover":
        return Cover(points, np.zeros(len(points)), np.ones(len(points), np.int64))

    def around(self, centers: Points) -> "Cover":
        """The same input, in one cluster for each of `centers`."""
        owners, gaps, _ = two_nearest(self.centers, centers)
        radii = np.zeros(len(centers))
        np.maximum.at(radii, owners, gaps + self.radii)
        return Cover(centers, radii, np.bincount(owners, self.sizes, len(centers)).astype(np.int64))


def closest_pair_bounds(cover: Cover, k: int) -> np.ndarray:
    """For j from 2 to k, a distance that the closest two of any j rows cannot exceed.

    If j − 1 points cover every row within r, two of the j rows share one, and are within 2r.
    """
    walk = farthest_first(cover.centers, k)
    radii = np.full(k - 1, cover.radii.max())
    radii[: len(walk.indices) - 1] += walk.distances[1:]
    if len(cover.centers) >= k and cover.radii.any() and Budget().affords_sweep(cover.centers, k):
        radii[-1] = cover.around(cover.centers.take(walk.indices[:-1])).radii.max()
    return 2 * radii * (1 + ROUNDING)


def closest_pair_bounds_from_counts(
    distances: np.ndarray, counts: np.ndarray, k: int
) -> np.ndarray:
    """As `closest_pair_bounds`, if at most `counts[i]` rows can be over `distances[i]` apart.

    The distances rise. The bound is infinite for those j that no count is below.
    """
    firsts = np.searchsorted(-np.minimum.accumulate(counts), -np.arange(2, k + 1), side="right")
    return np.asarray(np.append(distances, np.inf)[firsts] * (1 + ROUNDING))
