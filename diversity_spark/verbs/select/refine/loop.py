"""The refinement loop: improve the first picks, and bound the best possible value from above.

The driver holds a *pool* of rows, which starts as the core-set. A local search swaps picks for
other rows of the pool, and a scan of the input adds promising rows to the pool. The two alternate,
and a search's picks are kept only if their value is higher. A small input is brought to the driver
whole and needs no further scan. A stream cannot be scanned, so only its core-set is searched.

Several upper bounds are tried along the way, and the lowest is reported. `algorithms/bounds/` has
their proofs.

`--effort fast` only computes bounds from the core-set. `normal` runs one `SearchStage`. `best` runs
the same stage, and then a longer one.
"""

import math
from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.bounds.boxes import Boxes, fits_in_boxes
from diversity_spark.algorithms.bounds.cover import ROUNDING, Cover, closest_pair_bounds
from diversity_spark.algorithms.bounds.volume import VolumeProfile, measure_volume
from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.objectives import Family
from diversity_spark.algorithms.objectives.spacing import SpacingObjective
from diversity_spark.algorithms.problem import bounds
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.max_min import compresses
from diversity_spark.compute.block import GAP, Block, Pool, join
from diversity_spark.compute.geometry.products import is_wide
from diversity_spark.compute.geometry.several_nearest import pair_cost
from diversity_spark.compute.identity import extend_by_id
from diversity_spark.compute.metrics.points import concat
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import AllRows, CombinedPass
from diversity_spark.verbs.select.refine.candidate_scan import CandidateScan
from diversity_spark.verbs.select.refine.scan_bounds import LargestSums, ScanBound, best_scan_bound
from diversity_spark.verbs.select.refine.spacing_bounds import CellScan, CliqueCoverScan

# An input up to this size costs less to bring to the driver than to scan twice.
_SMALL_ROWS, _SMALL_BYTES = 250_000, 32 * 2**20
# Above this many rows, crowded regions have far more candidates than a search can tell apart.
_CROWDED_ROWS = 4_000_000
# The share of a stage's budget for the search before its first scan. The second, smaller share
# applies if the search after that scan will use compression, which undoes most of the first
# search's work.
_FIRST_SEARCH, _FIRST_SEARCH_OF_MANY = 0.4, 0.15
# Another scan is worth its time only if the last one raised the value by more than this share.
_WORTH_A_SCAN = 1e-5
# A scan of wide rows is costly if it takes over this many times the stage's budget. The last scan
# must then have gained the second share, since the next one gains only a fraction of that.
_COSTLY_SCAN, _WORTH_A_COSTLY_SCAN = 5, 5e-3
# With fewer picks than this, the volume and diameter bounds do not beat the other bounds.
_FEWEST_FOR_SPACING = 10
# The work for the volume bound. More gives finer cells, with ever less gain. Within a stage, the
# bound gets a share of the stage's budget. Before any stage, on the core-set alone, it gets some
# work for each input row, about a twentieth of the first pass, between a lower and an upper limit.
_VOLUME_SHARE, _VOLUME_WORK_PER_ROW, _FIRST_VOLUME_WORK = 0.1, 2, (2e6, 2e7)
# The diameter bound seldom comes below this multiple of the value.
_BEST_BY_DIAMETERS = 1.15
# Up to this many rows, a cover bounds their closest pair better than volume or diameters do.
_FEW_ROWS = 256


@dataclass(frozen=True)
class SearchStage:
    """One stage of local search and scans.

    `effort` is the stage's work in the unit of `Budget`, which all its searches share. `scans` is
    the most scans for candidates. If `subsamples` is set, a scan of a very large input considers
    only a subsample of the rows in crowded regions.
    """

    effort: float
    scans: int
    subsamples: bool


_NORMAL, _BEST = SearchStage(1.0, 2, subsamples=True), SearchStage(5.0, 4, subsamples=False)
STAGES = {"fast": (), "normal": (_NORMAL,), "best": (_NORMAL, _BEST)}


