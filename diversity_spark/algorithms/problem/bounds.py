"""Upper bounds for the problem with its conditions. Each docstring holds the proof.

Owned rows are those of --away-from, and given rows are those and the included ones.
Included rows, quotas and owned rows can only lower the best value, so a bound for any k rows holds
too. Those here are tighter where the conditions bite.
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
    """A distance within which one of `free` more rows has another, or an owned or `fixed` row.

    Each input row is within `radius` of a center or a given row. So the given rows and the first
    j − 1 of a traversal from them cover the input within some r. Of j rows, one is then within r of
    a given row, or two share a center and are within 2r.
    """
    walk = farthest_first(centers.points, free, initial=gaps_to_given(centers, fixed))
    complete = 0 < len(walk.indices) == free
    return traversal_bound(walk.distances if complete else np.append(walk.distances, 0.0), radius)


def traversal_bound(distances: np.ndarray, radius: float) -> float:
    """`given_rows_bound`, from the `distances` of such a traversal, for as many rows or more."""
    return float(min(distances[0] + radius, 2 * (distances[-1] + radius))) * (1 + ROUNDING)


def net_bound(value: float, distance: float) -> float:
    """For as many rows as there are picks, if each row is within `distance` of a pick or owned row.

    One of those rows is near an owned row, or two share a pick, or else every pick has one. Then
    the two rows at the closest picks are at most `distance` each farther apart than `value`.
    """
    return (value + 2 * distance) * (1 + ROUNDING)


def away_from_bound(problem: Problem, leaders: Block) -> float:
    """A distance within which some pick has an owned row. `leaders` hold the best rows by gap.

    The greedy choice in a matroid has the highest least member.
    """
    gaps = leaders.tags[GAP]
    return float(gaps[problem.quota.best(gaps, groups_of(leaders), problem.fixed)].min())


def group_bound(problem: Problem, rows: Block) -> float:
    """A distance within which two picks of one group lie, if `rows` are the whole input.

    A group has m ≥ 2 picks, and the first m − 1 of a traversal cover it within some r.
    """
    least, groups = problem.quota.at_least, groups_of(rows)
    if least < 2:
        return math.inf
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    radii = (farthest_first(rows.points.take(group), least).distances[-1] for group in members)
    return 2 * float(min(radii)) * (1 + ROUNDING)


def best_bonuses(problem: Problem, leaders: Block) -> np.ndarray:
    """In rising order, figures that the picks' sorted bonuses cannot exceed, one by one.

    That is what the greedy choice in a matroid gives. `leaders` hold the best rows by score.
    """
    bonuses = problem.scoring.bonuses(leaders)
    return np.sort(bonuses[problem.quota.best(bonuses, groups_of(leaders), problem.fixed)])


def scored_bound(problem: Problem, plain: float, bonuses: np.ndarray) -> float:
    """The bound with scores, from one on the distances alone and the `best_bonuses`."""
    bonus = 2 * bonuses[-1] if problem.is_edge else (problem.k - 1) * bonuses.sum()
    return problem.scale * plain + float(bonus) * (1 + ROUNDING)


def lowest_scores_bound(problem: Problem, apart: np.ndarray, bonuses: np.ndarray) -> float:
    """For remote-edge: the closest two of the j lowest-scoring picks have at most the j − 1st and
    jth of the `best_bonuses`. `apart` bounds the closest pair of any 2, 3, … k rows.
    """
    worths = problem.scale * apart + bonuses[:-1] + bonuses[1:]
    return float(worths.min()) * (1 + ROUNDING)


def sum_bound(problem: Problem, leaders: Block, anchors: Points) -> float:
    """The bound of `bounds.negative_type.mean_bound`, over only the rows that the conditions allow.

    Any k rows' distances sum to at most their summed distances to k anchors, less the anchors' own
    sum. That is linear in the rows, as the scores are, so greedy maximises it within the quotas.
    `leaders` hold the best rows by `Problem.scored_sums`.
    """
    if not anchors.metric.negative_type:
        return math.inf
    sums, k = problem.scored_sums(leaders, distance_sums(leaders.points, anchors)), problem.k
    largest = float(sums[problem.quota.best(sums, groups_of(leaders), problem.fixed)].sum())
    among = problem.scale * float(distance_sums(anchors, anchors).sum()) / 2
    total = largest * (1 + ROUNDING) - among * (1 - ROUNDING)
    return total * problem.objective.pairs(k) / math.comb(k, 2)


def before_search(problem: Problem, coreset: CoreSet | None, pool: Block) -> float:
    """For remote-edge, on the input behind `coreset`; or for None, on that in `pool`."""
    bound = pool.points.metric.mean_bound(max(problem.k, 2))
    fixed, free = pool.points.take(slice(problem.fixed)), problem.k - problem.fixed
    if coreset is None:
        bound = min(bound, given_rows_bound(pool, 0.0, fixed, free), group_bound(problem, pool))
    else:
        centers = coreset.block.take(coreset.centers)
        bound = min(bound, given_rows_bound(centers, coreset.radius, fixed, free))
    has_leaders = coreset is None or coreset.sizes is not None
    return min(bound, away_from_bound(problem, pool)) if GAP in pool.tags and has_leaders else bound
