"""`Problem`: the objective, k, and the conditions that the picks must meet."""

from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.coresets.gmm import gaps_to_given
from diversity_spark.algorithms.objectives import Family, Objective, Value
from diversity_spark.algorithms.objectives.edge import EDGE
from diversity_spark.algorithms.problem.quotas import Quota, groups_of
from diversity_spark.algorithms.search.rules import Rules, least_worth
from diversity_spark.compute.block import GAP, GROUP, SCORE, Block
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import distance_sums
from diversity_spark.compute.metrics.points import Points


@dataclass(frozen=True)
class Scoring:
    """A pair counts (1 − w)·d + w·unit·(s₁ + s₂)/2, with scores rescaled from 0 to 1.

    This is the form of Gollapudi and Sharma (WWW 2009). `unit` is the distance that the whole range
    of scores is worth.
    """

    weight: float = 0.0
    low: float = 0.0
    high: float = 0.0
    unit: float = 0.0

    def bonuses(self, block: Block) -> np.ndarray:
        """What each row adds to a pair."""
        if self.low == self.high:
            return np.zeros(len(block))
        # In halves, since the range of two finite scores may overflow.
        shares = (block.tags[SCORE] / 2 - self.low / 2) / (self.high / 2 - self.low / 2)
        return self.top * shares

    @property
    def top(self) -> float:
        """The bonus of the highest score."""
        return self.weight * self.unit / 2


def typical_distance(centers: Block, fixed: Points | None, count: int, is_edge: bool) -> float:
    """What a pair is worth among `count` farthest-first picks: the least distance, or the mean.

    With this unit, a weight of one half gives the scores as much say as the distances, for any k.
    """
    walk = farthest_first(centers.points, max(count, 2), initial=gaps_to_given(centers, fixed))
    gaps = walk.distances[np.isfinite(walk.distances) & (walk.distances > 0)]
    if not len(gaps):
        return 1.0
    if is_edge:
        return float(gaps.min())
    picks = centers.points.take(walk.indices)
    return float(distance_sums(picks, picks).sum()) / (len(picks) * (len(picks) - 1))


@dataclass(frozen=True)
class Problem:
    """The first `fixed` rows of every pool, and of the picks, are in the answer for certain.

    `tags` names those that the rows have. With neither, and no `min_distance`, it is plain.
    """

    objective: Objective
    quota: Quota
    fixed: int = 0
    scoring: Scoring = Scoring()
    tags: tuple[str, ...] = ()
    min_distance: float | None = None

    @classmethod
    def plain(cls, objective: Objective, k: int) -> "Problem":
        return cls(objective, Quota(k, 0, k))

    @property
    def k(self) -> int:
        return self.quota.k

    @property
    def is_plain(self) -> bool:
        return not (self.fixed or self.tags or self.min_distance)

    @property
    def is_edge(self) -> bool:
        return self.objective is EDGE

    @property
    def is_representative(self) -> bool:
        return self.objective.family is Family.COVERAGE

    @property
    def scale(self) -> float:
        """What a unit of distance counts."""
        return 1 - self.scoring.weight

    def caps(self, block: Block) -> np.ndarray:
        """What each row counts with the nearest --away-from row, taken to score as it does."""
        if GAP not in block.tags:
            return np.full(len(block), np.inf)
        return self.scale * block.tags[GAP] + 2 * self.scoring.bonuses(block)

    def rules(self, pool: Block) -> Rules:
        return Rules(
            self.fixed,
            self.caps(pool) if GAP in pool.tags else None,
            groups_of(pool) if GROUP in pool.tags else None,
            self.quota.at_least,
            self.quota.at_most,
            self.scale,
            self.scoring.bonuses(pool) if self.scoring.weight else None,
        )

    def value(self, picks: Block) -> Value:
        if self.is_edge:
            least = self.least_worth(picks)
            return Value(least if np.isfinite(least) else 0.0, True)
        plain, exact = self.objective.value(picks.points)
        bonus = (len(picks) - 1) * float(self.scoring.bonuses(picks).sum())
        return Value(self.scale * plain + bonus, exact)

    def scored_sums(self, block: Block, sums: np.ndarray) -> np.ndarray:
        """From each row's summed distance to k picks: that, and what its score adds."""
        return self.scale * sums + (self.k - 1) * self.scoring.bonuses(block)

    def least_worth(self, picks: Block) -> float:
        """The remote-edge value, but infinite where there is no pair."""
        if len(picks) < 2:
            return float(self.caps(picks).min(initial=np.inf))
        return least_worth(picks.points, np.arange(len(picks)), self.rules(picks))
