"""Regions as runs of Voronoi cells, for a thinning that need not be exact.

In many dimensions nearly every row is near every hyperplane, so a tree of them shows a row to a
number of regions that grows with the input. Here a row is shown to a few cells at most.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from diversity_spark.algorithms.objectives.mst import spanning_tree
from diversity_spark.compute.block import Block
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.nets.inverted_file import nearest_centers
from diversity_spark.compute.geometry.nets.states import OPEN
from diversity_spark.compute.geometry.nets.sweep import sweep
from diversity_spark.compute.geometry.pairwise import distance_lookup, measure_to
from diversity_spark.compute.identity import scramble
from diversity_spark.compute.labels import split_by_label
from diversity_spark.compute.metrics.points import Points, to_common_layout

# More centers put fewer rows near a border, and cost each row a product with every one.
_FEWEST_CENTERS, _CENTERS_A_REGION = 1024, 4


@dataclass(frozen=True, eq=False)
class Voronoi:
    """Rows in the order of their nearest center and then of their id, cut into equal runs.

    A region ends at one of the rising `cuts`, which are (center, id). So a cell of any size is
    shared out. A row reaches the cells whose bisector with its own is within `margin`.
    """

    centers: Points
    cuts: np.ndarray
    margin: float
    first_region: int

    @classmethod
    def of(cls, sample: Block, count: int, radius: float, margin: float, first: int) -> "Voronoi":
        """`count` regions, numbered from `first`, for the rows behind a uniform `sample`."""
        order = np.argsort(scramble(sample.ids, 0))
        most = min(max(_FEWEST_CENTERS, _CENTERS_A_REGION * count), 1 + len(sample) // 4)
        cells = cls(_centers(sample.points.take(order[:most]), radius), np.empty(0), margin, first)
        # The centers themselves would make every cell seem fuller.
        keys = np.sort(cells._keys(sample.take(order[most:])))
        return replace(cells, cuts=keys[len(keys) * np.arange(1, count) // count])

    def homes(self, block: Block) -> Iterator[tuple[int, Block]]:
        regions = np.searchsorted(self.cuts, self._keys(block))
        return self._parts(block, np.arange(len(block)), regions)

    def within_reach(self, block: Block) -> Iterator[tuple[int, Block]]:
        points, centers = to_common_layout(block.points, self.centers)
        cells = nearest_centers(points, centers).T.astype(np.int64, order="C")
        gaps = np.empty(cells.shape)
        for owners, out in zip(cells, gaps, strict=True):
            measure_to(points.view, centers.view, owners, out)
        ranks, rows = np.nonzero(gaps <= gaps.min(axis=0) + 2 * self.margin)
        lowest, highest = (
            np.searchsorted(self.cuts["cell"], cells[ranks, rows], side)
            for side in ("left", "right")
        )
        counts = highest - lowest + 1
        regions = np.repeat(highest + 1 - np.cumsum(counts), counts) + np.arange(counts.sum())
        pairs = np.unique(regions * len(block) + np.repeat(rows, counts))
        return self._parts(block, pairs % len(block), pairs // len(block))

    def _keys(self, block: Block) -> np.ndarray:
        # The exact nearest, so that a task that is run again sends each row the same way.
        keys = np.empty(len(block), [("cell", np.int64), ("id", np.int64)])
        keys["cell"], keys["id"] = nearest(block.points, self.centers)[0], block.ids
        return keys

    def _parts(
        self, block: Block, rows: np.ndarray, regions: np.ndarray
    ) -> Iterator[tuple[int, Block]]:
        for region, locations in split_by_label(regions):
            yield self.first_region + region, block.take(rows[locations])


def _centers(points: Points, radius: float) -> Points:
    """A net of the points, so that a clump is one cell, with near ones next to each other."""
    everyone = np.arange(len(points))
    points = points.take(
        everyone[sweep(points, radius, np.full(len(points), OPEN, np.int8), everyone) < 0]
    )
    tree = spanning_tree(distance_lookup(points, 0), everyone[: len(points)], np.zeros(len(points)))
    return points.take(tree.members)
