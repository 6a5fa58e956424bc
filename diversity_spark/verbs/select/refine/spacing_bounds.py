"""The passes for the volume bound and the diameter bound, and the work that each may spend.

Both give, for each j from 2 to k, a bound on the distance between the closest two of any j rows.
Every objective that keeps neighbours apart derives a bound on its value from those.
`algorithms/bounds/volume.py` and `algorithms/bounds/clique_cover.py` have the proofs.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from diversity_spark.algorithms.bounds.boxes import Boxes, fits_in_boxes, merge_by_cell
from diversity_spark.algorithms.bounds.clique_cover import clique_counts, region_centers
from diversity_spark.algorithms.bounds.cover import ROUNDING, closest_pair_bounds_from_counts
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.compute.block import GAP, Block, join
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import bulk_cost
from diversity_spark.compute.metrics.points import Dense, Points
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import BLOCK_BYTES, Pass
from diversity_spark.verbs.select.mapreduce.partitioning import by_region

# The number of cells in the grid. More give a tighter bound, and a slower scan once they outgrow
# the processor's cache.
_CELLS_PER_PICK, _FEWEST_CELLS, _MOST_CELLS = 128, 2**15, 2**18
# A cell's side is first estimated for an input that fills its space, and then divided by this
# factor, since an input that lies on a surface or a curve occupies fewer cells.
_FINER = 4
_BOX_BYTES = 64  # The most bytes that a box takes: two corners of four coordinates.

# The number of diameters that are tried. The bound can lose one step between two diameters, and
# each diameter takes time.
_DIAMETERS = 32
# The estimated work of trying all diameters on one pair of rows, besides measuring their distance.
_PAIR_WORK = 16
# The work for finding cliques is a share of the budget, plus a share of the work of measuring every
# row against every pick, which is about what the core-set took. More allows larger regions.
_BUDGET_SHARE, _SWEEP_SHARE = 0.3, 0.03
# A region should have `_USUAL_REGION_ROWS` rows, and `_PICKS_PER_REGION` times the mean number of
# rows for each pick. Smaller regions cut more cliques in two.
_USUAL_REGION_ROWS, _PICKS_PER_REGION = 256, 8
# Smaller regions still serve where no other bound is below `_WEAK_BOUND` times the value. They may
# then take `_MOST_STRETCH` times the work, to hold the rows of `_GOOD_PICKS` picks. On sentence
# embeddings that gives a bound of about 1.3 times the value, and `_FEWEST_PICKS` about 1.4 to 1.6.
_WEAK_BOUND, _MOST_STRETCH, _GOOD_PICKS, _FEWEST_PICKS = 1.45, 8, 4, 2
# The most partitions of a shuffle by region. Each partition costs one distance for every row.
_MOST_PARTITIONS = 256


class Cells(NamedTuple):
    """The occupied cells of a grid whose cells are `side` wide.

    For each cell, `lows` and `highs` have the corners of the bounding box of its rows, and `rows`
    has its first row.
    """

    lows: np.ndarray
    highs: np.ndarray
    rows: Block
    side: float

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.rows.points.metric, self.lows, self.highs, np.zeros(len(self.lows)))


@dataclass(frozen=True, eq=False)
class CellScan(Pass[Cells]):
    """The pass for the volume bound, which summarises the input as boxes in the cells of a grid.

    The cells start `side` wide, and are widened until no more than `most` are occupied. The pass
    skips a row that is so near an `--away-from` row that picking it would give less than `value`,
    the value already reached.
    """

    problem: Problem
    value: float
    side: float
    most: int

    @classmethod
    def for_pool(
        cls, problem: Problem, value: float, pool: Block, memory: int
    ) -> "CellScan | None":
        """The scan for an input whose rows are like those of `pool`, or None if boxes do not suit.

        Its findings take at most an eighth of `memory`.
        """
        points, room = pool.points, memory // (8 * (pool.nbytes // len(pool) + _BOX_BYTES))
        if not fits_in_boxes(points):
            return None
        walk = farthest_first(points, problem.k)
        spacing = float(walk.distances[1:][walk.distances[1:] > 0].min(initial=np.inf))
        if not 1e-100 < spacing < math.inf:
            return None
        most = min(max(_CELLS_PER_PICK * problem.k, _FEWEST_CELLS), _MOST_CELLS, max(room, 1))
        dimensions = 2 if points.metric.takes_places else points.values.shape[1]
        side = points.metric.chord_range(spacing)[1] * (2 * problem.k / most) ** (1 / dimensions)
        return cls(problem, value, float(side) / _FINER, most)

    def over_block(self, block: Block) -> Cells:
        if GAP in block.tags:
            caps = self.problem.caps(block)
            block = block.take(np.flatnonzero(caps >= self.value * (1 - ROUNDING)))
        assert isinstance(block.points, Dense)
        return self._merge_by_cell(block.points.values, block.points.values, block, self.side)

    def merge(self, findings: list[Cells]) -> Cells:
        lows, highs, rows, sides = zip(*findings, strict=True)
        return self._merge_by_cell(np.vstack(lows), np.vstack(highs), join(rows), max(sides))

    def result_bytes(self, row_bytes: int) -> int:
        return self.most * (row_bytes + _BOX_BYTES)

    def _merge_by_cell(
        self, lows: np.ndarray, highs: np.ndarray, rows: Block, side: float
    ) -> Cells:
        lows, highs, firsts, side = merge_by_cell(lows, highs, side, self.most)
        return Cells(lows, highs, rows.take(firsts), side)


@dataclass(frozen=True, eq=False)
class CliqueCoverScan(Pass[np.ndarray]):
    """The pass for the diameter bound, which covers the rows by cliques of close rows.

    For each of the `diameters` it finds a number of cliques, none wider than that diameter, that
    together hold every row. Cliques are sought within regions of up to `region_rows` rows. Each
    block is covered separately and the counts add up, so the bound holds under any partitioning.
    """

    diameters: np.ndarray
    region_rows: int

    @classmethod
    def within(
        cls, budget: Budget, picks: Points, rows: int, low: float, high: float
    ) -> "CliqueCoverScan | None":
        """The scan for diameters from `low` to `high`; None if `budget` allows no useful bound."""
        k, cost = len(picks), bulk_cost(picks)
        work = budget.work(_BUDGET_SHARE) + budget.effort * _SWEEP_SHARE * rows * k * cost
        region_rows = int(2 * work / (rows * (cost + _PAIR_WORK)))
        needed = min(rows, max(_USUAL_REGION_ROWS, _PICKS_PER_REGION * rows / k))
        # In few dimensions the volume bound is as good as small regions.
        if high > _WEAK_BOUND * low and not fits_in_boxes(picks):
            stretched = min(_MOST_STRETCH * region_rows, math.ceil(_GOOD_PICKS * rows / k))
            region_rows, needed = max(region_rows, stretched), _FEWEST_PICKS * rows / k
        region_rows = min(region_rows, budget.matrix_points)
        if region_rows < needed or not 0 < low < high < math.inf:
            return None
        return cls(np.geomspace(low, high, _DIAMETERS + 1)[1:], region_rows)

    def over_block(self, block: Block) -> np.ndarray:
        return self.count(block.points)

    def count(self, points: Points) -> np.ndarray:
        return clique_counts(points, self.diameters, self.region_rows)

    def merge(self, findings: list[np.ndarray]) -> np.ndarray:
        return np.asarray(np.sum(findings, axis=0))

    def result_bytes(self, row_bytes: int) -> int:
        return self.diameters.nbytes

    def over(self, dataset: Dataset, sample: Points) -> np.ndarray:
        """Scan `dataset`, and return the number of cliques for each diameter.

        The rows are first shuffled by region, into partitions of about one block each. The regions'
        centers are chosen from `sample`.
        """
        blocks = dataset.usable_rows * dataset.row_bytes / min(BLOCK_BYTES, dataset.memory)
        centers = region_centers(sample, min(math.ceil(blocks), _MOST_PARTITIONS))
        partitioned = replace(dataset, partitions=len(centers)).shuffle(partial(by_region, centers))
        return partitioned.scan(self, "Grouping the rows for a bound")

    def block_bytes(self, memory: int) -> int:
        return memory

    def closest_pair_bounds(self, counts: np.ndarray, k: int) -> np.ndarray:
        return closest_pair_bounds_from_counts(self.diameters, counts, k)
