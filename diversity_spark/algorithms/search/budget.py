"""The work and memory that a search may use. Work is counted, not timed, so results repeat."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from diversity_spark.compute.geometry import box_tree
from diversity_spark.compute.geometry.pairwise import MATRIX_POINTS, bulk_cost
from diversity_spark.compute.metrics.points import Points

# The work that an effort of 1 allows. More takes longer, and finds better picks.
_NORMAL_WORK = 1e9
# A sweep compares every point with every pick. A search cannot stop within one, so a sweep is
# allowed to take this many times the budget.
_LONGEST_SWEEP = 10
# A matrix of this many points (half a megabyte) is allowed under any limit, so a search has room.
_FEWEST_MATRIX_POINTS = 256

_work_factor = ContextVar("work factor", default=1.0)


@contextmanager
def scaled_work(factor: float) -> Iterator[None]:
    """Multiply the work of every budget by `factor`, for this thread and inside the block.

    It is for warm-up jobs, which run a whole verb only to compile its kernels.
    """
    token = _work_factor.set(factor)
    try:
        yield
    finally:
        _work_factor.reset(token)


@dataclass(frozen=True)
class Budget:
    """The limits of one search: its `effort`, and its `memory` in bytes.

    An effort of 1 is about a second of search, or less on a small problem.
    """

    effort: float = 1.0
    memory: int = 256 * 2**20

    def times(self, factor: float) -> "Budget":
        """This budget with `factor` times the effort."""
        return replace(self, effort=self.effort * factor)

    def work(self, share: float = 1.0) -> float:
        """A `share` of the allowed work, in steps of an inner loop of about a nanosecond each.

        A search subtracts estimates of its own work, in the same unit. A change to an estimate
        moves the point at which the search stops, and so may change the picks.
        """
        return self.effort * share * (_NORMAL_WORK * _work_factor.get())

    def affords_sweep(self, points: Points, k: int) -> bool:
        """Whether there is work enough to compare every point with each of `k` picks.

        There always is, except with thousands of picks in many dimensions.
        """
        if k <= MATRIX_POINTS or box_tree.suits(points):
            return True
        return len(points) * k * bulk_cost(points) <= self.work(_LONGEST_SWEEP)

    @property
    def matrix_points(self) -> int:
        """The most points whose whole distance matrix a search may hold."""
        return min(MATRIX_POINTS, max(_FEWEST_MATRIX_POINTS, math.isqrt(self.memory // 16)))
