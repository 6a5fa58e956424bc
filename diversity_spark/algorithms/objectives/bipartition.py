"""Remote-bipartition: the summed distance across the cheapest cut of the picks into halves."""

import functools

import numpy as np

from diversity_spark.algorithms.bounds.cover import ROUNDING
from diversity_spark.algorithms.objectives.clique import CLIQUE
from diversity_spark.algorithms.objectives.objective import Family, Objective, Value
from diversity_spark.algorithms.search.exchange import (
    ExchangeSearch,
    SwapEvaluator,
    max_sum_shortlist,
)
from diversity_spark.algorithms.search.matching import greedy_matching
from diversity_spark.algorithms.search.max_sum import max_sum_search
from diversity_spark.compute.geometry.pairwise import (
    MATRIX_POINTS,
    distance_matrix,
    distance_sums,
    in_fixed_order,
)
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.points import Points

# The value is exact for up to this many points. Each further point doubles the cuts to be tried.
EXACT_POINTS = 20
# An inexact value starts from at most `_MOST_CUTS` random cuts, and from at most `_CUTS_WORK` / k²
# of them. More starts find a cheaper cut, and take longer.
_MOST_CUTS, _CUTS_WORK = 400, 2**22
# The number of recent cuts from which `swap_bounds` is computed. More cuts rule out more swaps
# without an evaluation, but make the bounds slower to compute.
_KEPT_CUTS = 64
# An evaluation starts from this many recent cuts, and from this many random ones. More starts give
# a more accurate value, but leave work for fewer swaps.
_STARTS = 16
# The estimated work of an evaluation: a fixed part, and a part for each pair of picks.
_CALL_WORK, _PAIR_WORK = 5e4, 300


def _measure(points: Points) -> Value:
    k = len(points)
    if k <= EXACT_POINTS:
        return Value(_cheapest_cut(distance_matrix(points)), True)
    points = in_fixed_order(points)
    if k > MATRIX_POINTS:
        # With so many points, a cut that takes every other one is within about 1/k of the floor.
        halves = points.take(np.arange(0, k, 2)), points.take(np.arange(1, k, 2))
        return Value(float(distance_sums(*halves).sum()), False)
    cuts = _random_cuts(k, max(1, min(_MOST_CUTS, _CUTS_WORK // k**2)), np.random.default_rng(0))
    return Value(float(_improve_cuts(distance_matrix(points), cuts).min()), False)


@functools.cache
def _subsets(size: int, members: int) -> np.ndarray:
    """Every subset with that many members, as rows of 0 and 1."""
    bits = np.arange(2**size)[:, None] >> np.arange(size) & 1
    return bits[bits.sum(axis=1) == members].astype(float)


def _cheapest_cut(distances: np.ndarray) -> float:
    """The cost of the cheapest cut into halves, found by trying every cut.

    A side of a cut is a subset of the first k/2 points together with a subset of the others.
    """
    k, half = len(distances), len(distances) // 2
    first, second = distances[:half, :half], distances[half:, half:]
    across = distances[:half, half:]
    best = np.inf
    for members in range(half + 1):
        a, b = _subsets(half, members), _subsets(k - half, half - members)
        cuts = a @ across @ (1 - b).T + (1 - a) @ across @ b.T
        cuts += (a @ first * (1 - a)).sum(axis=1)[:, None] + (b @ second * (1 - b)).sum(axis=1)
        best = min(best, cuts.min())
    return float(best)


def _random_cuts(k: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random cuts, as rows of 1 and -1. For odd k a last, empty place evens the halves out."""
    return rng.permuted(np.tile([1.0, -1.0], (count, (k + 1) // 2)), axis=1)


def _improve_cuts(distances: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Make each cut cheaper in place, and return what they then cost."""
    if len(distances) % 2:
        distances = np.pad(distances, (0, 1))
    _change_sides(distances, cuts, cuts @ distances, 1e-10 * distances.max())
    return np.asarray(((cuts > 0) @ distances * (cuts < 0)).sum(axis=1))


@noalloc_kernel
def _change_sides(
    distances: np.ndarray, cuts: np.ndarray, all_pulls: np.ndarray, least_gain: float
) -> None:
    """Let points change sides in pairs for as long as that makes a cut cheaper."""
    k = len(distances)
    for cut in range(len(cuts)):
        sides, pulls, improved = cuts[cut], all_pulls[cut], True
        while improved:
            improved = False
            for i in range(k):
                for j in range(i):
                    change = sides[i] * (pulls[i] - pulls[j]) + 2 * distances[i, j]
                    if (change < -least_gain) & (sides[i] != sides[j]):
                        for x in range(k):
                            pulls[x] += 2 * sides[i] * (distances[j, x] - distances[i, x])
                        sides[i], sides[j], improved = sides[j], sides[i], True


class _BipartitionEvaluator(SwapEvaluator):
    """Remembers in `cuts` the recently cheapest cuts of the slots. Any cut bounds the value."""

    def __init__(self, distances: np.ndarray, k: int, rng: np.random.Generator) -> None:
        super().__init__(distances, k, rng)
        self.cuts = _random_cuts(k, _KEPT_CUTS, rng)

    def evaluate(self, picks: np.ndarray) -> tuple[float, float]:
        cuts = np.vstack([self.cuts[:_STARTS], _random_cuts(self.k, _STARTS, self.rng)])
        costs = _improve_cuts(self.among(picks), cuts)
        self.cuts = np.vstack([cuts[np.argmin(costs)], self.cuts[:-1]])
        return costs.min(), _CALL_WORK + _PAIR_WORK * self.k**2

    def swap_bounds(self, picks: np.ndarray, slot: int) -> np.ndarray:
        rest, sides = np.delete(picks, slot), self.cuts[:, : self.k]
        across = np.delete(sides != sides[:, slot, None], slot, axis=1)
        reach = across @ self.distances[rest]
        return np.asarray((reach + (reach[:, rest] * ~across).sum(axis=1)[:, None]).min(axis=0))


def _floor(points: Points) -> float:
    """A lower bound on the value: a share of the summed distance over all pairs.

    Under a metric of negative type, a cut into h and k − h ≥ h points costs at least h/k of that
    sum. To see this, take z as 1/h on one side and −1/(k − h) on the other, in zᵀDz ≤ 0. Under any
    other metric the share is a third, because by the triangle inequality the pairs within either
    side sum to no more than the cut.
    """
    k, total = len(points), CLIQUE.value(points).value
    floor = total * (k // 2) / k if points.metric.negative_type else total / 3
    return floor * (1 - ROUNDING)


BIPARTITION = Objective(
    "remote-bipartition",
    family=Family.SUM,
    needs_delegates=True,
    measure=_measure,
    solver=greedy_matching,
    search=ExchangeSearch(
        max_sum_search, _measure, _BipartitionEvaluator, max_sum_shortlist, most_picks=48
    ),
    pairs=lambda k: k * k // 4,
    floor=_floor,
)
