"""The decremental bound for remote-edge, which proves that no k rows are all more than t apart.

The input is divided into clusters. The span of two clusters is the distance between their centers
plus both radii, and no two of their rows are farther apart than that. If no cluster is wider than
t, and no k clusters have all their pairwise spans above t, then t is an upper bound. If k such
clusters exist, they are split and the search runs again. This follows Contardo's decremental
clustering (2020).
"""

import numpy as np

from diversity_spark.algorithms.bounds.cover import ROUNDING, Cover
from diversity_spark.algorithms.bounds.independent_set import independent_set
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.pairwise import bulk_cost, pairwise

# The search starts with at least this many clusters, and with this many for each pick. More
# clusters need fewer splits, but slow every search for k clusters that are far apart.
_FIRST_CLUSTERS, _CLUSTERS_PER_PICK = 256, 12
# With up to this many points for each pick, every point is its own cluster, so no split is needed.
_UNCLUSTERED_PER_PICK = 16
# A split cuts a cluster into this many parts. More parts shrink a cluster in fewer splits, but
# reach the limit on the number of clusters sooner.
_PARTS_PER_SPLIT = 6
# The bisection ends when its two ends differ by this share. A smaller share gives a tighter bound,
# and takes longer.
_CLOSE_ENOUGH = 0.002
# Once the two ends differ by less than this share, the search tries to prove the value optimal.
_NEAR = 10 * _CLOSE_ENOUGH
# The share of the budget that this bound takes from the search for better picks.
_SHARE = 0.2
# With fewer than `_FULL_SIZE` points, the bound gets proportionally less work, so that a small run
# ends sooner. It always gets at least `_LEAST_SHARE` of its usual work.
_FULL_SIZE, _LEAST_SHARE = 2000, 0.1
# The work is divided among at least this many thresholds, so that a hard one cannot take all of it.
_LEAST_THRESHOLDS = 5
# The estimated work of the Python and numpy calls in one test of a threshold, or in one split.
_STEP_WORK = 3e5


def decremental_bound(cover: Cover, k: int, value: float, bound: float, budget: Budget) -> float:
    """An upper bound on remote-edge that is at most the known `bound`.

    `value` is a value that some k rows reach. The search bisects between `value` and `bound`.
    """
    n, most, cost = len(cover.centers), budget.matrix_points, bulk_cost(cover.centers)
    few = n <= max(2 * _FIRST_CLUSTERS, _UNCLUSTERED_PER_PICK * k)
    first = n if few else max(_FIRST_CLUSTERS, _CLUSTERS_PER_PICK * k)
    # The search cannot tell rows apart more finely than the cover does.
    if first > most or n < k or value + 2 * np.median(cover.radii) >= bound:
        return bound
    work = budget.work(_SHARE * min(1.0, _LEAST_SHARE + n / _FULL_SIZE))
    floor, share = value * (1 + 3 * ROUNDING), work / _LEAST_THRESHOLDS
    clusters, may_be_optimal = _Clusters(cover, first), True
    while work > 0 and bound > floor * (1 if may_be_optimal else 1 + _CLOSE_ENOUGH):
        near = bound < floor * (1 + _NEAR) or not clusters.radii.any()
        threshold = floor if may_be_optimal and near else (floor + bound) / 2
        chosen, decided, spent = clusters.apart(k, threshold, share)
        work -= spent + len(clusters.radii) ** 2 * 8 + _STEP_WORK
        if decided and chosen is None:
            bound = threshold
        elif chosen is not None and len(clusters.radii) < most and clusters.split(chosen):
            work -= len(chosen) * _STEP_WORK + len(clusters.radii) ** 2 * cost
        else:
            floor, may_be_optimal = threshold, False
    return bound


class _Clusters:
    """A coarser clustering of a cover's clusters, which can be split on demand.

    Cluster c consists of the cover's clusters `members[c]`, and has the center of the cover's
    cluster `centers[c]`. `spans[a, b]` bounds the distance from any row of a to any row of b.
    """

    def __init__(self, cover: Cover, count: int) -> None:
        self.cover = cover
        self.centers, self.radii = np.empty(0, np.int64), np.empty(0)
        self.members: list[np.ndarray] = []
        self._add(np.arange(len(cover.centers)), count)
        self._measure()

    def apart(self, k: int, distance: float, work: float) -> tuple[np.ndarray | None, bool, float]:
        """Find clusters that may hold k rows which are pairwise more than `distance` apart.

        The result has the form that `independent_set` returns.
        """
        if len(wide := np.flatnonzero(self.spans.diagonal() > distance)):
            return wide, True, 0.0
        return independent_set(self.spans <= distance, self.order, k, work)

    def split(self, clusters: np.ndarray) -> bool:
        """Split each of `clusters` that can be split. Returns False if none can."""
        parted = [c for c in clusters if self.radii[c] > self.cover.radii[self.members[c]].max()]
        for cluster in parted:
            self._add(self.members[cluster], _PARTS_PER_SPLIT)
        kept = np.delete(np.arange(len(self.centers)), parted)
        self.centers, self.radii = self.centers[kept], self.radii[kept]
        self.members = [self.members[cluster] for cluster in kept]
        if parted:
            self._measure()
        return bool(parted)

    def _add(self, members: np.ndarray, count: int) -> None:
        points = self.cover.centers.take(members)
        centers = farthest_first(points, count, stop_below=np.finfo(float).tiny).indices
        owners, gaps = nearest(points, points.take(centers))
        radii = np.zeros(len(centers))
        np.maximum.at(radii, owners, gaps + self.cover.radii[members])
        ends = np.cumsum(np.bincount(owners, minlength=len(centers)))
        self.members += np.split(members[np.argsort(owners, kind="stable")], ends[:-1])
        self.centers = np.append(self.centers, members[centers])
        self.radii = np.append(self.radii, radii)

    def _measure(self) -> None:
        centers = self.cover.centers.take(self.centers)
        distances = pairwise(centers, centers)
        self.order = np.argsort(distances[np.argmax(distances[0])], kind="stable")
        distances += self.radii
        distances += self.radii[:, None]
        self.spans = np.multiply(distances, 1 + ROUNDING, out=distances)
