"""From the paper's answer to a better one, and a bound on the best there is.

`normal` searches the rows at the driver, and scans the input for better ones. `best` does all that
`normal` does, and goes on from there. A step's picks are kept only if their value is higher.
"""

import math
from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.bounds.boxes import Boxes, fits_in_boxes
from diversity_spark.algorithms.bounds.cover import ROUNDING, Cover, closest_pair_bounds
from diversity_spark.algorithms.bounds.volume import Room, measure_room
from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.objectives import Family
from diversity_spark.algorithms.objectives.spacing import SpacingObjective
from diversity_spark.algorithms.problem import bounds
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.max_min import compresses
from diversity_spark.compute.block import GAP, Block, Pool, join
from diversity_spark.compute.identity import extend_by_id
from diversity_spark.compute.metrics.points import concat
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import AllRows, Together
from diversity_spark.verbs.select.refine.candidate_scan import CandidateScan
from diversity_spark.verbs.select.refine.scan_bounds import LargestSums, ScanBound, best_scan_bound
from diversity_spark.verbs.select.refine.spacing_bounds import CellScan, GroupScan

# An input of this size costs less to bring to the driver than to scan twice.
_SMALL_ROWS, _SMALL_BYTES = 250_000, 32 * 2**20
# From this many rows, crowded regions have far more candidates than a search can tell apart.
_CROWDED_ROWS = 4_000_000
# The share of a stage's search that comes before its first scan; and that of a search which will
# compress the picks among the rows of that scan, and so undo most of this work.
_FIRST_SEARCH, _FIRST_SEARCH_OF_MANY = 0.4, 0.15
# Another scan is worth its time only after a gain of more than this share.
_WORTH_A_SCAN = 1e-5
# With fewer picks, the volume and diameter bounds do not beat the others.
_FEWEST_FOR_SPACING = 10
# The volume bound's share of a stage's budget. From the core-set alone it gets the work of about a
# twentieth of the first pass, within limits. More gives finer cells, and ever less gain.
_VOLUME_SHARE, _VOLUME_WORK_A_ROW, _FIRST_VOLUME_WORK = 0.1, 2, (2e6, 2e7)
# The diameter bound seldom comes below this multiple of the value.
_BEST_BY_GROUPS = 1.15
# For so few rows, a cover bounds the closest pair better than volume or diameters do.
_FEW_ROWS = 256


@dataclass(frozen=True)
class SearchStage:
    """The effort of a search, as `Budget` counts it, and the most scans that share in it.

    If it `thins`, scans of a very large input take candidates from a part of its crowded regions.
    """

    effort: float
    scans: int
    thins: bool


_NORMAL, _BEST = SearchStage(1.0, 2, thins=True), SearchStage(5.0, 4, thins=False)
STAGES = {"fast": (), "normal": (_NORMAL,), "best": (_NORMAL, _BEST)}


@dataclass(frozen=True)
class Answer:
    """No k rows of the input have a value above `upper_bound`.

    The picks' true value is at least `value / upper_bound` of the best, even where `value` is a
    heuristic's figure. `optimal` says that no k rows are better, rounding aside.

    If the picks are in their final order, `gaps` has their `pick_distance`.
    """

    picks: Block
    value: float
    value_is_exact: bool
    upper_bound: float
    optimal: bool
    scans: int
    gaps: np.ndarray | None = None


def refine(
    problem: Problem,
    coreset: CoreSet,
    start: Pool,
    dataset: Dataset | None,
    effort: str,
    seed: int,
    memory: int,
) -> Answer:
    """Improve the picks as far as `effort` asks. Without a dataset, on the core-set alone.

    Under conditions the pool must hold the fixed rows first, and the core-set.
    """
    rows = dataset.usable_rows if dataset else _rows_behind(coreset)
    no_pair = problem.k == 1 and GAP not in problem.tags
    if no_pair or problem.k in (problem.fixed, rows) or problem.scale == 0:
        value = problem.value(start.picks)
        return Answer(start.picks, *value, value.value * (1 + ROUNDING), optimal=True, scans=0)
    run = _Refinement(problem, coreset, start, dataset, seed, whole=len(coreset) == rows)
    run.bound_cover_by_volume(float(np.clip(_VOLUME_WORK_A_ROW * (rows or 0), *_FIRST_VOLUME_WORK)))
    for stage in STAGES[effort]:
        budget = Budget(stage.effort, memory)
        if not run.settled() and budget.affords_sweep(run.cover.centers, problem.k):
            run.refine(stage, budget)
        else:
            run.bound_by_groups(budget)
    return run.answer()


