"""The passes behind the volume bound and the diameter bound, and how much each may spend.

Both bound the closest pair of any j rows, for each j up to k. Every objective that keeps neighbours
apart has a bound in terms of those.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from diversity_spark.algorithms.bounds.boxes import Boxes, by_cell, fits_in_boxes
from diversity_spark.algorithms.bounds.clique_cover import clique_counts, region_centers
from diversity_spark.algorithms.bounds.cover import ROUNDING, first_too_far
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.compute.block import GAP, Block, join
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import bulk_cost
from diversity_spark.compute.metrics.points import Dense, Points
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import BLOCK_BYTES, Pass
from diversity_spark.verbs.select.mapreduce.partitioning import by_region

# Cells of the grid. More give a tighter bound, and a slower scan once they leave the cache.
_CELLS_A_PICK, _FEWEST_CELLS, _MOST_CELLS = 128, 2**15, 2**18
# The first grid is this much finer than a solid input allows, for those that are thin.
_FINER = 4
_BOX_BYTES = 64  # The most that a box takes: two corners of four coordinates.

# The diameters that are tried. Each step between two is that much lost, and each takes time.
_DIAMETERS = 32
_PAIR_WORK = 16  # The estimated work of them all for a pair of rows, besides its distance.
# The work for the groups: a share of the budget, and of what measuring every row against every pick
# would take, which is about what the core-set took. More allows larger regions.
_GROUP_SHARE, _SWEEP_SHARE = 0.3, 0.03
# Smaller regions cut too many groups in two, and so do those with fewer picks.
_FEWEST_REGION_ROWS, _PICKS_A_REGION = 256, 8
_MOST_PARTITIONS = 256  # Of a shuffle by region. Each costs a distance a row.


class Cells(NamedTuple):
    """The box around the rows in each cell of a grid, and the first of those rows."""

    lows: np.ndarray
    highs: np.ndarray
    rows: Block
    side: float

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.rows.points.metric, self.lows, self.highs, np.zeros(len(self.lows)))


@dataclass(frozen=True, eq=False)
class CellScan(Pass[Cells]):
    """The input in at `most` so many cells, of `side` or wider.

    It leaves out the rows so near an --away-from row that they would lower the `value` in hand.
    """

    problem: Problem
    value: float
    side: float
    most: int

    @classmethod
    def beside(cls, problem: Problem, value: float, pool: Block, memory: int) -> "CellScan | None":
        """For an input like `pool`, in an eighth of `memory`. None if boxes do not suit it."""
        points, room = pool.points, memory // (8 * (pool.nbytes // len(pool) + _BOX_BYTES))
        if not fits_in_boxes(points):
            return None
        walk = farthest_first(points, problem.k)
        spacing = float(walk.distances[1:][walk.distances[1:] > 0].min(initial=np.inf))
        if not 1e-100 < spacing < math.inf:
            return None
        most = min(max(_CELLS_A_PICK * problem.k, _FEWEST_CELLS), _MOST_CELLS, max(room, 1))
        dimensions = 2 if points.metric.takes_places else points.values.shape[1]
        side = points.metric.chord_range(spacing)[1] * (2 * problem.k / most) ** (1 / dimensions)
        return cls(problem, value, float(side) / _FINER, most)

    def look(self, block: Block) -> Cells:
        if GAP in block.tags:
            caps = self.problem.caps(block)
            block = block.take(np.flatnonzero(caps >= self.value * (1 - ROUNDING)))
        assert isinstance(block.points, Dense)
        return self._joined(block.points.values, block.points.values, block, self.side)

    def merge(self, findings: list[Cells]) -> Cells:
        lows, highs, rows, sides = zip(*findings, strict=True)
        return self._joined(np.vstack(lows), np.vstack(highs), join(rows), max(sides))

    def result_bytes(self, row_bytes: int) -> int:
        return self.most * (row_bytes + _BOX_BYTES)

    def _joined(self, lows: np.ndarray, highs: np.ndarray, rows: Block, side: float) -> Cells:
        lows, highs, firsts, side = by_cell(lows, highs, side, self.most)
        return Cells(lows, highs, rows.take(firsts), side)


@dataclass(frozen=True, eq=False)
class GroupScan(Pass[np.ndarray]):
    """For each of the `diameters`, a number of groups no wider that hold every row.

    Blocks are grouped one by one and their counts add up, so it holds however rows are dealt.
    """

    diameters: np.ndarray
    region_rows: int

    @classmethod
    def within(
        cls, budget: Budget, picks: Points, rows: int, low: float, high: float
    ) -> "GroupScan | None":
        """For diameters from `low` to `high`; None if the budget allows no bound of any use."""
        k, cost = len(picks), bulk_cost(picks)
        work = budget.work(_GROUP_SHARE) + budget.effort * _SWEEP_SHARE * rows * k * cost
        region_rows = min(int(2 * work / (rows * (cost + _PAIR_WORK))), budget.matrix_points)
        needed = min(rows, max(_FEWEST_REGION_ROWS, _PICKS_A_REGION * rows / k))
        if region_rows < needed or not 0 < low < high < math.inf:
            return None
        return cls(np.geomspace(low, high, _DIAMETERS + 1)[1:], region_rows)

    def look(self, block: Block) -> np.ndarray:
        return self.count(block.points)

    def count(self, points: Points) -> np.ndarray:
        return clique_counts(points, self.diameters, self.region_rows)

    def merge(self, findings: list[np.ndarray]) -> np.ndarray:
        return np.asarray(np.sum(findings, axis=0))

    def result_bytes(self, row_bytes: int) -> int:
        return self.diameters.nbytes

    def over(self, dataset: Dataset, sample: Points) -> np.ndarray:
        """The counts, from a pass that first deals the rows to regions of about a block each."""
        blocks = dataset.usable_rows * dataset.row_bytes / min(BLOCK_BYTES, dataset.memory)
        centers = region_centers(sample, min(math.ceil(blocks), _MOST_PARTITIONS))
        dealt = replace(dataset, partitions=len(centers)).shuffle(partial(by_region, centers))
        return dealt.scan(self, "Grouping the rows for a bound")

    def block_bytes(self, memory: int) -> int:
        return memory

    def closest_pair_bounds(self, counts: np.ndarray, k: int) -> np.ndarray:
        return first_too_far(self.diameters, counts, k)
