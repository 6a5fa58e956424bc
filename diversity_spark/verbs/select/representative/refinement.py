"""From the core-set's medoids to better ones, their exact mean distance, and their order.

A round takes two passes. One measures the picks and nominates rows; the other lists each row's
nearest among the picks and the nominees. The driver then swaps. The best measured picks are kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.weighted_sample import sample_of
from diversity_spark.algorithms.problem.ordering import gaps_in_turn
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.facility_location import greedy_order
from diversity_spark.algorithms.search.fasterpam import fasterpam
from diversity_spark.algorithms.search.neighbour_lists import (
    LISTED_PICKS,
    REACH,
    ROWS_A_PICK,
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
from diversity_spark.runtime.datasets.passes import Pass, Together
from diversity_spark.runtime.engines.broadcast import Broadcasts
from diversity_spark.verbs.select.refine.loop import Answer
from diversity_spark.verbs.select.representative.scans import (
    GapSum,
    GapSumScan,
    ListScan,
    Nomination,
    SampledCosts,
    clusters_of,
)
from diversity_spark.verbs.select.representative.solve import PAIR_WORK, swap_among

T = TypeVar("T")

# More clients or judged rows than this for each pick place it no better, and more nominees cost
# clients.
_CLIENTS_A_PICK, _JUDGED_A_PICK, _NOMINEES_A_PICK = 512, 2048, (2, 64)
# The judges of a cluster: the fewest that tell rows apart, and the most that are of use.
_PANEL = (8, 512)
# Random picks are measured on about this many rows. Few picks vary more, and are drawn more often.
_RANDOM_ROWS, _RANDOM_DRAWS, _FEW_PICKS = 50_000, 5, 100


@dataclass(frozen=True)
class MedoidStage:
    """From `fewest` to `most` rounds, as the `effort` of a `Budget` allows.

    Beyond the fewest, another is worth its passes only after a `gain` of more than that share.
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
    """The answer, in order after the `included` rows; and the mean distance of k random rows."""
    run = _Rounds(problem, coreset, start, dataset, seed)
    random_value = run.begin(included, nominating=effort != "fast")
    for stage in _STAGES[effort]:
        run.refine(stage, last=stage is _STAGES[effort][-1])
    order_rng = np.random.default_rng(seed)
    order = greedy_order(run.picks.points, included, *sample_of(coreset), order_rng)
    picks = run.picks.take(order)
    answer = Answer(picks, run.value, True, math.inf, run.settled, run.scans, gaps_in_turn(picks))
    return answer, random_value