@dataclass(frozen=True)
class Answer:
    """The final picks, their value, and how far from the best they can be.

    No k rows of the input have a value above `upper_bound`. Unless `value_is_exact`, `value` is a
    heuristic's figure. Even then, the picks' true value is at least the share `value / upper_bound`
    of the best. `optimal` says that no k rows are better, rounding aside.

    `scans` counts the refinement's passes over the input, and the later rounds of `--min-distance`.
    `gaps` is given only if the picks are already in their final order, and holds their
    `pick_distance`.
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
    """Improve the picks of `start` as far as `effort` asks, and bound the best possible value.

    Without a `dataset` nothing is scanned, and only the core-set is searched. Under conditions, the
    pool of `start` must hold the fixed rows first, and also the core-set's rows.
    """
    rows = dataset.usable_rows if dataset else _input_rows(coreset)
    no_pair = problem.k == 1 and GAP not in problem.tags
    # There is nothing to improve if the picks have no distance to measure, if there is no choice of
    # rows, or if only the scores count.
    if no_pair or problem.k in (problem.fixed, rows) or problem.scale == 0:
        value = problem.value(start.picks)
        return Answer(start.picks, *value, value.value * (1 + ROUNDING), optimal=True, scans=0)
    run = _Refinement(problem, coreset, start, dataset, seed, has_all_rows=len(coreset) == rows)
    run.bound_cover_by_volume(
        float(np.clip(_VOLUME_WORK_PER_ROW * (rows or 0), *_FIRST_VOLUME_WORK))
    )
    for stage in STAGES[effort]:
        budget = Budget(stage.effort, memory)
        if not run.is_proven() and budget.affords_sweep(run.cover.centers, problem.k):
            run.refine(stage, budget)
        else:
            run.bound_by_diameters(budget)
    return run.answer()


def is_small(dataset: Dataset) -> bool:
    """Whether the input is so small that the driver should hold every row, and not scan."""
    size = dataset.usable_rows * dataset.row_bytes
    return dataset.usable_rows <= _SMALL_ROWS and size <= min(_SMALL_BYTES, dataset.memory // 2)


def _input_rows(coreset: CoreSet) -> int | None:
    """The number of input rows that the core-set stands for, or None if they were not counted."""
    return None if coreset.sizes is None else int(coreset.sizes.sum())


class _Refinement:
    """The state of a refinement: the best picks so far, the pool, and the lowest bounds so far.

    - `picks` have the value `value`, and are at the positions `places` of `pool`.
    - `has_all_rows` says that the driver holds every row of the input.
    - `cover` has clusters that hold every input row. Unless the driver holds every row, it may lack
      rows that are near `--away-from` rows.
    - `distance_bound` bounds the objective's value on distances alone, and `bonuses` bounds what
      the picks' scores add.
    - `scored_bound` bounds the whole value, distances and scores together.
    """

    def __init__(
        self,
        problem: Problem,
        coreset: CoreSet,
        start: Pool,
        dataset: Dataset | None,
        seed: int,
        has_all_rows: bool,
    ) -> None:
        self.problem, self.objective, self.coreset = problem, problem.objective, coreset
        self.dataset, self.rng, self.scans = dataset, np.random.default_rng(seed), 0
        self.picks, self.value = start.picks, problem.value(start.picks)
        self.pool, self.places = start
        self.distance_bound = self.scored_bound = math.inf
        self.bonuses = bounds.best_bonuses(problem, self.pool)
        self._bound_input(coreset.block if has_all_rows else None)

    @property
    def bound(self) -> float:
        """The lowest upper bound so far on the whole value."""
        return min(
            self.scored_bound, bounds.scored_bound(self.problem, self.distance_bound, self.bonuses)
        )

    def is_proven(self, within: float = 10 * ROUNDING) -> bool:
        """Whether the value is exact, and the bound exceeds it by at most the share `within`."""
        return self.value.exact and self.bound <= self.value.value * (1 + within)

    def refine(self, stage: SearchStage, budget: Budget) -> None:
        """Run one stage: search, scan if the driver lacks rows, and tighten the bounds."""
        if self.dataset and not self.has_all_rows and is_small(self.dataset):
            rows, self.scans = self.dataset.scan(AllRows(), "Gathering the rows"), 1
            self.pool = self._extend(self.pool, rows)
            self._bound_input(rows)
        elif len(self.pool) == len(self.picks):
            self.pool = self._extend(self.pool, self.coreset.block)
        if self.dataset and not self.has_all_rows:
            self._search_and_scan(self.dataset, stage, budget)
            self.bound_by_diameters(budget)
            self._run_bound_search(budget)
            return
        # Nothing is left to scan, so one search takes the whole budget.
        if self._search(budget) and self.objective.family is Family.SUM:
            self._bound_by_cover()
        if not self.has_all_rows:
            self.bound_cover_by_volume(budget.work(_VOLUME_SHARE))
        elif cells := self._cell_scan(budget.memory):
            self._bound_by_volume(cells.over_block(self.pool).boxes, budget.work(_VOLUME_SHARE))
        self.bound_by_diameters(budget)
        self._run_bound_search(budget)
        if stage is _NORMAL and not self.is_proven() and (bound_scan := self._best_scan_bound()):
            self._tighten(bound_scan.bound_over(self.objective, self.cover))

    def bound_cover_by_volume(self, work: float) -> None:
        """Apply the volume bound to the cover's clusters, which needs no scan."""
        applies = self._cover_gives_bounds and self._wants_spacing_bounds
        if applies and fits_in_boxes(self.cover.centers):
            self._bound_by_volume(Boxes.of(self.cover), work)

    def bound_by_diameters(self, budget: Budget) -> None:
        """Apply the diameter bound, which takes a pass unless the driver has every row."""
        if not self._wants_spacing_bounds or self.is_proven(_BEST_BY_DIAMETERS - 1):
            return
        k, pool = self.problem.k, self.pool.points
        dataset = None if self.has_all_rows else self.dataset
        pairs = self.objective.pairs(k)
        low, high = self._distance_value() / pairs, self.distance_bound / pairs
        rows = dataset.usable_rows if dataset else len(self.cover.centers)
        high *= self._spacing.stretch
        scan = CliqueCoverScan.within(budget, self.picks.points, rows, low, high)
        if scan and (dataset or self.has_all_rows):
            counts = scan.over(dataset, pool) if dataset else scan.count(self.cover.centers)
            if dataset is not None:
                self.scans += 1
            self._bound_by_spacing(scan.closest_pair_bounds(counts, k), None)

    def answer(self) -> Answer:
        """The best picks, with the final bound."""
        problem, (value, exact), bound = self.problem, self.value, self.bound
        if problem.is_edge and problem.fixed:
            # No selection has a higher value than its fixed rows alone. This bound is applied last,
            # since it would end the search early, while the other picks are still worth spreading.
            fixed = self.picks.take(slice(problem.fixed))
            bound = min(bound, problem.least_worth(fixed) * (1 + ROUNDING))
        if not exact and self.objective.floor and value:
            # The true value may be as low as the objective's floor. Raise the bound by that ratio,
            # so that value / bound is still a proven share.
            bound *= value / self.objective.floor(self.picks.points)
        optimal = bound <= value * (1 + 10 * ROUNDING)
        return Answer(self.picks, value, exact, max(bound, value), optimal, self.scans)

    def _extend(self, pool: Block, rows: Block) -> Block:
        """`pool`, followed by those of `rows` that it lacks."""
        return self.dataset.input.extend(pool, rows) if self.dataset else extend_by_id(pool, rows)

    def _search_and_scan(self, dataset: Dataset, stage: SearchStage, budget: Budget) -> None:
        """Search the pool, and then scan and search in turn until that stops paying."""
        first = _FIRST_SEARCH_OF_MANY if self._compresses else _FIRST_SEARCH
        self._search(budget.times(first))
        coreset = self.coreset
        if not self.scans and self.problem.is_plain and len(coreset) > len(coreset.centers):
            # The first search has tried the delegates, which would only slow the later ones.
            self.pool = self._extend(self.picks, coreset.block.take(coreset.centers))
            self.places = np.arange(len(self.picks))
        scan_work = dataset.usable_rows * self.problem.k * pair_cost(self.picks.points)
        # The scans for a sum also give its bound, so each of them pays.
        may_stop = is_wide(self.picks.points) and self.objective.family is not Family.SUM
        is_costly = may_stop and scan_work > budget.work(_COSTLY_SCAN)
        for number in range(stage.scans):
            before = self.value.value
            # A `ScanBound` is chosen by trying it on the pool. That waits for the second scan,
            # since the first makes the pool more like the input.
            bound_scan = self._best_scan_bound() if number == 1 else None
            cells = self._cell_scan(dataset.memory) if number == 0 else None
            self._scan(dataset, stage, bound_scan, cells, budget)
            self._search(budget.times((1 - first) / stage.scans))
            if is_costly and self.value.value <= before * (1 + _WORTH_A_COSTLY_SCAN):
                if number == 0 and (bound_scan := self._best_scan_bound()):
                    found = dataset.scan(bound_scan, "Scanning for a bound")
                    self.scans += 1
                    self._tighten(bound_scan.bound_from(self.objective, found))
                break
            stalled = number > 0 and self.value.value <= before * (1 + _WORTH_A_SCAN)
            if stalled or self.bound <= self.value.value * (1 + _WORTH_A_SCAN):
                break

    def _search(self, budget: Budget) -> bool:
        """Run the objective's local search on the pool, and return whether it changed the picks."""
        seed, rules = int(self.rng.integers(2**62)), self.problem.rules(self.pool)
        places = self.objective.improve(self.pool.points, self.places, budget, seed, rules)
        if np.isin(places, self.places).all():
            return False
        picks = self.pool.take(places)
        value = self.problem.value(picks)
        # If two fixed rows set the value, picks of equal value may still be better spread.
        equal_will_do = self.problem.fixed > 0 and value.value == self.value.value
        if changed := value.value > self.value.value or equal_will_do:
            self.picks, self.places, self.value = picks, places, value
        return changed

    def _scan(
        self,
        dataset: Dataset,
        stage: SearchStage,
        bound_scan: ScanBound | None,
        cells: CellScan | None,
        budget: Budget,
    ) -> None:
        """Scan for candidates and add them to the pool. The bounds' passes share the reading."""
        problem, rows = self.problem, dataset.usable_rows
        room = dataset.memory // (8 * dataset.row_bytes)
        subsamples = stage.subsamples and rows > _CROWDED_ROWS
        scan = CandidateScan.around(problem, self.picks, rows, room, subsamples, self.rng)
        passes = CombinedPass([each for each in (scan, bound_scan, cells) if each])
        found, *for_bounds = dataset.scan(passes, "Scanning for better rows")
        self.pool = self._extend(self.pool, join([found.leaders, found.rows]))
        self.scans += 1
        if bound_scan:
            self._tighten(bound_scan.bound_from(self.objective, for_bounds[0]))
        if cells:
            self._bound_by_volume(for_bounds[-1].boxes, budget.work(_VOLUME_SHARE))
            if self._compresses:
                self.pool = self._extend(self.pool, for_bounds[-1].rows)
        if self.objective.family is Family.SUM:
            sums = LargestSums(self.picks.points, problem.k, 0.0)
            self._tighten(sums.bound_from(self.objective, found.largest))
            self._bound_by_leaders()

    def _bound_input(self, all_rows: Block | None) -> None:
        """Set the cover, and apply its bounds. Without `all_rows`, the core-set gives the cover."""
        problem, coreset = self.problem, self.coreset
        self.has_all_rows = all_rows is not None
        self.cover = Cover.of_all(all_rows.points) if all_rows else _cover_of(coreset, problem.k)
        if problem.is_edge and not problem.is_plain:
            self._tighten(
                bounds.before_search(problem, None if self.has_all_rows else coreset, self.pool)
            )
            if not self.has_all_rows:
                # The core-sets grew from the fixed rows, so an input row may be near one of those
                # and near no center. The cover needs them as centers too.
                points = concat([self.cover.centers, self.picks.points.take(slice(problem.fixed))])
                radii, sizes = np.full(len(points), coreset.radius), np.full(len(points), problem.k)
                self.cover = Cover(points, radii, sizes)
        self._bound_by_cover()

    @property
    def _cover_gives_bounds(self) -> bool:
        """Whether there is a pair of picks to bound, and the cover is sure to hold every row."""
        return self.problem.k > 1 and (self.has_all_rows or GAP not in self.problem.tags)

    def _bound_by_cover(self) -> None:
        problem = self.problem
        if self._cover_gives_bounds:
            self._tighten(self.objective.bound(self.cover, self.picks.points))
            if problem.is_edge and problem.scoring.weight:
                self._bound_by_spacing(closest_pair_bounds(self.cover, problem.k), None)
        if self.has_all_rows and self.objective.family is Family.SUM:
            self._bound_by_leaders()

    @property
    def _spacing(self) -> SpacingObjective:
        assert isinstance(self.objective, SpacingObjective)
        return self.objective

    @property
    def _wants_spacing_bounds(self) -> bool:
        """Whether the volume and diameter bounds apply to the problem, and could still help."""
        is_spacing = isinstance(self.objective, SpacingObjective)
        return is_spacing and self.problem.k >= _FEWEST_FOR_SPACING and not self.is_proven()

    @property
    def _compresses(self) -> bool:
        """Whether the search will use compression, which gains from many rows in the pool."""
        problem = self.problem
        free, scored = problem.k - problem.fixed, problem.scoring.weight > 0
        return self._wants_spacing_bounds and compresses(self.pool.points, free, scored)

    def _cell_scan(self, memory: int) -> CellScan | None:
        if not self._wants_spacing_bounds:
            return None
        return CellScan.for_pool(self.problem, self.value.value, self.pool, memory)

    def _bound_by_volume(self, boxes: Boxes, work: float) -> None:
        objective, k = self._spacing, self.problem.k
        known = self.distance_bound / objective.pairs(k)
        if volume := measure_volume(boxes, k, known, objective.stretch, work):
            self._bound_by_spacing(volume.closest_pair_bounds(k), volume)

    def _bound_by_spacing(self, apart: np.ndarray, volume: VolumeProfile | None) -> None:
        """Tighten the bounds, given bounds on closest pairs.

        `apart[j - 2]` bounds the distance between the closest two of any j rows, for j from 2 to k.
        `volume` is what the volume bound measured, if `apart` comes from that bound.
        """
        problem = self.problem
        if not problem.is_edge:
            few = closest_pair_bounds(self.cover, min(problem.k, _FEW_ROWS))
            apart = np.minimum(apart, np.pad(few, (0, len(apart) - len(few)), "edge"))
        self._tighten(self._spacing.spacing_bound(apart, volume))
        if problem.is_edge and problem.scoring.weight:
            self.scored_bound = min(
                self.scored_bound, bounds.lowest_scores_bound(problem, apart, self.bonuses)
            )

    def _bound_by_leaders(self) -> None:
        """Under conditions, bound a sum by the best rows that the quotas allow.

        The pool must have every row, or the `leaders` of a scan around the current picks.
        """
        if not self.problem.is_plain:
            self.scored_bound = min(
                self.scored_bound, bounds.sum_bound(self.problem, self.pool, self.picks.points)
            )

    def _run_bound_search(self, budget: Budget) -> None:
        """Run the objective's own search for a tighter bound on the cover, if it has one."""
        search = self.objective.bound_search
        if search and self._cover_gives_bounds and not self.is_proven():
            reached = self._distance_value()
            self._tighten(search(self.cover, self.problem.k, reached, self.distance_bound, budget))

    def _best_scan_bound(self) -> ScanBound | None:
        if self.problem.k == 1:
            return None
        points = self.pool.points, self.picks.points
        return best_scan_bound(self.objective, *points, self._distance_value(), self.distance_bound)

    def _distance_value(self) -> float:
        """The objective's value of the picks, without their scores or the `--away-from` rows."""
        return (self.objective.value(self.picks.points) if self.problem.tags else self.value).value

    def _tighten(self, bound: float) -> None:
        self.distance_bound = min(self.distance_bound, bound)


def _cover_of(coreset: CoreSet, k: int) -> Cover:
    """The core-set's clusters as a cover. A cluster that was not counted may hold all k picks."""
    sizes = np.full(len(coreset.centers), k) if coreset.sizes is None else coreset.sizes
    return Cover(coreset.block.points.take(coreset.centers), coreset.radii, sizes)