def is_small(dataset: Dataset) -> bool:
    """Whether the driver should simply hold every row."""
    size = dataset.usable_rows * dataset.row_bytes
    return dataset.usable_rows <= _SMALL_ROWS and size <= min(_SMALL_BYTES, dataset.memory // 2)


def _rows_behind(coreset: CoreSet) -> int | None:
    return None if coreset.sizes is None else int(coreset.sizes.sum())


class _Refinement:
    """The best picks so far, at their `places` in `pool`, which is `whole` if it has every row.

    `by_distance` bounds the value of the distances alone, and `direct` the value with the scores.
    `cover` covers the input, unless rows near those of --away-from are missing from it.
    """

    def __init__(
        self,
        problem: Problem,
        coreset: CoreSet,
        start: Pool,
        dataset: Dataset | None,
        seed: int,
        whole: bool,
    ) -> None:
        self.problem, self.objective, self.coreset = problem, problem.objective, coreset
        self.dataset, self.rng, self.scans = dataset, np.random.default_rng(seed), 0
        self.picks, self.value = start.picks, problem.value(start.picks)
        self.pool, self.places = start
        self.by_distance = self.direct = math.inf
        self.bonuses = bounds.best_bonuses(problem, self.pool)
        self._bound_input(coreset.block if whole else None)

    @property
    def bound(self) -> float:
        return min(self.direct, bounds.scored(self.problem, self.by_distance, self.bonuses))

    def settled(self, within: float = 10 * ROUNDING) -> bool:
        return self.value.exact and self.bound <= self.value.value * (1 + within)

    def refine(self, stage: SearchStage, budget: Budget) -> None:
        if self.dataset and not self.whole and is_small(self.dataset):
            rows, self.scans = self.dataset.scan(AllRows(), "Gathering the rows"), 1
            self.pool = self._extend(self.pool, rows)
            self._bound_input(rows)
        elif len(self.pool) == len(self.picks):
            self.pool = self._extend(self.pool, self.coreset.block)
        if self.dataset and not self.whole:
            self._search_and_scan(self.dataset, stage, budget)
            self.bound_by_groups(budget)
            self._search_for_bound(budget)
            return
        if self._search(budget) and self.objective.family is Family.SUM:
            self._bound_by_cover()
        if not self.whole:
            self.bound_cover_by_volume(budget.work(_VOLUME_SHARE))
        elif cells := self._cell_scan(budget.memory):
            self._bound_by_volume(cells.look(self.pool).boxes, budget.work(_VOLUME_SHARE))
        self.bound_by_groups(budget)
        self._search_for_bound(budget)
        if stage is _NORMAL and not self.settled() and (proof := self._best_scan_bound()):
            self._lower(proof.bound_over(self.objective, self.cover))

    def bound_cover_by_volume(self, work: float) -> None:
        if self._is_covered and self._seeks_spacing and fits_in_boxes(self.cover.centers):
            self._bound_by_volume(Boxes.of(self.cover), work)

    def bound_by_groups(self, budget: Budget) -> None:
        """From every row: those at the driver, or else a pass of its own."""
        if not self._seeks_spacing or self.settled(_BEST_BY_GROUPS - 1):
            return
        k, pool, dataset = self.problem.k, self.pool.points, None if self.whole else self.dataset
        low, high = (each / self.objective.pairs(k) for each in (self._reached(), self.by_distance))
        rows = dataset.usable_rows if dataset else len(self.cover.centers)
        high *= self._spacing.stretch
        scan = GroupScan.within(budget, self.picks.points, rows, low, high)
        if scan and (dataset or self.whole):
            counts = scan.over(dataset, pool) if dataset else scan.count(self.cover.centers)
            self.scans += dataset is not None
            self._bound_by_spacing(scan.closest_pair_bounds(counts, k), None)

    def answer(self) -> Answer:
        problem, (value, exact), bound = self.problem, self.value, self.bound
        if problem.is_edge and problem.fixed:
            # Only now: where fixed rows set the value, the others are still worth spreading.
            fixed = self.picks.take(slice(problem.fixed))
            bound = min(bound, problem.least_worth(fixed) * (1 + ROUNDING))
        if not exact and self.objective.floor and value:
            # The true value may be as low as the floor, and the stated share must allow for that.
            bound *= value / self.objective.floor(self.picks.points)
        optimal = bound <= value * (1 + 10 * ROUNDING)
        return Answer(self.picks, value, exact, max(bound, value), optimal, self.scans)

    def _extend(self, pool: Block, rows: Block) -> Block:
        return self.dataset.input.extend(pool, rows) if self.dataset else extend_by_id(pool, rows)

    def _search_and_scan(self, dataset: Dataset, stage: SearchStage, budget: Budget) -> None:
        first = _FIRST_SEARCH_OF_MANY if self._compresses else _FIRST_SEARCH
        self._search(budget.times(first))
        coreset = self.coreset
        if not self.scans and self.problem.is_plain and len(coreset) > len(coreset.centers):
            # Delegates have had their chance, and would only slow the later searches.
            self.pool = self._extend(self.picks, coreset.block.take(coreset.centers))
            self.places = np.arange(len(self.picks))
        for number in range(stage.scans):
            before = self.value.value
            # After one scan the pool is more like the input, and suggests a better proof.
            proof = self._best_scan_bound() if number == 1 else None
            cells = self._cell_scan(dataset.memory) if number == 0 else None
            self._scan(dataset, stage, proof, cells, budget)
            self._search(budget.times((1 - first) / stage.scans))
            idle = number > 0 and self.value.value <= before * (1 + _WORTH_A_SCAN)
            if idle or self.bound <= self.value.value * (1 + _WORTH_A_SCAN):
                break

    def _search(self, budget: Budget) -> bool:
        """Whether it changed the picks."""
        seed, rules = int(self.rng.integers(2**62)), self.problem.rules(self.pool)
        places = self.objective.improve(self.pool.points, self.places, budget, seed, rules)
        if np.isin(places, self.places).all():
            return False
        picks = self.pool.take(places)
        value = self.problem.value(picks)
        # Where fixed rows set the value, an equal one may hide better picks among the others.
        equal_will_do = self.problem.fixed > 0 and value.value == self.value.value
        if changed := value.value > self.value.value or equal_will_do:
            self.picks, self.places, self.value = picks, places, value
        return changed

    def _scan(
        self,
        dataset: Dataset,
        stage: SearchStage,
        proof: ScanBound | None,
        cells: CellScan | None,
        budget: Budget,
    ) -> None:
        problem, rows = self.problem, dataset.usable_rows
        room, thins = (
            dataset.memory // (8 * dataset.row_bytes),
            stage.thins and rows > _CROWDED_ROWS,
        )
        scan = CandidateScan.around(problem, self.picks, rows, room, thins, self.rng)
        both = Together([each for each in (scan, proof, cells) if each])
        found, *facts = dataset.scan(both, "Scanning for better rows")
        self.pool = self._extend(self.pool, join([found.leaders, found.rows]))
        self.scans += 1
        if proof:
            self._lower(proof.bound_from(self.objective, facts[0]))
        if cells:
            self._bound_by_volume(facts[-1].boxes, budget.work(_VOLUME_SHARE))
            if self._compresses:
                self.pool = self._extend(self.pool, facts[-1].rows)
        if self.objective.family is Family.SUM:
            sums = LargestSums(self.picks.points, problem.k, 0.0)
            self._lower(sums.bound_from(self.objective, found.largest))
            self._bound_by_leaders()

    def _bound_input(self, all_rows: Block | None) -> None:
        """Bound the input, from all its rows or else from the core-set."""
        problem, coreset = self.problem, self.coreset
        self.whole = all_rows is not None
        self.cover = Cover.of_all(all_rows.points) if all_rows else _cover_of(coreset, problem.k)
        if problem.is_edge and not problem.is_plain:
            self._lower(bounds.before_search(problem, None if self.whole else coreset, self.pool))
            if not self.whole:
                # The fixed rows stood in for centers.
                points = concat([self.cover.centers, self.picks.points.take(slice(problem.fixed))])
                radii, sizes = np.full(len(points), coreset.radius), np.full(len(points), problem.k)
                self.cover = Cover(points, radii, sizes)
        self._bound_by_cover()

    @property
    def _is_covered(self) -> bool:
        return self.problem.k > 1 and (self.whole or GAP not in self.problem.tags)

    def _bound_by_cover(self) -> None:
        problem = self.problem
        if self._is_covered:
            self._lower(self.objective.bound(self.cover, self.picks.points))
            if problem.is_edge and problem.scoring.weight:
                self._bound_by_spacing(closest_pair_bounds(self.cover, problem.k), None)
        if self.whole and self.objective.family is Family.SUM:
            self._bound_by_leaders()

    @property
    def _spacing(self) -> SpacingObjective:
        assert isinstance(self.objective, SpacingObjective)
        return self.objective

    @property
    def _seeks_spacing(self) -> bool:
        spaces = isinstance(self.objective, SpacingObjective)
        return spaces and self.problem.k >= _FEWEST_FOR_SPACING and not self.settled()

    @property
    def _compresses(self) -> bool:
        problem = self.problem
        free, scored = problem.k - problem.fixed, problem.scoring.weight > 0
        return self._seeks_spacing and compresses(self.pool.points, free, scored)

    def _cell_scan(self, memory: int) -> CellScan | None:
        if not self._seeks_spacing:
            return None
        return CellScan.beside(self.problem, self.value.value, self.pool, memory)

    def _bound_by_volume(self, boxes: Boxes, work: float) -> None:
        objective, k = self._spacing, self.problem.k
        known = self.by_distance / objective.pairs(k)
        if room := measure_room(boxes, k, known, objective.stretch, work):
            self._bound_by_spacing(room.closest_pair_bounds(k), room)

    def _bound_by_spacing(self, apart: np.ndarray, room: Room | None) -> None:
        """`apart` bounds the closest pair of any 2, 3, … k rows."""
        problem = self.problem
        if not problem.is_edge:
            few = closest_pair_bounds(self.cover, min(problem.k, _FEW_ROWS))
            apart = np.minimum(apart, np.pad(few, (0, len(apart) - len(few)), "edge"))
        self._lower(self._spacing.spacing_bound(apart, room))
        if problem.is_edge and problem.scoring.weight:
            self.direct = min(self.direct, bounds.among_lowest_scores(problem, apart, self.bonuses))

    def _bound_by_leaders(self) -> None:
        if not self.problem.is_plain:
            self.direct = min(
                self.direct, bounds.by_sums(self.problem, self.pool, self.picks.points)
            )

    def _search_for_bound(self, budget: Budget) -> None:
        if (search := self.objective.bound_search) and self._is_covered and not self.settled():
            self._lower(
                search(self.cover, self.problem.k, self._reached(), self.by_distance, budget)
            )

    def _best_scan_bound(self) -> ScanBound | None:
        if self.problem.k == 1:
            return None
        points = self.pool.points, self.picks.points
        return best_scan_bound(self.objective, *points, self._reached(), self.by_distance)

    def _reached(self) -> float:
        """The value of the picks' distances alone."""
        return (self.objective.value(self.picks.points) if self.problem.tags else self.value).value

    def _lower(self, bound: float) -> None:
        self.by_distance = min(self.by_distance, bound)


def _cover_of(coreset: CoreSet, k: int) -> Cover:
    """What a core-set proves about its input."""
    sizes = np.full(len(coreset.centers), k) if coreset.sizes is None else coreset.sizes
    return Cover(coreset.block.points.take(coreset.centers), coreset.radii, sizes)
