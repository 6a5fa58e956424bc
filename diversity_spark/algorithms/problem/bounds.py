"""Upper bounds for a problem that has conditions. Each docstring holds the proof.

The given rows are the --away-from rows together with the included rows. A row's gap is its distance
to the nearest --away-from row. The leaders are the rows that may still be among the best k that the
quotas allow; `Quota.leaders` finds them.

Included rows, quotas and --away-from rows can only lower the best value, so a bound on any k rows
still holds. The bounds here are tighter when the conditions restrict the choice.
"""

import math

import numpy as np

from diversity_spark.algorithms.bounds.cover import ROUNDING
from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.gmm import gaps_to_given
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.problem.quotas import groups_of
from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import distance_sums
from diversity_spark.compute.metrics.points import Points


def given_rows_bound(centers: Block, radius: float, fixed: Points | None, free: int) -> float:
    """An upper bound on remote-edge when `free` picks are added to the given rows.

    Each input row is within `radius` of one of `centers` or of a given row. Run farthest-first on
    the centers, starting from the given rows. The given rows and the first j − 1 rows of that
    traversal cover the input within some r. So among any j rows, either one is within r of a given
    row, or two share a center and are within 2r of each other.
    """
    walk = farthest_first(centers.points, free, initial=gaps_to_given(centers, fixed))
    complete = 0 < len(walk.indices) == free
    return traversal_bound(walk.distances if complete else np.append(walk.distances, 0.0), radius)


def traversal_bound(distances: np.ndarray, radius: float) -> float:
    """The bound of `given_rows_bound`, from the `distances` of a traversal that is already done.

    It holds for len(distances) added picks, or for more.
    """
    return float(min(distances[0] + radius, 2 * (distances[-1] + radius))) * (1 + ROUNDING)


def net_bound(value: float, distance: float) -> float:
    """An upper bound on remote-edge for any selection with as many rows as the picks.

    The picks have the remote-edge value `value`, and every row is within `distance` of a pick or an
    --away-from row. In another selection of the same size, either a row is that near an --away-from
    row, or two rows are that near the same pick, or every pick has exactly one row that near. In
    the last case, the rows at the closest two picks are at most `value` + 2·`distance` apart.
    """
    return (value + 2 * distance) * (1 + ROUNDING)


def away_from_bound(problem: Problem, leaders: Block) -> float:
    """An upper bound on the least gap of any picks within the quotas.

    `leaders` must include the leaders by gap. The greedy choice in a matroid maximises its least
    member, so no allowed picks have a higher least gap than the greedy ones.
    """
    gaps = leaders.tags[GAP]
    return float(gaps[problem.quota.best(gaps, groups_of(leaders), problem.fixed)].min())


def group_bound(problem: Problem, rows: Block) -> float:
    """An upper bound on remote-edge from the groups' minimums. `rows` must be the whole input.

    Each group has at least m ≥ 2 picks. The first m − 1 rows of a farthest-first traversal of a
    group cover it within some r, so two of the group's picks are within 2r of each other.
    """
    least, groups = problem.quota.at_least, groups_of(rows)
    if least < 2:
        return math.inf
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    radii = (farthest_first(rows.points.take(group), least).distances[-1] for group in members)
    return 2 * float(min(radii)) * (1 + ROUNDING)


def best_bonuses(problem: Problem, leaders: Block) -> np.ndarray:
    """Upper bounds on the picks' bonuses: the ith lowest bonus is at most the ith entry.

    The entries are the sorted bonuses of the greedy choice, which in a matroid is best at every
    rank. `leaders` must include the leaders by score.
    """
    bonuses = problem.scoring.bonuses(leaders)
    return np.sort(bonuses[problem.quota.best(bonuses, groups_of(leaders), problem.fixed)])


def scored_bound(problem: Problem, plain: float, bonuses: np.ndarray) -> float:
    """An upper bound with scores, from a bound `plain` on distances and the `best_bonuses`."""
    bonus = 2 * bonuses[-1] if problem.is_edge else (problem.k - 1) * bonuses.sum()
    return problem.scale * plain + float(bonus) * (1 + ROUNDING)


def lowest_scores_bound(problem: Problem, apart: np.ndarray, bonuses: np.ndarray) -> float:
    """An upper bound on remote-edge with scores, from the picks that score lowest.

    `apart` bounds the closest distance among any 2, 3, … k rows. For each j, take the j picks with
    the lowest scores. The closest two of them are within the bound for j rows, and their bonuses
    are at most the (j − 1)th and the jth of the `best_bonuses`.
    """
    worths = problem.scale * apart + bonuses[:-1] + bonuses[1:]
    return float(worths.min()) * (1 + ROUNDING)


def sum_bound(problem: Problem, leaders: Block, anchors: Points) -> float:
    """The bound of `negative_type.mean_bound`, over only the selections that conditions allow.

    Under a metric of negative type, the distances among any k rows sum to at most the rows' summed
    distances to k anchors, less the sum of the distances among the anchors. That expression is a
    sum with one term for each row, as the scores are, so the greedy choice maximises it within the
    quotas. `leaders` must include the leaders by `Problem.scored_sums`.
    """
    if not anchors.metric.negative_type:
        return math.inf
    sums, k = problem.scored_sums(leaders, distance_sums(leaders.points, anchors)), problem.k
    largest = float(sums[problem.quota.best(sums, groups_of(leaders), problem.fixed)].sum())
    among = problem.scale * float(distance_sums(anchors, anchors).sum()) / 2
    total = largest * (1 + ROUNDING) - among * (1 - ROUNDING)
    return total * problem.objective.pairs(k) / math.comb(k, 2)


def before_search(problem: Problem, coreset: CoreSet | None, pool: Block) -> float:
    """An upper bound on remote-edge that needs no further pass over the input.

    The input is the one that `coreset` summarises, or is `pool` itself if `coreset` is None.
    """
    bound = pool.points.metric.mean_bound(max(problem.k, 2))
    fixed, free = pool.points.take(slice(problem.fixed)), problem.k - problem.fixed
    if coreset is None:
        bound = min(bound, given_rows_bound(pool, 0.0, fixed, free), group_bound(problem, pool))
    else:
        centers = coreset.block.take(coreset.centers)
        bound = min(bound, given_rows_bound(centers, coreset.radius, fixed, free))
    has_leaders = coreset is None or coreset.sizes is not None
    return min(bound, away_from_bound(problem, pool)) if GAP in pool.tags and has_leaders else bound
