"""Upper bounds that need a look at every row: in a scan, or at a cover that the driver holds."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.bounds.cover import Cover
from diversity_spark.algorithms.bounds.negative_type import (
    ANCHORS,
    balanced_anchors,
    covered_mean_bound,
    mean_bound,
)
from diversity_spark.algorithms.objectives import Objective
from diversity_spark.compute.block import Block
from diversity_spark.compute.geometry.pairwise import distance_sums
from diversity_spark.compute.geometry.subsampling import clustered, top_sums
from diversity_spark.compute.metrics.points import Points
from diversity_spark.runtime.datasets.passes import Pass, T

# A bound is worth its scan if it promises to fall below this share of the one in hand.
_WORTH_A_SCAN = 0.999
# A cover with few clusters seldom brings a bound below this multiple of the value.
_BEST_BY_COVER = 1.4
# The factor by which a sample may overstate the picks' mean distance.
_GUESS_ERROR = 1.2


class ScanBound(Pass[T]):
    @abstractmethod
    def bound_from(self, objective: Objective, findings: T) -> float:
        """The bound that follows from what the scan found."""

    @abstractmethod
    def bound_over(self, objective: Objective, cover: Cover) -> float:
        """The bound for the input behind `cover`."""


@dataclass(frozen=True, eq=False)
class LargestSums(ScanBound[np.ndarray]):
    """The k largest summed distances from a row to the `anchors`.

    They bound the mean distance among k rows, which is tight in many dimensions. A sum below
    `floor` counts as `floor`, which loses nothing if k rows are known to reach it.
    """

    anchors: Points
    k: int
    floor: float
    thins: bool = True

    def above_floor(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Positions and sums. If it `thins`, of those beyond the k largest only a sample."""
        rows, sums = top_sums(block.points, self.anchors, self.k, self.floor, self.thins)
        return rows[sums > self.floor], sums[sums > self.floor]

    def padded(self, sums: np.ndarray) -> np.ndarray:
        return self.merge([sums, np.full(self.k, self.floor)])

    def look(self, block: Block) -> np.ndarray:
        return self.padded(self.above_floor(block)[1])

    def merge(self, findings: list[np.ndarray]) -> np.ndarray:
        sums = np.concatenate(findings)
        return np.sort(np.partition(sums, -self.k)[-self.k :] if len(sums) > self.k else sums)

    def result_bytes(self, row_bytes: int) -> int:
        return 8 * self.k

    def bound_from(self, objective: Objective, findings: np.ndarray) -> float:
        return objective.pairs(self.k) * mean_bound(float(findings.sum()), self.anchors, self.k)

    def bound_over(self, objective: Objective, cover: Cover) -> float:
        return objective.pairs(self.k) * covered_mean_bound(cover, self.anchors, self.k)


@dataclass(frozen=True, eq=False)
class CoverScan(ScanBound[Cover]):
    """The input's `Cover` by a few `centers`, which bounds k rows tightly in few dimensions."""

    centers: Points
    k: int

    def look(self, block: Block) -> Cover:
        owners, gaps = clustered(block.points, self.centers)
        radii = np.zeros(len(self.centers))
        np.maximum.at(radii, owners, gaps)
        return Cover(self.centers, radii, np.bincount(owners, minlength=len(radii)))

    def merge(self, findings: list[Cover]) -> Cover:
        radii, sizes = [found.radii for found in findings], [found.sizes for found in findings]
        return Cover(self.centers, np.max(radii, axis=0), np.sum(sizes, axis=0))

    def result_bytes(self, row_bytes: int) -> int:
        return (16 + row_bytes) * len(self.centers)

    def bound_from(self, objective: Objective, findings: Cover) -> float:
        return objective.cover_bound(findings, self.k) if objective.cover_bound else math.inf

    def bound_over(self, objective: Objective, cover: Cover) -> float:
        return self.bound_from(objective, cover.around(self.centers))


def best_scan_bound(
    objective: Objective, pool: Points, picks: Points, value: float, bound: float
) -> ScanBound | None:
    """The one that does best on `pool`, unless even there it does not beat `bound`."""
    k, cover = len(picks), Cover.of_all(pool)
    best: ScanBound | None = None
    # Many picks that maximise a sum are good anchors themselves.
    needs_anchors = objective.cover_centers or k < 2 * ANCHORS
    if picks.metric.negative_type and needs_anchors and _mean_may_beat(objective, picks, bound):
        anchors = balanced_anchors(pool, picks.take(slice(ANCHORS)))
        sums = LargestSums(anchors, k, float(np.sort(distance_sums(pool, anchors))[-k]))
        if (estimate := sums.bound_over(objective, cover)) < _WORTH_A_SCAN * bound:
            best, bound = sums, estimate
    if objective.cover_centers and bound > _BEST_BY_COVER * value:
        covering = CoverScan(objective.cover_centers(pool, k), k)
        if covering.bound_over(objective, cover) < _WORTH_A_SCAN * bound:
            best = covering
    return best


def _mean_may_beat(objective: Objective, picks: Points, bound: float) -> bool:
    """No bound on the mean distance is below the picks' own, of which a sample gives a guess."""
    sample = picks.take(np.arange(0, len(picks), 1 + len(picks) // ANCHORS))
    mean = float(distance_sums(sample, sample).mean()) / (len(sample) - 1)
    return objective.pairs(len(picks)) * mean < _GUESS_ERROR * bound
