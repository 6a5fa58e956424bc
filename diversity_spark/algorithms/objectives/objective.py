"""`Objective`: a measure of diversity, with its solver, its local search and its upper bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from diversity_spark.algorithms.bounds.cover import Cover
from diversity_spark.algorithms.bounds.negative_type import ANCHORS, covered_mean_bound
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.exchange import Search
from diversity_spark.algorithms.search.rules import NO_RULES, Rules
from diversity_spark.compute.kernels.blas import one_thread
from diversity_spark.compute.metrics.points import Points


class Family(Enum):
    """What an objective rewards. The family decides which rows are candidates for better picks."""

    SPACING = auto()  # Keeping neighbours apart: remote-edge, remote-tree and remote-cycle.
    SUM = auto()  # Long distances in sum: remote-clique, remote-star and remote-bipartition.
    COVERAGE = auto()  # Every row near a pick: representative.


class Value(NamedTuple):
    """An objective's value. If not `exact`, it comes from a heuristic and may be too high."""

    value: float
    exact: bool


@dataclass(frozen=True)
class Objective:
    """A measure of diversity, with the functions that compute, maximise and bound it.

    - `needs_delegates` says whether a core-set must keep delegates as well as centers.
    - `measure` gives the value of two or more points.
    - `solver` is the paper's sequential algorithm, and `search` improves its picks.
    - `pairs(k)` is the number of distances in the value. No k points have a value above `pairs(k)`
      times their mean distance.
    - `floor` gives a lower bound on the true value, for an objective whose `measure` may be
      inexact.
    - `cover_bound` gives an upper bound for any k rows of the input that a cover summarises, and
      `cover_centers` chooses the centers of a good cover among some points. Only the `SPACING`
      family has these two.
    - `bound_search` takes a cover, k, a value that some k rows reach, a known bound and a budget,
      and searches for a tighter bound.
    """

    name: str
    family: Family
    needs_delegates: bool
    measure: Callable[[Points], Value]
    solver: Callable[[Points, int, np.ndarray], np.ndarray]
    search: Search
    pairs: Callable[[int], int]
    cover_bound: Callable[[Cover, int], float] | None = None
    cover_centers: Callable[[Points, int], Points] | None = None
    bound_search: Callable[[Cover, int, float, float, Budget], float] | None = None
    floor: Callable[[Points], float] | None = None

    def value(self, points: Points) -> Value:
        """The value of all of `points`, in any order."""
        return self.measure(points) if len(points) > 1 else Value(0.0, True)

    def solve(self, points: Points, k: int, multiplicities: np.ndarray | None = None) -> np.ndarray:
        """The positions that the paper's sequential solver picks: k, or all if there are fewer.

        The positions are distinct, unless `multiplicities` is given. Then position i may be picked
        up to `multiplicities[i]` times, as a generalized core-set needs (Fact 2).
        """
        if multiplicities is None:
            multiplicities = np.ones(len(points), np.int64)
        held = np.flatnonzero(multiplicities > 0)
        if not len(held):
            return held
        if len(held) < len(points):
            points = points.take(held)
        copies = np.minimum(multiplicities[held], k).astype(np.int64)
        return held[self.solver(points, min(k, int(copies.sum())), copies)]

    def improve(
        self, pool: Points, picks: np.ndarray, budget: Budget, seed: int, rules: Rules = NO_RULES
    ) -> np.ndarray:
        """Improve `picks`, which are positions in `pool`, by local search.

        The result has the same number of distinct positions, is no worse, and keeps the `rules`.
        """
        picks = np.array(picks, np.int64)
        if budget.effort and rules.fixed < len(picks) < len(pool):
            with one_thread():
                return self.search(pool, picks, budget, np.random.default_rng(seed), rules)
        return picks

    def bound(self, cover: Cover, picks: Points) -> float:
        """An upper bound on the value of any len(picks) rows of the input that `cover` summarises.

        There must be at least two picks. The bound holds for any picks, and is tighter for good
        ones.
        """
        k = len(picks)
        anchors = picks.take(slice(ANCHORS)) if self.family is Family.SPACING else picks
        mean = min(covered_mean_bound(cover, anchors, k), picks.metric.mean_bound(k))
        bound = self.pairs(k) * mean
        return min(bound, self.cover_bound(cover, k)) if self.cover_bound else bound
