"""The local search for remote-star, remote-bipartition, remote-tree and remote-cycle.

It starts with the search for a simpler, similar objective: remote-clique for the first two, and
remote-edge for the other two. It then swaps one pick at a time, and leaves a local optimum by a
kick, which is a few random swaps. The swaps use the distance matrix of a working set, which is a
small part of the pool. An objective only has to supply a `SwapEvaluator`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.candidates import CandidateSampler
from diversity_spark.algorithms.search.max_sum import max_sum_candidates
from diversity_spark.algorithms.search.rules import NO_RULES, Rules
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import distance_matrix, distance_sums
from diversity_spark.compute.metrics.points import Points

# A large pool is searched in this many working sets, one after another. More rounds follow the
# moving picks better, but each round gets less work.
_ROUNDS = 3
# A working set has at least this many points, and this many for each pick. A larger set offers more
# choice, and makes each swap slower.
_WORKING_POINTS, _POINTS_PER_PICK = 512, 8
# The shares of the budget for the search under the simpler objective, and for the swaps after it.
_FIRST_SHARE, _EXCHANGE_SHARE = 0.4, 0.6
# If rows times picks is below `_FULL_SIZE`, the swaps get proportionally less work, so that a small
# run ends sooner. They always get at least `_LEAST_SHARE` of their usual work.
_FULL_SIZE, _LEAST_SHARE = 4000, 0.02
# The most replacements that are evaluated for one pick in a turn. More tries make up for loose
# `swap_bounds`, but each costs an evaluation.
_TRIES_PER_SLOT = 3
# The most picks that a kick swaps at random. Larger kicks escape from deeper local optima, but take
# longer to recover from.
_MOST_KICKED = 4
# The estimated work of the Python and numpy calls around one call of an evaluator.
_CALL_WORK = 4e4
# A swap must raise the value by more than this factor, since a smaller gain may be rounding.
_LEAST_GAIN = 1 + 1e-10

Search = Callable[[Points, np.ndarray, Budget, np.random.Generator, Rules], np.ndarray]


class SwapEvaluator(ABC):
    """Computes one objective's value for k picks, from the distance matrix of a working set.

    A slot is an index into the picks. An evaluator may keep state from one call to the next.
    """

    def __init__(self, distances: np.ndarray, k: int, rng: np.random.Generator) -> None:
        self.distances, self.k, self.rng = distances, k, rng

    @abstractmethod
    def evaluate(self, picks: np.ndarray) -> tuple[float, float]:
        """The value of `picks`, or a close upper bound on it, and the work that this took."""

    @abstractmethod
    def swap_bounds(self, picks: np.ndarray, slot: int) -> np.ndarray:
        """For each point, an upper bound on the value if that point replaced the pick in `slot`."""

    def accept(self) -> None:  # noqa: B027  Only one that remembers needs it.
        """Note that the search continues from the picks that were last given to `evaluate`."""

    def among(self, picks: np.ndarray) -> np.ndarray:
        """The distance matrix of `picks`."""
        return self.distances[picks[:, None], picks]


Shortlist = Callable[[Points, np.ndarray, int, np.random.Generator], np.ndarray]


def max_sum_shortlist(
    pool: Points, picks: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `count` rows that could replace a pick, by their summed distance to the picks."""
    sums = distance_sums(pool, pool.take(picks))
    return max_sum_candidates(pool, picks, sums, count, rng, NO_RULES, thorough=True)


def max_min_shortlist(
    pool: Points, picks: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """About `count` rows that could replace a pick, by their distance to the other picks."""
    sampler = CandidateSampler.around(pool.take(picks), max(1, count // len(picks)), len(pool), rng)
    return sampler.winners(pool)[1]


@dataclass(frozen=True)
class ExchangeSearch:
    """A `Search` that runs the search `first`, and then swaps picks under the real objective.

    `shortlist` finds the rows around the picks that a working set should hold. With more than
    `most_picks` picks, swaps gain too little for their cost, and only `first` runs.
    """

    first: Search
    measure: Callable[[Points], tuple[float, bool]]
    evaluator: type[SwapEvaluator]
    shortlist: Shortlist
    most_picks: int

    def __call__(
        self,
        pool: Points,
        picks: np.ndarray,
        budget: Budget,
        rng: np.random.Generator,
        rules: Rules,
    ) -> np.ndarray:
        n, k = len(pool), len(picks)
        if k < 2:
            return picks
        size = min(max(_WORKING_POINTS, _POINTS_PER_PICK * k), budget.matrix_points)
        exchanging = k <= min(self.most_picks, size // 2)
        rules = Rules(fixed=rules.fixed)
        found = self.first(pool, picks, budget.times(_FIRST_SHARE if exchanging else 1), rng, rules)
        best = max((self._valued(pool, each) for each in (picks, found)), key=lambda pair: pair[0])
        rounds = (_ROUNDS if n > size else 1) * exchanging
        sample = farthest_first(pool, (size - k) // 3).indices if rounds > 1 else np.arange(n)
        share = min(1.0, _LEAST_SHARE + n * k / _FULL_SIZE)
        for _ in range(rounds):
            picks, room = best[1], size - k - len(sample)
            near = self.shortlist(pool, picks, room, rng) if rounds > 1 else sample
            working = np.concatenate([picks, np.setdiff1d(np.union1d(sample, near), picks)])
            evaluator = self.evaluator(distance_matrix(pool.take(working)), k, rng)
            work = budget.work(_EXCHANGE_SHARE / rounds * share)
            found = working[_exchange(evaluator, len(working), k, rules.fixed, work, rng)]
            best = max(best, self._valued(pool, found), key=lambda pair: pair[0])
        return best[1]

    def _valued(self, pool: Points, picks: np.ndarray) -> tuple[float, np.ndarray]:
        return self.measure(pool.take(picks))[0], picks


def _exchange(
    evaluator: SwapEvaluator, n: int, k: int, fixed: int, work: float, rng: np.random.Generator
) -> np.ndarray:
    """The best k of n positions found, starting from the first k."""
    best = picks = np.arange(k)
    record = value = evaluator.evaluate(picks)[0]
    evaluator.accept()
    slots, turn, idle = fixed + rng.permutation(k - fixed), 0, 0
    while work > 0 and n > k:
        if idle >= len(slots):
            picks, idle = best.copy(), 0
            count = rng.integers(min(len(slots), n - k, _MOST_KICKED)) + 1
            kicked = rng.choice(slots, count, replace=False)
            picks[kicked] = rng.choice(np.setdiff1d(np.arange(n), best), count, replace=False)
            value, spent = evaluator.evaluate(picks)
            evaluator.accept()
            work -= spent + 4 * _CALL_WORK
        slot, turn, idle = slots[turn % len(slots)], turn + 1, idle + 1
        bounds = evaluator.swap_bounds(picks, slot)
        bounds[picks] = -np.inf
        work -= 2 * k * (n + k) + _CALL_WORK
        for _ in range(_TRIES_PER_SLOT):
            trial = picks.copy()
            trial[slot] = np.argmax(bounds)
            if bounds[trial[slot]] <= value * _LEAST_GAIN:
                break
            reached, spent = evaluator.evaluate(trial)
            work -= spent + _CALL_WORK
            if reached > value * _LEAST_GAIN:
                picks, value, idle = trial, reached, 0
                evaluator.accept()
                break
            bounds[trial[slot]] = -np.inf
        if value > record:
            best, record = picks, value
    return best
