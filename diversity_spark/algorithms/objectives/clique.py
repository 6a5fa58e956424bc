"""Remote-clique: the sum of the distances over all pairs of picks."""

from diversity_spark.algorithms.objectives.objective import Family, Objective, Value
from diversity_spark.algorithms.search.matching import greedy_matching
from diversity_spark.algorithms.search.max_sum import max_sum_search
from diversity_spark.compute.geometry.pairwise import distance_sums
from diversity_spark.compute.metrics.points import Points


def _measure(points: Points) -> Value:
    return Value(float(distance_sums(points, points).sum()) / 2, True)


CLIQUE = Objective(
    "remote-clique",
    family=Family.SUM,
    needs_delegates=True,
    measure=_measure,
    solver=greedy_matching,
    search=max_sum_search,
    pairs=lambda k: k * (k - 1) // 2,
)
