"""`Cover`, a summary of the input as clusters, and the bound that it gives on the closest pair."""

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
    """Clusters that together hold every row of the input.

    Cluster c has at most `sizes[c]` rows, and all of them are within `radii[c]` of `centers[c]`.
    """

    centers: Points
    radii: np.ndarray
    sizes: np.ndarray

    @staticmethod
    def of_all(points: Points) -> "Cover":
        """The cover in which each point is a cluster of its own."""
        return Cover(points, np.zeros(len(points)), np.ones(len(points), np.int64))

    def around(self, centers: Points) -> "Cover":
        """A cover of the same input that has one cluster for each of `centers`."""
        owners, gaps, _ = two_nearest(self.centers, centers)
        radii = np.zeros(len(centers))
        np.maximum.at(radii, owners, gaps + self.radii)
        return Cover(centers, radii, np.bincount(owners, self.sizes, len(centers)).astype(np.int64))


def closest_pair_bounds(cover: Cover, k: int) -> np.ndarray:
    """For j from 2 to k, an upper bound on the distance between the closest two of any j rows.

    If every row is within r of one of j − 1 centers, then two of any j rows share a center, and so
    are within 2r of each other.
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
    """Bounds like those of `closest_pair_bounds`, from limits on how many rows can be far apart.

    `distances` ascend, and at most `counts[i]` rows can be pairwise more than `distances[i]` apart.
    The bound for j rows is the first distance whose count is below j, or infinity if there is none.
    """
    firsts = np.searchsorted(-np.minimum.accumulate(counts), -np.arange(2, k + 1), side="right")
    return np.asarray(np.append(distances, np.inf)[firsts] * (1 + ROUNDING))