class _Rounds:
    """The best `picks` so far and their `value`. If the core-set has every row, nothing is read."""

    def __init__(
        self, problem: Problem, coreset: CoreSet, start: Pool, dataset: Dataset, seed: int
    ) -> None:
        self.problem, self.start, self.dataset = problem, start, dataset
        self.sample, self.weights = sample_of(coreset)
        self.rows, self.rng = dataset.usable_rows, np.random.default_rng(seed)
        self.is_held = len(self.sample) == self.rows
        self.picks, self.value, self.scans = start.picks, math.inf, 0
        self.nominees: Block | None = None
        self.broadcasts = Broadcasts(dataset.input.engine, dataset.memory // 2)
        # The work in one pair, and in measuring every row against every pick.
        self.pair_work = pair_cost(self.sample.points)
        self.scan_work = self.rows * problem.k * self.pair_work
        self.listed_pairs = max(PAIR_WORK, self.scan_work / 2) / self.pair_work

    @property
    def settled(self) -> bool:
        return self.value == 0 or self.problem.fixed == self.problem.k

    @property
    def _pool_has_all(self) -> bool:
        return self.is_held and len(self.start.rows) >= self.rows

    def begin(self, included: int, nominating: bool) -> float:
        """Measure the first picks, and give the mean distance of random ones."""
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
        shared = self._share(draws, sum(each.nbytes for each in draws))
        costs = SampledCosts(shared, _RANDOM_ROWS / self.rows, self._seed())
        survey, totals = self._scan(Together([self._survey(self.picks, nominating), costs]))
        self._consider(self.picks, survey)
        return float(totals.mean()) / self.rows

    def refine(self, stage: MedoidStage, last: bool) -> None:
        budget = Budget(stage.effort, self.dataset.memory)
        if self._pool_has_all:
            if stage is not _NORMAL and not self.settled:
                seed = self._seed()
                start = swap_among(
                    self.problem, self.start, self.sample, self.weights, budget, seed
                )
                self._consider(start.picks, self._scan(self._survey(start.picks, False)))
            return
        round_work = 2 * self.scan_work + self._clients * self._nominees * self.pair_work
        rounds = int(np.clip(budget.work(PAIR_WORK / 1e9) // round_work, stage.fewest, stage.most))
        for number in range(1, rounds + 1):
            if self.settled:
                return
            before, picks = self.value, self._swap(budget.times(1 / rounds))
            self._consider(picks, self._scan(self._survey(picks, not last or number < rounds)))
            if number >= stage.fewest and self.value > before * (1 - stage.gain):
                return

    def _consider(self, picks: Block, survey: GapSum) -> None:
        if survey.total / survey.rows < self.value:
            self.picks, self.value = picks, survey.total / survey.rows
        self.nominees = survey.nominees.rows if survey.nominees else None

    @property
    def _nominees(self) -> int:
        """As many as leave the lists and the work room for enough clients, and fit the memory."""
        k, memory = self.problem.k, self.dataset.memory
        clients = min(self.rows, _CLIENTS_A_PICK * k)
        fitting = (most_entries(memory) / clients - LISTED_PICKS) / REACH
        each = np.clip(min(fitting, self.listed_pairs / (clients * k)) - 1, *_NOMINEES_A_PICK)
        return max(k, min(int(each * k), memory // 2 // self.dataset.row_bytes))

    @property
    def _clients(self) -> float:
        """As many as the lists and the work have room for."""
        k = self.problem.k
        candidates = k + self._nominees
        fitting = most_entries(self.dataset.memory) / (list_length(candidates, k) + LISTED_PICKS)
        affordable = self.listed_pairs / candidates
        return min(self.rows, max(min(fitting, affordable), ROWS_A_PICK * k))

    def _survey(self, picks: Block, nominating: bool) -> GapSumScan:
        nominating = nominating and not self._pool_has_all
        nomination = self._nomination(picks) if nominating else None
        return GapSumScan(self._share(picks.points, picks.points.nbytes), len(picks), nomination)

    def _nomination(self, picks: Block) -> Nomination:
        k, groups = len(picks), picks.tags.get(GROUP)
        share = min(1.0, _JUDGED_A_PICK * k / self.rows)
        work = max(PAIR_WORK, self.scan_work) / 4
        panel = int(np.clip(work / (share * self.rows * distance_cost(picks.points)), *_PANEL))
        some = self.sample.take(self.rng.permutation(len(self.sample))[: panel * k])
        clusters = clusters_of(some, picks.points)[0]
        seated = first_of_each(clusters, np.append(np.full(k, panel), 0))
        judges = some.points.take(seated)
        contests = k if groups is None else 2 * k
        central = max(1, self._nominees // 2 // contests)
        random = max(self._nominees - central * contests, k // 4, 1)
        shared = self._share((judges, clusters[seated]), judges.nbytes)
        return Nomination(shared, panel, share, central, random, groups, self._seed())

    def _swap(self, budget: Budget) -> Block:
        """The picks after a search among them and the nominees."""
        if not self.nominees:
            return self.picks
        pool, k = self.dataset.input.extend(self.picks, self.nominees), self.problem.k
        candidates, length = self._share(pool.points, pool.points.nbytes), list_length(len(pool), k)
        scan = ListScan(candidates, k, length, self._clients / self.rows, self._seed())
        if not (listed := self._scan(scan)):
            return self.picks
        lists = NeighbourLists.join([part for part, _ in listed])
        discount_self(lists, np.concatenate([weights for _, weights in listed]))
        del listed
        rules = self.problem.rules(pool)
        return pool.take(fasterpam(lists, np.arange(k), len(pool), rules, budget, self._seed()))

    def _scan(self, work: Pass[T]) -> T:
        if self._pool_has_all:
            return work.look(self.sample)
        self.scans += 1
        return self.dataset.scan(work, "Scanning for better rows")

    def _share(self, value: T, nbytes: int) -> Callable[[], T]:
        return (lambda: value) if self._pool_has_all else self.broadcasts.put(value, nbytes)

    def _seed(self) -> int:
        return int(self.rng.integers(2**62))
