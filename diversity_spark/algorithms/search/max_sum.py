"""The local search for remote-clique (max-sum dispersion), by swaps and random kicks.

Let g(x) be the summed distance from x to the picks. Putting x in place of the pick s gains g(x) −
g(s) − d(x, s). Each round searches a working set, made of the picks with the lowest g and the other
rows with the highest g, and then updates g over the whole pool. A kick is a few random swaps, which
take the search out of a local optimum.
"""

import numpy as np

from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.candidates import best_per_slot
from diversity_spark.algorithms.search.rules import QuotaSlack, Rules, allows, record_swap
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.pairwise import bulk_cost, distance_matrix, distance_sums
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.metrics.points import Points

# The size of a working set. A larger one needs fewer rounds, but the cost of its distance matrix
# grows with the square of its size.
_WORKING_POINTS = 1024
# The most picks that a kick swaps at random. Larger kicks escape from deeper local optima, but take
# longer to recover from. Without kicks, three of 74 instances with a proven optimum miss it, by up
# to 0.07%.
_MOST_KICKED = 8
# A round has at most `_MOST_KICKS` kicks, and kicks times picks times points is at most
# `_KICKS_WORK`. More kicks find a higher value, and take longer.
_MOST_KICKS, _KICKS_WORK = 400, 4e7
# `_ranked` draws its sample from this many times as many of the highest scores as it returns. A
# larger depth gives more varied rows, but weaker ones.
_DEPTH = 64
# Up to 1/4 of the candidates are the best rows of their groups, and up to 1/3 are the best
# replacements for single picks. The others are chosen by their summed distance.
_GROUP_DIVISOR, _PICK_DIVISOR = 4, 3
# The estimated work of a round for each row of the pool, besides the work on its distances.
_ROW_WORK = 50
# A gain below this share of the largest sum may be rounding.
_NO_GAIN = 1e-12


