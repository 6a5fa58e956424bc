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

# Working sets. A larger one holds better picks, but its graph costs the square of its size.
_COARSE_POINTS, _FINE_POINTS = 600, 400  # For few picks: in a sample, and around the picks.
_POINTS_A_PICK = 12  # For many picks, as far as the graph takes a quarter of the work.
_LEAST_POINTS_A_PICK, _LEAST_IN_FEW_DIMENSIONS = 2, 6  # Whatever the graph takes.
_WHOLE_POOL = 1.5  # A pool of up to this many working sets is not worth sampling.
_SAMPLES = 3  # Working sets in the sample that restarts draw from: more variety, a longer set-up.
_FEWEST_PAIRS = 2**19  # The 4 MB that a graph may take under any limit on memory.
_LOW_COST = 5  # A `bulk_cost` below this means few dimensions, where a graph skips most pairs.
_STRATA = 4  # Candidates by bonus for each pick or group: more choice, a larger graph.

# Shares of the budget: small problems end sooner, and very many picks get more.
_FULL_SIZE, _LEAST_SHARE, _MANY_PICKS = 25_000, 0.02, 1000  # `_FULL_SIZE` is rows times picks.
_MOST_PICKS_TO_RESTART = 64  # With more, a fresh start seldom catches up within the budget.
# New arrangements against more work on the best one. On 15 TSPLIB instances, restarts raise the
# mean share of the optimum from 0.9952 to 0.9971, and end the search in under half the time.
_RESTART_ODDS = 0.75
_COMPRESSION_SHARE = 0.7  # The most of the work. What it leaves when it jams goes to the rounds.
_REPEATS = 3  # Times (1 + effort): the restarts that tie the best before a search ends early.
_MOVES_A_PICK = 60  # Before a threshold is given up: harder thresholds against more rounds.
_PATIENCE_GROWTH, _FIT_PATIENCE = 1.5, 0.5  # Factors on it: each round on the best, and in a fit.
_TRIAL_DIVISOR = 4  # A threshold that is not the last gets fewer moves, and so fails cheaply.
# With more points a pick, small steps exist, and annealing only takes work from guided local
# search. On 17 Geo instances, annealing raises the worst share of the optimum from 0.9891 to
# 0.9994, and improves seven of the values.
_MOST_POINTS_A_PICK_TO_ANNEAL = 16

# Lengths, in the units of `_unit`.
_REACH = 0.2  # What a graph lists beyond the value: fewer graphs against longer lists.
_FIRST_STEP, _LAST_STEP = 0.04, 0.005  # Of the threshold. Long ones gain more, and fail more.
_FIT_GAIN = 0.04  # What a first fit may gain. More goes on with more arrangements that will lose.
_SHRINK = 4  # Of a failed step, and of what each further fit may gain: fewer tries, coarser ones.
_NO_GAIN = 1e-7  # The rounding of float32 lengths.
_SECOND_RING = 12  # The rank of the neighbour that sets the unit. A later one lengthens all steps.
_UNIT_PICKS, _UNIT_ROWS = 64, 8  # The picks and rows sampled for it: steadiness against set-up.
_MOST_UNITS = 20  # In the distance to that neighbour, so that ties cannot make the steps vanish.

# Estimated work: of an attempt, and for each row of the pool in a choice of candidates.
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
        least = k * (_LEAST_IN_FEW_DIMENSIONS if self.few_dimensions else _LEAST_POINTS_A_PICK)
        affordable = max(least, math.isqrt(int(self.work / self.cost / 4)))
        self.size = max(_COARSE_POINTS, min(_POINTS_A_PICK * k, affordable))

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
        crowded = len(pool) > _MOST_POINTS_A_PICK_TO_ANNEAL * len(picks)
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
        moves = int(patience * _MOVES_A_PICK * len(picks))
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
        sparse = n <= _MOST_POINTS_A_PICK_TO_ANNEAL * len(picks)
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
