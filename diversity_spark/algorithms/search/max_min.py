"""The local search for remote-edge (max-min dispersion).

The search works on a working set, which is a part of the pool that is small enough for a threshold
graph. It sets a threshold a little above the best value so far, and guided local search or
simulated annealing looks for picks that are all farther apart than that threshold.

A small pool is a single working set. In a larger pool, each round first searches a coarse sample to
find a rough arrangement of the picks, and then searches the candidates around those picks to fit
the arrangement to the whole pool. With few picks, most rounds restart from perturbed picks, because
the best arrangement may be quite different from the current one. With many picks in few dimensions,
the search in `compression.py` runs first.
"""

import math
from dataclasses import replace
from typing import NamedTuple, TypeGuard

import numpy as np

from diversity_spark.algorithms.search.annealing import simulated_annealing
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.candidates import CandidateSampler, best_per_slot
from diversity_spark.algorithms.search.compression import compress
from diversity_spark.algorithms.search.guided_local_search import guided_local_search
from diversity_spark.algorithms.search.rules import Rules, least_worth
from diversity_spark.algorithms.search.threshold_graph import (
    LengthScale,
    ThresholdGraph,
    least_length,
    threshold_graph,
)
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import in_few_dimensions, nearest
from diversity_spark.compute.geometry.pairwise import (
    bulk_cost,
    distance_bands,
    distance_cost,
    distance_sums,
)
from diversity_spark.compute.metrics.points import Dense, Points

# A larger working set holds better picks, but the cost of its graph grows with the square of its
# size. With few picks, these are the sizes of the coarse sample and of the candidates around the
# picks.
_COARSE_POINTS, _FINE_POINTS = 600, 400
# With many picks, a working set has up to this many points for each pick, as long as its graph
# takes no more than a quarter of the work.
_POINTS_PER_PICK = 12
# The fewest points for each pick, whatever the graph costs: in general, and in few dimensions.
_LEAST_POINTS_PER_PICK, _LEAST_IN_FEW_DIMENSIONS = 2, 6
# A pool of up to this many times the size of a working set is searched whole, and not sampled.
_WHOLE_POOL = 1.5
# Restarts draw from a sample that is this many times the size of a working set. A larger sample
# gives more varied restarts, and takes longer to draw.
_SAMPLES = 3
# A graph may list this many pairs (4 MB), however low the limit on memory is.
_FEWEST_PAIRS = 2**19
# A `bulk_cost` below this means few dimensions, where most pairs of a graph need not be measured.
_LOW_COST = 5
# The number of candidates that are chosen by their bonus for each pick, and by their worth for each
# group. More candidates offer more choice, and make the graph larger.
_STRATA = 4

# If rows times picks is below `_FULL_SIZE`, the search gets proportionally less work, so that a
# small run ends sooner. It always gets at least `_LEAST_SHARE` of its usual work. With more than
# `_MANY_PICKS` picks, its work grows with the square root of their number.
_FULL_SIZE, _LEAST_SHARE, _MANY_PICKS = 25_000, 0.02, 1000
# With more picks than this, a restart seldom catches up with the best picks within the budget.
_MOST_PICKS_TO_RESTART = 64
# The probability that a round restarts, and does not go on from the best picks. On 15 TSPLIB
# instances, restarts raise the mean share of the optimum from 0.9952 to 0.9971, and end the search
# in under half the time.
_RESTART_ODDS = 0.75
# Compression may take this share of the work. If it gets stuck sooner, the rounds get the rest.
_COMPRESSION_SHARE = 0.7
# The search ends early once this many times (1 + effort) restarts have tied with the best value.
_REPEATS = 3
# A threshold is given up after this many moves for each pick. More moves reach harder thresholds,
# but leave work for fewer rounds.
_MOVES_PER_PICK = 60
# Two factors on that number of moves. The first is applied again after each round that goes on from
# the best picks, and the second is applied in `_fit`.
_PATIENCE_GROWTH, _FIT_PATIENCE = 1.5, 0.5
# The moves are divided by this for every threshold but the last, so that a failure costs little.
_TRIAL_DIVISOR = 4
# With more points than this for each pick, a pick can move in small steps, and annealing only takes
# work from guided local search. On 17 Geo instances, annealing raises the worst share of the
# optimum from 0.9891 to 0.9994, and improves seven of the values.
_MOST_POINTS_PER_PICK_TO_ANNEAL = 16

