"""Refining k-medoids by scans: improve the picks, measure their mean distance, and order them.

A first pass measures the picks from the core-set, and finds candidates to replace them. Each round
then has three steps:

1. A pass samples clients, and lists each client's nearest among the picks and the candidates.
2. The driver swaps picks for candidates by FasterPAM, on those lists.
3. A pass measures the new picks on every row, and finds the next candidates.

The swaps see only a sample and may do harm, so the answer is the picks that measured best.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.weighted_sample import sample_of
from diversity_spark.algorithms.problem.ordering import gaps_to_earlier
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.facility_location import greedy_order
from diversity_spark.algorithms.search.fasterpam import fasterpam
from diversity_spark.algorithms.search.neighbour_lists import (
    LISTED_PICKS,
    REACH,
    ROWS_PER_PICK,
    NeighbourLists,
    discount_self,
    list_length,
    most_entries,
)
from diversity_spark.compute.block import GROUP, Block, Pool
from diversity_spark.compute.geometry.pairwise import distance_cost
from diversity_spark.compute.geometry.several_nearest import pair_cost
from diversity_spark.compute.labels import first_of_each
from diversity_spark.compute.metrics.points import concat
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import CombinedPass, Pass
from diversity_spark.runtime.engines.broadcast import Broadcasts
from diversity_spark.verbs.select.refine.loop import Answer
from diversity_spark.verbs.select.representative.scans import (
    CandidateFinder,
    GapSum,
    GapSumScan,
    ListScan,
    SampledCosts,
    clusters_of,
)
from diversity_spark.verbs.select.representative.solve import PAIR_WORK, swap_among

T = TypeVar("T")

# Three counts for each pick: the number of clients, the number of rows that are scored as possible
# candidates, and the least and greatest number of candidates. More clients or scored rows would not
# place a pick any better, and more candidates would leave room for fewer clients.
_CLIENTS_PER_PICK, _SCORED_PER_PICK, _CANDIDATES_PER_PICK = 512, 2048, (2, 64)
# The reference rows of a cluster: the fewest that tell candidates apart, and the most that help.
_REFERENCES_PER_CLUSTER = (8, 512)
# The report compares the picks with random ones, which are measured on about this many rows. The
# cost of few random picks varies more, so several sets of them are drawn.
_RANDOM_ROWS, _RANDOM_DRAWS, _FEW_PICKS = 50_000, 5, 100


@dataclass(frozen=True)
class MedoidStage:
    """One stage of refinement, of `fewest` to `most` rounds, as its `effort` allows.

    `effort` is in the unit of `Budget`. After `fewest` rounds, the stage ends as soon as a round
    lowers the mean distance by less than the share `gain`.
    """

    effort: float
    fewest: int
    most: int
    gain: float


_NORMAL, _BEST = MedoidStage(1.0, 1, 8, 3e-3), MedoidStage(5.0, 2, 16, 2e-4)
_STAGES = {"fast": (), "normal": (_NORMAL,), "best": (_NORMAL, _BEST)}


def refine_medoids(
    problem: Problem,
    coreset: CoreSet,
    start: Pool,
    dataset: Dataset,
    included: int,
    effort: str,
    seed: int,
) -> tuple[Answer, float]:
    """Return the refined answer, and for comparison the mean distance that k random picks give.

    The first `included` picks are the `--include` rows. They stay first, and the others follow in
    greedy order.
    """
    run = _MedoidRefinement(problem, coreset, start, dataset, seed)
    random_value = run.begin(included, find_candidates=effort != "fast")
    for stage in _STAGES[effort]:
        run.refine(stage, last=stage is _STAGES[effort][-1])
    order_rng = np.random.default_rng(seed)
    order = greedy_order(run.picks.points, included, *sample_of(coreset), order_rng)
    picks = run.picks.take(order)
    answer = Answer(
        picks, run.value, True, math.inf, run.is_optimal, run.scans, gaps_to_earlier(picks)
    )
    return answer, random_value


class _MedoidRefinement:
    """The state of a refinement: the best `picks` so far, and their mean distance `value`.

    `sample` and `weights` are the core-set's, and `candidates` come from the latest pass. If the
    pool of `start` has every input row, the passes run on the sample at the driver, and the input
    is not read again.
    """

    def __init__(
        self, problem: Problem, coreset: CoreSet, start: Pool, dataset: Dataset, seed: int
    ) -> None:
        self.problem, self.start, self.dataset = problem, start, dataset
        self.sample, self.weights = sample_of(coreset)
        self.rows, self.rng = dataset.usable_rows, np.random.default_rng(seed)
        self.sample_has_all = len(self.sample) == self.rows
        self.picks, self.value, self.scans = start.picks, math.inf, 0
        self.candidates: Block | None = None
        self.broadcasts = Broadcasts(dataset.input.engine, dataset.memory // 2)
        # The work of measuring one pair, and of measuring every row against every pick.
        self.pair_work = pair_cost(self.sample.points)
        self.scan_work = self.rows * problem.k * self.pair_work
        # The pairs of a client and a candidate that one `ListScan` may measure.
        self.listed_pairs = max(PAIR_WORK, self.scan_work / 2) / self.pair_work

    @property
    def is_optimal(self) -> bool:
        return self.value == 0 or self.problem.fixed == self.problem.k

    @property
    def _pool_has_all(self) -> bool:
        return self.sample_has_all and len(self.start.rows) >= self.rows

    def begin(self, included: int, find_candidates: bool) -> float:
        """Measure the first picks, and return the mean distance that random picks give."""
        k, points = self.problem.k, self.sample.points
        count, shares = _RANDOM_DRAWS if k <= _FEW_PICKS else 1, self.weights / self.weights.sum()
        head = self.picks.take(slice(included))
        draws = [
            concat(
                [
                    head.points,
                    points.take(self.rng.choice(len(points), k - included, False, shares)),
                ]
            )
            for _ in range(count)
        ]
        shared = self._broadcast(draws, sum(each.nbytes for each in draws))
        costs = SampledCosts(shared, _RANDOM_ROWS / self.rows, self._seed())
        measured, totals = self._scan(
            CombinedPass([self._cost_scan(self.picks, find_candidates), costs])
        )
        self._keep_if_better(self.picks, measured)
        return float(totals.mean()) / self.rows

    def refine(self, stage: MedoidStage, last: bool) -> None:
        """Run the rounds of one stage. The `last` stage's last round needs no new candidates."""
        budget = Budget(stage.effort, self.dataset.memory)
        if self._pool_has_all:
            if stage is not _NORMAL and not self.is_optimal:
                seed = self._seed()
                start = swap_among(
                    self.problem, self.start, self.sample, self.weights, budget, seed
                )
                self._keep_if_better(start.picks, self._scan(self._cost_scan(start.picks, False)))
            return
        round_work = (
            2 * self.scan_work + self._client_count * self._candidate_count * self.pair_work
        )
        rounds = int(np.clip(budget.work(PAIR_WORK / 1e9) // round_work, stage.fewest, stage.most))
        for number in range(1, rounds + 1):
            if self.is_optimal:
                return
            before, picks = self.value, self._swap(budget.times(1 / rounds))
            scan = self._cost_scan(picks, find_candidates=not last or number < rounds)
            self._keep_if_better(picks, self._scan(scan))
            if number >= stage.fewest and self.value > before * (1 - stage.gain):
                return

    def _keep_if_better(self, picks: Block, measured: GapSum) -> None:
        """Keep `picks` if they measured best so far. Take the pass's candidates in any case."""
        if measured.total / measured.rows < self.value:
            self.picks, self.value = picks, measured.total / measured.rows
        self.candidates = measured.candidates.rows if measured.candidates else None

    @property
    def _candidate_count(self) -> int:
        """How many candidates to find: few enough to leave memory and work for the clients."""
        k, memory = self.problem.k, self.dataset.memory
        clients = min(self.rows, _CLIENTS_PER_PICK * k)
        fitting = (most_entries(memory) / clients - LISTED_PICKS) / REACH
        each = np.clip(min(fitting, self.listed_pairs / (clients * k)) - 1, *_CANDIDATES_PER_PICK)
        return max(k, min(int(each * k), memory // 2 // self.dataset.row_bytes))

    @property
    def _client_count(self) -> float:
        """How many clients to sample: as many as the lists' memory and the work allow."""
        k = self.problem.k
        pool_rows = k + self._candidate_count
        fitting = most_entries(self.dataset.memory) / (list_length(pool_rows, k) + LISTED_PICKS)
        affordable = self.listed_pairs / pool_rows
        return min(self.rows, max(min(fitting, affordable), ROWS_PER_PICK * k))

    def _cost_scan(self, picks: Block, find_candidates: bool) -> GapSumScan:
        find_candidates = find_candidates and not self._pool_has_all
        finder = self._candidate_finder(picks) if find_candidates else None
        return GapSumScan(self._broadcast(picks.points, picks.points.nbytes), len(picks), finder)

    def _candidate_finder(self, picks: Block) -> CandidateFinder:
        """Size the search for candidates around `picks`, with reference rows from the sample."""
        k, groups = len(picks), picks.tags.get(GROUP)
        share = min(1.0, _SCORED_PER_PICK * k / self.rows)
        work = max(PAIR_WORK, self.scan_work) / 4
        affordable = work / (share * self.rows * distance_cost(picks.points))
        per_cluster = int(np.clip(affordable, *_REFERENCES_PER_CLUSTER))
        shuffled = self.sample.take(self.rng.permutation(len(self.sample))[: per_cluster * k])
        clusters = clusters_of(shuffled, picks.points)[0]
        chosen = first_of_each(clusters, np.append(np.full(k, per_cluster), 0))
        references = shuffled.points.take(chosen)
        buckets = k if groups is None else 2 * k
        central = max(1, self._candidate_count // 2 // buckets)
        random = max(self._candidate_count - central * buckets, k // 4, 1)
        shared = self._broadcast((references, clusters[chosen]), references.nbytes)
        return CandidateFinder(shared, per_cluster, share, central, random, groups, self._seed())

    def _swap(self, budget: Budget) -> Block:
        """Run a `ListScan`, and return the picks that FasterPAM finds on its lists."""
        if not self.candidates:
            return self.picks
        pool, k = self.dataset.input.extend(self.picks, self.candidates), self.problem.k
        shared, length = self._broadcast(pool.points, pool.points.nbytes), list_length(len(pool), k)
        scan = ListScan(shared, k, length, self._client_count / self.rows, self._seed())
        if not (listed := self._scan(scan)):
            return self.picks
        lists = NeighbourLists.join([part for part, _ in listed])
        discount_self(lists, np.concatenate([weights for _, weights in listed]))
        del listed
        rules = self.problem.rules(pool)
        return pool.take(fasterpam(lists, np.arange(k), len(pool), rules, budget, self._seed()))

    def _scan(self, work: Pass[T]) -> T:
        if self._pool_has_all:
            return work.over_block(self.sample)
        self.scans += 1
        return self.dataset.scan(work, "Scanning for better rows")

    def _broadcast(self, value: T, nbytes: int) -> Callable[[], T]:
        return (lambda: value) if self._pool_has_all else self.broadcasts.put(value, nbytes)

    def _seed(self) -> int:
        return int(self.rng.integers(2**62))
