"""Remote-edge: the distance between the closest two picks."""

import numpy as np

from diversity_spark.algorithms.bounds.cover import Cover, closest_pair_bounds
from diversity_spark.algorithms.bounds.decremental import decremental_bound
from diversity_spark.algorithms.bounds.k_center import k_center
from diversity_spark.algorithms.objectives.objective import Family, Value
from diversity_spark.algorithms.objectives.spacing import SpacingObjective
from diversity_spark.algorithms.search.greedy import greedy_max_min
from diversity_spark.algorithms.search.max_min import max_min_search
from diversity_spark.algorithms.search.rules import NO_RULES, least_worth
from diversity_spark.compute.metrics.points import Points


def _measure(points: Points) -> Value:
    return Value(least_worth(points, np.arange(len(points)), NO_RULES), True)


def _cover_bound(cover: Cover, k: int) -> float:
    return float(closest_pair_bounds(cover, k)[-1])


EDGE = SpacingObjective(
    "remote-edge",
    family=Family.SPACING,
    needs_delegates=False,
    measure=_measure,
    solver=greedy_max_min,
    search=max_min_search,
    pairs=lambda k: 1,
    cover_bound=_cover_bound,
    cover_centers=lambda points, k: k_center(points, k - 1),
    spacing_bound=lambda apart, _: float(apart[-1]),
    bound_search=decremental_bound,
)