# The lengths in this group are in the unit that `_unit` returns. A graph lists the pairs that are
# up to `_REACH` farther apart than the current value. With a longer reach, fewer graphs have to be
# built, but their lists are longer.
_REACH = 0.2
# The first and the last step by which the threshold rises. A longer step gains more if it succeeds,
# but fails more often.
_FIRST_STEP, _LAST_STEP = 0.04, 0.005
# `_fit` assumes that its first search may gain this much, and gives up on picks that would still be
# worse than the best. A larger value spends more work on picks that lose in the end.
_FIT_GAIN = 0.04
# A step that fails is divided by this, and so is the assumed gain after each search of `_fit`. A
# larger divisor means fewer tries, which are farther apart.
_SHRINK = 4
# A gain below this may be the rounding of float32 lengths.
_NO_GAIN = 1e-7

# `_unit` compares a pick's nearest neighbour with its neighbour of this rank. A higher rank makes
# the unit, and so all steps, longer.
_SECOND_RING = 12
# `_unit` samples this many picks, and this many further rows. Larger samples give a steadier unit,
# and take longer.
_UNIT_PICKS, _UNIT_ROWS = 64, 8
# The distance to that neighbour is at most this many units, so that ties cannot make the unit 0.
_MOST_UNITS = 20

# The estimated work of an attempt at a threshold, of choosing candidates for each row of the pool,
# and of the further choice for each row under quotas or scores.
_ATTEMPT_WORK, _CANDIDATE_WORK, _CONDITION_WORK = 2e5, 40, 500


class _Solution(NamedTuple):
    picks: np.ndarray
    value: float


def max_min_search(
    pool: Points, picks: np.ndarray, budget: Budget, rng: np.random.Generator, rules: Rules
) -> np.ndarray:
    """Improve `picks` for remote-edge. The result's value is never lower, and usually higher."""
    fixed, free = picks[: rules.fixed], picks[rules.fixed :]
    if rules.fixed:
        rules = replace(rules.without(fixed), caps=_caps_with(pool, fixed, rules))
    if len(free) > 1:
        free = _Search(pool, free, budget, rng, rules).run()
    elif rules.caps is not None:
        groups, spare, room = rules.slack(free, len(pool))
        allowed = (groups == groups[free]) | (spare[groups[free]] > 0) & (room[groups] > 0)
        free = np.argmax(np.where(allowed, rules.caps, -np.inf), keepdims=True)
    return np.concatenate([fixed, free])


def compresses(pool: Points, k: int, has_bonuses: bool) -> TypeGuard[Dense]:
    """Whether the search uses compression, which gains from very many well-spread rows a pick."""
    return k > _MOST_PICKS_TO_RESTART and not has_bonuses and in_few_dimensions(pool)


def _caps_with(pool: Points, fixed: np.ndarray, rules: Rules) -> np.ndarray:
    """Each row's cap, lowered to its least worth with a `fixed` pick, since those never move."""
    if rules.bonus is None:
        caps = rules.scale * nearest(pool, pool.take(fixed))[1]
    else:
        rows, bands = np.arange(len(pool)), distance_bands(pool, pool.take(fixed))
        caps = np.concatenate([rules.worths(d, rows[band], fixed).min(axis=1) for band, d in bands])
    caps[fixed] = -np.inf
    return caps if rules.caps is None else np.minimum(caps, rules.caps)


