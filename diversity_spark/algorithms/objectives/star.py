"""Remote-star: the summed distance from the most central pick to the others."""

import numpy as np

from diversity_spark.algorithms.objectives.objective import Family, Objective, Value
from diversity_spark.algorithms.search.exchange import (
    ExchangeSearch,
    SwapEvaluator,
    max_sum_shortlist,
)
from diversity_spark.algorithms.search.matching import greedy_matching
from diversity_spark.algorithms.search.max_sum import max_sum_search
from diversity_spark.compute.geometry.pairwise import distance_sums
from diversity_spark.compute.metrics.points import Points


def _measure(points: Points) -> Value:
    return Value(float(distance_sums(points, points).min()), True)


class _StarEvaluator(SwapEvaluator):
    def evaluate(self, picks: np.ndarray) -> tuple[float, float]:
        return self.among(picks).sum(axis=1).min(), 3 * len(picks) ** 2

    def swap_bounds(self, picks: np.ndarray, slot: int) -> np.ndarray:
        rest = np.delete(picks, slot)
        rows = self.distances[rest]
        own = rows.sum(axis=0)
        rows += own[rest, None]
        return np.asarray(np.minimum(own, rows.min(axis=0)))


STAR = Objective(
    "remote-star",
    family=Family.SUM,
    needs_delegates=True,
    measure=_measure,
    solver=greedy_matching,
    search=ExchangeSearch(
        max_sum_search, _measure, _StarEvaluator, max_sum_shortlist, most_picks=512
    ),
    pairs=lambda k: k - 1,
)
