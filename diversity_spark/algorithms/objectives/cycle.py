"""Remote-cycle: the length of the shortest round trip through the picks."""

import numpy as np

from diversity_spark.algorithms.bounds.cover import ROUNDING, Cover
from diversity_spark.algorithms.bounds.k_center import k_center
from diversity_spark.algorithms.bounds.volume import VolumeProfile
from diversity_spark.algorithms.objectives import tsp
from diversity_spark.algorithms.objectives.objective import Family, Value
from diversity_spark.algorithms.objectives.spacing import STRETCH_OF_A_SUM, SpacingObjective
from diversity_spark.algorithms.search.exchange import (
    ExchangeSearch,
    SwapEvaluator,
    max_min_shortlist,
)
from diversity_spark.algorithms.search.greedy import greedy_max_min
from diversity_spark.algorithms.search.max_min import max_min_search
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import (
    MATRIX_POINTS,
    distance_cost,
    distance_lookup,
    distance_matrix,
    in_fixed_order,
)
from diversity_spark.compute.metrics.points import Points

# The value is exact for up to this many points. Each further point doubles the time and the memory.
EXACT_POINTS = 16
# An inexact value gets at most this many kicks for each pick, and at most this much work for them.
# More kicks find a shorter tour, and take longer.
_KICKS_PER_PICK, _TOUR_WORK = 30, 2e7
# The kicks for each pick in a search's first tour. More kicks leave less of the budget for swaps.
_FIRST_KICKS_PER_PICK = 20
# The estimated work of a kick, and of sorting one pair of picks by its distance.
_KICK_WORK, _PAIR_WORK = 4000, 20
# The most rounds of the Held-Karp lower bound, and the most work for those rounds. More rounds give
# a higher lower bound, and take longer.
_FLOOR_ROUNDS, _FLOOR_WORK = 100, 2e8
# The length of a short tour, as a rough share of the length of the farthest-first traversal's tree.
# A smaller share makes `detour_bound` use more centers.
_TOUR_TO_TREE = 0.8


def _measure(points: Points) -> Value:
    k = len(points)
    if k <= EXACT_POINTS:
        return Value(tsp.shortest_length(distance_matrix(points)), True)
    work = k if k <= MATRIX_POINTS else k * distance_cost(points)
    kicks = min(_KICKS_PER_PICK * k, int(_TOUR_WORK / work))
    return Value(tsp.short_length(in_fixed_order(points), kicks), False)


class _CycleEvaluator(SwapEvaluator):
    """Keeps in `tour` a tour of the current picks' slots, from which each evaluation starts."""

    def __init__(self, distances: np.ndarray, k: int, rng: np.random.Generator) -> None:
        super().__init__(distances, k, rng)
        self.tour = self.latest = np.arange(k)
        self.kicks = _FIRST_KICKS_PER_PICK * k

    def evaluate(self, picks: np.ndarray) -> tuple[float, float]:
        among, self.latest = self.among(picks), self.tour.copy()
        near = np.argsort(among - np.eye(self.k), axis=1)[:, 1 : tsp.NEIGHBOURS + 1]
        length = tsp.shorten(among, near.copy(), self.latest, self.kicks, self.rng)
        # Only the first tour starts from nothing.
        self.kicks = self.k
        return length, _KICK_WORK * self.kicks + _PAIR_WORK * self.k**2

    def swap_bounds(self, picks: np.ndarray, slot: int) -> np.ndarray:
        stops = picks[self.tour[self.tour != slot]]
        stops = np.append(stops, stops[0])
        rows, links = self.distances[stops], self.distances[stops[:-1], stops[1:]]
        return np.asarray(links.sum() + (rows[:-1] + rows[1:] - links[:, None]).min(axis=0))

    def accept(self) -> None:
        self.tour = self.latest


def _floor(points: Points) -> float:
    k = len(points)
    work = k * k if k <= MATRIX_POINTS else k * k * distance_cost(points)
    rounds = max(1, min(_FLOOR_ROUNDS, int(_FLOOR_WORK / work)))
    floor = tsp.held_karp_floor(distance_lookup(points), k, tsp.short_length(points, 0), rounds)
    return floor * (1 - ROUNDING)


def detour_bound(cover: Cover, k: int) -> float:
    """An upper bound on the shortest tour of any k rows.

    Take a tour of some centers, and add for each of the k rows a detour from its nearest center and
    back. That route visits all k rows, so their shortest tour is no longer.
    """
    centers, radius = _best_traversal_prefix(cover.centers, k)
    tour = tsp.short_length(centers, 0) if len(centers) > 1 else 0.0
    return (tour + 2 * k * (radius + cover.radii.max())) * (1 + ROUNDING)


def _spacing_bound(apart: np.ndarray, profile: VolumeProfile | None) -> float:
    """An upper bound on the nearest-neighbour tour (Rosenkrantz, Stearns and Lewis).

    That tour always goes on to the nearest unvisited row, so a step is no longer than the distance
    from its start to any later row. The starts of the j longest steps, together with the last row,
    are therefore j + 1 rows that are pairwise at least the shortest of those steps apart. The step
    that closes the tour is bounded as the distance between any two rows.
    """
    return float(apart.sum() + apart[0])


def detour_centers(points: Points, k: int) -> Points:
    """Centers among `points` for a cover that makes `detour_bound` tight."""
    return k_center(points, len(_best_traversal_prefix(points, k)[0]))


def _best_traversal_prefix(points: Points, k: int) -> tuple[Points, float]:
    """The prefix of a farthest-first traversal that should give the best bound, and its radius."""
    walk = farthest_first(points, max(k, min(2 * k, MATRIX_POINTS)))
    radii = np.append(walk.distances[1:], walk.radius)
    # A tour is a little shorter than the traversal's tree, whose length is known already.
    lengths = np.cumsum(np.append(0.0, walk.distances[1:])) * _TOUR_TO_TREE
    last = int(np.argmin(lengths + 2 * k * radii))
    return points.take(walk.indices[: last + 1]), float(radii[last])


CYCLE = SpacingObjective(
    "remote-cycle",
    family=Family.SPACING,
    needs_delegates=False,
    measure=_measure,
    solver=greedy_max_min,
    search=ExchangeSearch(
        max_min_search, _measure, _CycleEvaluator, max_min_shortlist, most_picks=256
    ),
    pairs=lambda k: k,
    cover_bound=detour_bound,
    cover_centers=detour_centers,
    spacing_bound=_spacing_bound,
    stretch=STRETCH_OF_A_SUM,
    floor=_floor,
)