def _unit(pool: Points, picks: np.ndarray, rules: Rules) -> float:
    """The unit of the threshold's steps: how far a pick's outer neighbours lie beyond its nearest.

    In many dimensions that difference is a small part of the distance itself.
    """
    sample = picks[:: 1 + len(picks) // _UNIT_PICKS]
    others = np.union1d(picks, np.linspace(0, len(pool) - 1, _UNIT_ROWS).astype(np.int64))
    bands = distance_bands(pool.take(sample), pool.take(others))
    worths = np.vstack([rules.worths(distances, sample[band], others) for band, distances in bands])
    worths[sample[:, None] == others] = np.inf
    rings = np.sort(worths, axis=1)[:, [0, min(_SECOND_RING, len(others) - 1) - 1]]
    first, second = np.median(rings, axis=0)
    if second:
        return float(max(second - first, abs(second) / _MOST_UNITS))
    # Most picks are duplicates.
    distances = rules.scale * distance_sums(pool, pool.take(picks[:1]))
    return float((distances + np.abs(rules.bonuses(len(pool)))).max()) / _MOST_UNITS or 1.0


class _Search:
    """The state of one search, which goes on for as long as there is `work` left."""

    def __init__(
        self,
        pool: Points,
        picks: np.ndarray,
        budget: Budget,
        rng: np.random.Generator,
        rules: Rules,
    ) -> None:
        k = len(picks)
        share = min(1.0, _LEAST_SHARE + len(pool) * k / _FULL_SIZE)
        self.work = budget.work(share * max(1.0, k / _MANY_PICKS) ** 0.5)
        self.pool, self.rules, self.rng, self.cost = pool, rules, rng, bulk_cost(pool)
        self.best = _Solution(picks, least_worth(pool, picks, rules))
        self.unit = _unit(pool, picks, rules)
        self.most_pairs = max(_FEWEST_PAIRS, budget.memory // 16)
        self.enough_repeats = _REPEATS + _REPEATS * budget.effort
        self.few_dimensions = self.cost < _LOW_COST
        least = k * (_LEAST_IN_FEW_DIMENSIONS if self.few_dimensions else _LEAST_POINTS_PER_PICK)
        affordable = max(least, math.isqrt(int(self.work / self.cost / 4)))
        self.size = max(_COARSE_POINTS, min(_POINTS_PER_PICK * k, affordable))

    def run(self) -> np.ndarray:
        self._compress()
        if self.work <= 0:
            return self.best.picks
        k = len(self.best.picks)
        whole = len(self.pool) <= _WHOLE_POOL * self.size
        sample = np.arange(len(self.pool)) if whole else self._even_sample()
        tried, patience, repeats, afresh = self.best.picks, 1.0, 0, False
        while self.work > 0 and repeats < self.enough_repeats:
            rows = sample if whole else self._coarse(sample)
            if afresh:
                found = self._threshold_search(rows, self.best, 1.0, afresh=True)
            else:
                # Earlier rounds' picks are good points, and may combine into better picks.
                found = self._threshold_search(np.union1d(rows, tried), self.best, patience)
                patience *= _PATIENCE_GROWTH
            found = found if whole else self._fit(found)
            tried = np.concatenate([found.picks, tried])[: max(k, self.size // 2)]
            gain = (found.value - self.best.value) / self.unit
            if gain > _NO_GAIN:
                self.best, repeats = found, 0
            elif afresh and gain > -_NO_GAIN:
                repeats += 1
            afresh = k <= _MOST_PICKS_TO_RESTART and self.rng.random() < _RESTART_ODDS
        return self.best.picks

    def _compress(self) -> None:
        pool, picks, rules = self.pool, self.best.picks, self.rules
        crowded = len(pool) > _MOST_POINTS_PER_PICK_TO_ANNEAL * len(picks)
        if crowded and compresses(pool, len(picks), rules.bonus is not None):
            allowed = _COMPRESSION_SHARE * self.work
            picks, work = compress(pool, picks, rules, allowed, self.rng)
            self.work -= work
            if (value := least_worth(pool, picks, rules)) > self.best.value:
                self.best = _Solution(picks, value)
                if work >= allowed:
                    # It was still gaining, and the rest would not pay for setting up one round.
                    self.work = 0.0

    def _spend(self, work: float) -> None:
        """Charge for a working set or its graph, but always leave half of the work for using it."""
        self.work -= min(work, self.work / 2)

    def _even_sample(self) -> np.ndarray:
        """An even sample of the pool's rows that their caps do not rule out."""
        caps, rows = self.rules.caps, np.arange(len(self.pool))
        if caps is not None:
            rows = rows[caps >= self.best.value]
        # Restarts each take a different part of a larger sample, where that costs little.
        size = self.size * (_SAMPLES if self.size == _COARSE_POINTS and self.few_dimensions else 1)
        most = max(2 * size, int(self.work / (size * self.cost)))
        if len(rows) > most and not self.few_dimensions:
            rows = self.rng.choice(rows, most, replace=False)
        walk = farthest_first(self.pool.take(rows), size, stop_below=np.finfo(float).tiny)
        return rows[walk.indices]

    def _coarse(self, sample: np.ndarray) -> np.ndarray:
        if len(sample) <= self.size:
            return sample
        self.work -= len(sample) * self.size * self.cost
        start = int(self.rng.integers(len(sample)))
        return sample[farthest_first(self.pool.take(sample), self.size, start=start).indices]

    def _fit(self, found: _Solution) -> _Solution:
        """Search the candidates around the picks, while that gains and may still beat the best."""
        allowance = _FIT_GAIN * self.unit
        while self.work > 0:
            before = found.value
            found = self._threshold_search(self._candidates(found), found, _FIT_PATIENCE)
            gain = found.value - before
            hopeless = found.value + max(2 * gain, allowance) < self.best.value
            if gain <= _NO_GAIN * self.unit or hopeless:
                break
            allowance /= _SHRINK
        return found

    def _candidates(self, found: _Solution) -> np.ndarray:
        n, k, caps = len(self.pool), len(found.picks), self.rules.caps
        # In few dimensions a candidate is measured against only a few neighbours of its pick.
        neighbour_cost = 1.5 if self.few_dimensions else distance_cost(self.pool)
        self._spend(n * (_CANDIDATE_WORK + min(k, 256) * neighbour_cost))
        slots = self.size if self.size > _COARSE_POINTS else _FINE_POINTS
        sampler = CandidateSampler.around(self.pool.take(found.picks), slots // k, n, self.rng)
        limits = None if caps is None else np.where(caps > found.value, np.inf, -np.inf)
        rows = sampler.winners(self.pool, limits)[1]
        if self.rules.groups is None and self.rules.bonus is None:
            return rows
        self._spend(n * _CONDITION_WORK)
        return np.concatenate([rows, *self._candidates_by_rules(found)])

    def _candidates_by_rules(self, found: _Solution) -> list[np.ndarray]:
        """Rows that are good by their group or their bonus, which the sampler does not see."""
        n, rules, picks = len(self.pool), self.rules, found.picks
        owners, gaps = nearest(self.pool, self.pool.take(picks))
        groups, _, room = rules.slack(picks, n)
        bonus, strata = rules.bonuses(n), self.rng.integers(_STRATA, size=n)
        worths = rules.scale * gaps + bonus + bonus[picks][owners]
        jitter = self.rng.random(n) * self.unit / 10
        uncapped = True if rules.caps is None else rules.caps > found.value

        def winners(eligible: np.ndarray, slots: np.ndarray, scores: np.ndarray) -> np.ndarray:
            rows = np.flatnonzero(eligible & uncapped)
            return rows[best_per_slot(slots[rows], scores[rows])]

        has_room = room[groups] > 0
        by_bonus = winners(
            has_room | (groups == groups[picks][owners]), _STRATA * owners + strata, bonus + jitter
        )
        by_gap = winners(has_room, owners, worths)
        by_group = winners(np.isin(groups, groups[picks]), _STRATA * groups + strata, worths)
        return [by_bonus, by_gap, by_group]

    def _threshold_search(
        self, rows: np.ndarray, start: _Solution, patience: float, afresh: bool = False
    ) -> _Solution:
        """The best picks found among `rows` and `start`, which is first perturbed if `afresh`."""
        rows = np.union1d(rows, start.picks)
        points, rules = self.pool.take(rows), self.rules.take(rows)
        picks, value = np.searchsorted(rows, start.picks), start.value
        moves = int(patience * _MOVES_PER_PICK * len(picks))
        while True:
            units = LengthScale(value, self.unit, _REACH)
            graph, measured = threshold_graph(points, rules, units, self.most_pairs)
            self._spend(measured * (bulk_cost(points) + 4))
            if graph is None:
                return self._search_half(rows, _Solution(rows[picks], value), patience)
            length = 0.0
            if afresh:
                length = self._attempt(graph, picks, rules, _REACH, moves // _TRIAL_DIVISOR)
            picks, length = self._raise_threshold(graph, picks, rules, length, moves)
            if length <= _REACH:
                return _Solution(rows[picks], units.worth(length))
            value, afresh = least_worth(points, picks, rules), False
            if self.work <= 0:
                return _Solution(rows[picks], value)

    def _raise_threshold(
        self, graph: ThresholdGraph, best: np.ndarray, rules: Rules, length: float, moves: int
    ) -> tuple[np.ndarray, float]:
        """Picks, and their least length. A step that fails is followed by a smaller one."""
        picks, step = best.copy(), _FIRST_STEP
        while length <= _REACH and self.work > 0:
            # Far below the graph's zero, which other picks have reached, it can take a longer step.
            stride = max(step, -length / 2) if step == _FIRST_STEP else step
            threshold = min(length + stride + _NO_GAIN, _REACH)
            allowed = moves // _TRIAL_DIVISOR if step else moves
            reached = self._attempt(graph, picks, rules, threshold, allowed)
            if reached > min(length + _NO_GAIN, _REACH):
                best, length = picks.copy(), reached
            if reached <= threshold:
                if not step:
                    break
                step = step / _SHRINK if step > _LAST_STEP else 0.0
        return best, length

    def _attempt(
        self, graph: ThresholdGraph, picks: np.ndarray, rules: Rules, threshold: float, moves: int
    ) -> float:
        """Move `picks` to be more than `threshold` apart, if it can. Returns their least length."""
        n = len(graph.caps)
        slack = rules.slack(picks, n)
        reached, work = guided_local_search(graph, picks, slack, threshold, moves, self.rng)
        self.work -= work + _ATTEMPT_WORK + 20 * n
        sparse = n <= _MOST_POINTS_PER_PICK_TO_ANNEAL * len(picks)
        if reached <= threshold and sparse and rules.groups is None:
            found, work = simulated_annealing(graph, picks, threshold, work, self.rng)
            self.work -= work
            if found is not None:
                picks[:] = found
                return least_length(graph, picks, np.bincount(picks, minlength=n) > 0)
        return reached

    def _search_half(self, rows: np.ndarray, start: _Solution, patience: float) -> _Solution:
        """For a working set whose graph is too large to hold."""
        others = np.setdiff1d(rows, start.picks)
        if len(others) > len(start.picks) // 4 + 1:
            return self._threshold_search(others[::2], start, patience)
        self.work = 0.0
        return start