def max_sum_search(
    pool: Points, picks: np.ndarray, budget: Budget, rng: np.random.Generator, rules: Rules
) -> np.ndarray:
    """Improve `picks` for remote-clique. The result's value is never lower, and usually higher."""
    n, k, picks = len(pool), len(picks), picks.copy()
    size, cost = min(_WORKING_POINTS, budget.matrix_points), bulk_cost(pool)
    sums = rules.scale * distance_sums(pool, pool.take(picks)) + (k - 1) * rules.bonuses(n)
    affordable = _KICKS_WORK / (min(k, size) * min(n, size))
    kicks = int(min(n * k, affordable, _MOST_KICKS) * budget.effort)
    work, idle = budget.work() + 2 * budget.effort * n * k * cost, 0
    while work > 0 and idle < (1 if n <= size else 2):
        weakness = -sums[picks[rules.fixed :]]
        slots = rules.fixed + _ranked(weakness, size // 2 if n > size else k, rng)
        room = size - len(slots)
        others = max_sum_candidates(pool, picks, sums, room, rng, rules, thorough=idle > 0)
        working = np.concatenate([picks[slots], np.setdiff1d(others, picks)])
        slack = rules.slack(picks, n)
        slack = slack._replace(groups=slack.groups[working])
        distances = rules.scale * distance_matrix(pool.take(working))
        # Kicks are wasted while plain swaps still find gains.
        draws = rng.integers(2**30, size=(kicks if idle or n <= size else 0, _MOST_KICKED, 2))
        chosen = _iterated_swaps(distances, sums[working], len(slots), slack, draws)
        leaving = np.setdiff1d(picks[slots], working[chosen])
        entering = working[chosen[chosen >= len(slots)]]
        picks[slots] = working[chosen]
        if len(leaving):
            sums += rules.scale * (
                distance_sums(pool, pool.take(entering)) - distance_sums(pool, pool.take(leaving))
            )
        idle = 0 if len(leaving) and n > size else idle + 1
        work -= (len(working) ** 2 + 2 * n * len(leaving)) * cost + _ROW_WORK * n
        work -= 3 * (len(draws) + 1) * len(slots) * len(working)
    return picks


def _ranked(scores: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The positions of up to `count` scores: the highest, and a sample that thins out with rank.

    The rows with the highest scores alone would all lie on one side of the picks, and a few swaps
    use up what that side has to gain.
    """
    if len(scores) <= count:
        return np.arange(len(scores))
    deepest = min(len(scores), _DEPTH * count)
    top = np.argpartition(-scores, deepest - 1)[:deepest]
    top = top[np.argsort(-scores[top], kind="stable")]
    sparse = count // 2 * (deepest / (count // 2)) ** rng.random(count // 2)
    return top[np.union1d(np.arange(count // 2), sparse.astype(np.int64) % deepest)]


def max_sum_candidates(
    pool: Points,
    picks: np.ndarray,
    sums: np.ndarray,
    count: int,
    rng: np.random.Generator,
    rules: Rules,
    thorough: bool,
) -> np.ndarray:
    """Up to `count` rows that are not picks and have large `sums`.

    If `thorough`, the result also includes, for each pick, its best replacement among the rows
    nearest to it. On 36 random inputs of 12,000 rows, leaving those replacements out loses 0.1% of
    the value on average, and 2.6% at most.
    """
    others = np.setdiff1d(np.arange(len(pool)), picks, assume_unique=True)
    if len(others) <= count:
        return others
    lists = []
    if rules.groups is not None:
        # A row of a full group has only that group's picks to beat.
        groups, spare, room = rules.slack(picks, len(pool))
        movable, weakest = picks[rules.fixed :], np.full(len(room), np.inf)
        np.minimum.at(weakest, groups[movable], sums[movable])
        weakest[room > 0] = np.minimum(weakest[room > 0], weakest[spare > 0].min(initial=np.inf))
        margins = sums[others] - weakest[groups[others]]
        best = best_per_slot(groups[others], margins)
        lists.append(others[best[_ranked(margins[best], count // _GROUP_DIVISOR, rng)]])
    else:
        margins = sums[others] - sums[picks[rules.fixed :]].min()
    if thorough and (margins > 0).any():
        promising = others[margins > 0]
        owners, gaps = nearest(pool.take(promising), pool.take(picks))
        gains = sums[promising] - sums[picks][owners] - rules.scale * gaps
        best = best_per_slot(owners, gains)
        lists.append(promising[best[_ranked(gains[best], count // _PICK_DIVISOR, rng)]])
    lists.append(others[_ranked(margins, count - sum(map(len, lists)), rng)])
    return np.unique(np.concatenate(lists))


def _iterated_swaps(
    distances: np.ndarray, sums: np.ndarray, k: int, slack: QuotaSlack, draws: np.ndarray
) -> np.ndarray:
    """The best k positions found, starting from the first k."""
    best, barred = np.arange(k), np.where(np.arange(len(sums)) < k, np.inf, 0.0)
    least_gain = _NO_GAIN * float(np.abs(sums).max() + distances.max())
    _kick_and_swap(distances, sums, barred, slack, draws, least_gain, best.copy(), best)
    return best


@noalloc_kernel
def _kick_and_swap(
    distances: np.ndarray,
    sums: np.ndarray,
    barred: np.ndarray,
    slack: QuotaSlack,
    draws: np.ndarray,
    least_gain: float,
    picks: np.ndarray,
    best: np.ndarray,
) -> None:
    """Swap while that gains, then force a few random swaps, and so on. `barred` is inf on picks."""
    k, n, slot, ahead = len(picks), len(sums), int(np.int64(0)), 0.0
    for kick in range(len(draws) + 1):
        idle = 0
        while idle < k:
            slot, idle = (slot + 1) % k, idle + 1
            old, row = picks[slot], distances[picks[slot]]
            new, record, beaten = -1, sums[old] + least_gain, False
            for x in range(n):
                beaten |= sums[x] - row[x] - barred[x] > record
            for x in range(n if beaten else 0):
                if sums[x] - row[x] - barred[x] > record and allows(slack, old, x):
                    new, record = x, sums[x] - row[x]
            if new >= 0:
                ahead += _swap(distances, sums, barred, slack, picks, slot, new)
                idle = 0
        if ahead > least_gain:
            ahead = 0.0
            for at in range(k):
                best[at] = picks[at]
        for step in range(1 + kick % min(k + 1, draws.shape[1]) if kick < len(draws) else 0):
            slot = draws[kick, step, 0] % k
            for offset in range(n):
                new = (draws[kick, step, 1] + offset) % n
                if not barred[new] and allows(slack, picks[slot], new):
                    ahead += _swap(distances, sums, barred, slack, picks, slot, new)
                    break


@inline_kernel
def _swap(
    distances: np.ndarray,
    sums: np.ndarray,
    barred: np.ndarray,
    slack: QuotaSlack,
    picks: np.ndarray,
    slot: int,
    new: int,
) -> float:
    old = picks[slot]
    gain = sums[new] - sums[old] - distances[old, new]
    for x in range(len(sums)):
        sums[x] += distances[new, x] - distances[old, x]
    picks[slot], barred[old], barred[new] = new, 0.0, np.inf
    record_swap(slack, old, new)
    return float(gain)
