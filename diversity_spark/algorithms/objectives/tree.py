"""Remote-tree: the length of the shortest tree that joins the picks."""

import numpy as np

from diversity_spark.algorithms.bounds.cover import Cover, closest_pair_bounds
from diversity_spark.algorithms.bounds.volume import VolumeProfile
from diversity_spark.algorithms.objectives.cycle import detour_bound, detour_centers
from diversity_spark.algorithms.objectives.mst import spanning_tree
from diversity_spark.algorithms.objectives.objective import Family, Value
from diversity_spark.algorithms.objectives.spacing import STRETCH_OF_A_SUM, SpacingObjective
from diversity_spark.algorithms.search.exchange import (
    ExchangeSearch,
    SwapEvaluator,
    max_min_shortlist,
)
from diversity_spark.algorithms.search.greedy import greedy_max_min
from diversity_spark.algorithms.search.max_min import max_min_search
from diversity_spark.compute.geometry.pairwise import distance_lookup
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.points import Points


def _measure(points: Points) -> Value:
    k = len(points)
    tree = spanning_tree(distance_lookup(points), np.arange(k), np.zeros(k))
    return Value(float(tree.lengths.sum()), True)


class _TreeEvaluator(SwapEvaluator):
    def evaluate(self, picks: np.ndarray) -> tuple[float, float]:
        tree = spanning_tree(self.distances, picks, np.zeros(len(self.distances)))
        return tree.lengths.sum(), 3 * self.k**2

    def swap_bounds(self, picks: np.ndarray, slot: int) -> np.ndarray:
        totals = np.zeros(len(self.distances))
        tree = spanning_tree(self.distances, np.delete(picks, slot), totals)
        _insert_each(self.distances[tree.members], tree.parents, tree.lengths, totals)
        return totals


@noalloc_kernel
def _insert_each(
    links: np.ndarray, parents: np.ndarray, lengths: np.ndarray, totals: np.ndarray
) -> None:
    """For each point x, the length of the minimum spanning tree with x added (Chin and Houck).

    Going from the leaves up, each member keeps the shorter of its links to its parent and to x. The
    longer link then counts as another way to join the parent to x.
    """
    for member in range(len(links) - 1, 0, -1):
        own, parents_own, length = links[member], links[parents[member]], lengths[member]
        for x in range(len(totals)):
            totals[x] += min(own[x], length)
            parents_own[x] = min(parents_own[x], max(own[x], length))
    for x in range(len(totals)):
        totals[x] += links[0, x]


def _cover_bound(cover: Cover, k: int) -> float:
    """The lower of the spacing bound and a tour's bound: a tour less its longest link is a tree."""
    by_spacing = _spacing_bound(closest_pair_bounds(cover, k), None)
    return min(detour_bound(cover, k) * (k - 1) / k, by_spacing)


def _spacing_bound(apart: np.ndarray, profile: VolumeProfile | None) -> float:
    """An upper bound on the minimum spanning tree of any k rows.

    Link the closest two rows, set one of them aside, and repeat with the rest. That builds a
    spanning tree whose links are bounded, one each, by the entries of `apart`.
    """
    return min(float(apart.sum()), profile.tree_bound(apart) if profile else np.inf)


TREE = SpacingObjective(
    "remote-tree",
    family=Family.SPACING,
    needs_delegates=True,
    measure=_measure,
    solver=greedy_max_min,
    search=ExchangeSearch(
        max_min_search, _measure, _TreeEvaluator, max_min_shortlist, most_picks=512
    ),
    pairs=lambda k: k - 1,
    cover_bound=_cover_bound,
    cover_centers=detour_centers,
    spacing_bound=_spacing_bound,
    stretch=STRETCH_OF_A_SUM,
)
