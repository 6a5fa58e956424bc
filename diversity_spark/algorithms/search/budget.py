"""The work and memory that a search may use. It counts work, not seconds, so results repeat."""

import math
from dataclasses import dataclass, replace

from diversity_spark.compute.geometry import box_tree
from diversity_spark.compute.geometry.pairwise import MATRIX_POINTS, bulk_cost
from diversity_spark.compute.metrics.points import Points

_NORMAL_WORK = 1e9  # The work of effort 1: time against value.
# A search cannot stop within a sweep, so one sweep may take this many times its budget.
_LONGEST_SWEEP = 10
_FEWEST_MATRIX_POINTS = 256  # Half a megabyte, allowed under any limit, to leave room for a search.


@dataclass(frozen=True)
class Budget:
    """An `effort` of 1 is about a second of search, or less on a small problem."""

    effort: float = 1.0
    memory: int = 256 * 2**20

    def times(self, factor: float) -> "Budget":
        return replace(self, effort=self.effort * factor)

    def work(self, share: float = 1.0) -> float:
        """The steps of an inner loop, about a nanosecond each, for a problem that needs `share`.

        What a search subtracts from it is an estimate in the same unit. A change to an estimate
        moves the point at which the search stops, and so may change the picks.
        """
        return self.effort * share * _NORMAL_WORK

    def affords_sweep(self, points: Points, k: int) -> bool:
        """Whether every point may meet every pick: not thousands of picks in many dimensions."""
        if k <= MATRIX_POINTS or box_tree.suits(points):
            return True
        return len(points) * k * bulk_cost(points) <= self.work(_LONGEST_SWEEP)

    @property
    def matrix_points(self) -> int:
        """The most points whose distances a search holds all at once."""
        return min(MATRIX_POINTS, max(_FEWEST_MATRIX_POINTS, math.isqrt(self.memory // 16)))
