"""Upper bounds that need figures from every row, and the passes that gather those figures.

Each bound can be computed in two ways: from a scan of the input, or from a `Cover` that the driver
holds.
"""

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
from diversity_spark.compute.geometry.subsampling import approximate_clusters, top_sums
from diversity_spark.compute.metrics.points import Points
from diversity_spark.runtime.datasets.passes import Pass, T

# A bound is worth a scan only if it is expected to fall below this share of the current bound.
_WORTH_A_SCAN = 0.999
# A cover with few clusters seldom brings a bound below this multiple of the value.
_BEST_BY_COVER = 1.4
# The factor by which an estimate from a sample may overstate the picks' mean distance.
_GUESS_ERROR = 1.2


class ScanBound(Pass[T]):
    """A pass whose findings give an upper bound on the objective's value."""

    @abstractmethod
    def bound_from(self, objective: Objective, findings: T) -> float:
        """The bound that follows from what the scan found."""

    @abstractmethod
    def bound_over(self, objective: Objective, cover: Cover) -> float:
        """The bound for the rows that `cover` covers, computed without a scan."""


@dataclass(frozen=True, eq=False)
class LargestSums(ScanBound[np.ndarray]):
    """The pass that finds the k largest sums of a row's distances to the `anchors`.

    These sums bound the mean distance among any k rows, and the bound is tight in many dimensions.
    A sum below `floor` counts as `floor`, which loses nothing if k rows are known to reach the
    floor.
    """

    anchors: Points
    k: int
    floor: float
    subsamples: bool = True

    def above_floor(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows whose sums exceed the floor, and those sums.

        If `subsamples` is set, they include the k largest, but only a sample of the others.
        """
        rows, sums = top_sums(block.points, self.anchors, self.k, self.floor, self.subsamples)
        return rows[sums > self.floor], sums[sums > self.floor]

    def padded(self, sums: np.ndarray) -> np.ndarray:
        """The k largest of `sums` in rising order, filled up with the floor if there are fewer."""
        return self.merge([sums, np.full(self.k, self.floor)])

    def over_block(self, block: Block) -> np.ndarray:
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
    """The pass that covers the input with one cluster around each of a few `centers`.

    In few dimensions, such a cover gives a tight bound on the value of any k rows.
    """

    centers: Points
    k: int

    def over_block(self, block: Block) -> Cover:
        owners, gaps = approximate_clusters(block.points, self.centers)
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
    """Choose the `ScanBound` that gives the lowest bound when it is tried on `pool`.

    `value` is the value of the `picks`, and `bound` is the current bound. Returns None if no choice
    beats `bound` even on the pool, which is only a part of the input.
    """
    k, cover = len(picks), Cover.of_all(pool)
    best: ScanBound | None = None
    # If many picks maximise a sum, they are good anchors themselves, and the scan for candidates
    # already uses them.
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
    """Whether a bound on the mean distance has a chance to beat `bound`.

    No such bound is below the picks' own mean distance, which is estimated here from a sample of
    the picks.
    """
    sample = picks.take(np.arange(0, len(picks), 1 + len(picks) // ANCHORS))
    mean = float(distance_sums(sample, sample).mean()) / (len(sample) - 1)
    return objective.pairs(len(picks)) * mean < _GUESS_ERROR * bound
