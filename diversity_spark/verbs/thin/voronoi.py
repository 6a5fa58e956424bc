"""Regions made of consecutive Voronoi cells, for a run that need not be exact.

In many dimensions nearly every row is near every hyperplane. A tree of hyperplanes then sends each
halo row to a number of regions that grows with the input. Here a halo row is sent only to the
regions of its few nearest cells.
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

# The number of centers: at least this many in all, and this many for each region. More centers put
# fewer rows near a border, but every row is compared with every center.
_MIN_CENTERS, _CENTERS_PER_REGION = 1024, 4


@dataclass(frozen=True, eq=False)
class Voronoi:
    """Regions of equally many rows, which are numbered from `first_region`.

    Rows are ordered by their cell, which is the number of their nearest center, and then by id.
    `cuts` are the rising (cell, id) pairs at which each region but the last ends. A cut may fall
    within a cell, so even a very large cell does not overfill a region.

    A row reaches another of its nearest cells if it is within `margin` of the bisector between that
    cell's center and its own.
    """

    centers: Points
    cuts: np.ndarray
    margin: float
    first_region: int

    @classmethod
    def of(cls, sample: Block, count: int, radius: float, margin: float, first: int) -> "Voronoi":
        """`count` regions, numbered from `first`, for the rows that `sample` was drawn from."""
        order = np.argsort(scramble(sample.ids, 0))
        most = min(max(_MIN_CENTERS, _CENTERS_PER_REGION * count), 1 + len(sample) // 4)
        cells = cls(_centers(sample.points.take(order[:most]), radius), np.empty(0), margin, first)
        # The rows that centers were chosen from are left out, as they would make each cell seem
        # fuller than it is.
        keys = np.sort(cells._keys(sample.take(order[most:])))
        return replace(cells, cuts=keys[len(keys) * np.arange(1, count) // count])

    def by_region(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Pairs of a region and the rows of `block` that belong to it. Each row occurs once."""
        regions = np.searchsorted(self.cuts, self._keys(block))
        return self._parts(block, np.arange(len(block)), regions)

    def within_reach(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Pairs of a region and the rows of `block` that reach one of that region's cells."""
        points, centers = to_common_layout(block.points, self.centers)
        cells = nearest_centers(points, centers).T.astype(np.int64, order="C")
        gaps = np.empty(cells.shape)
        for owners, out in zip(cells, gaps, strict=True):
            measure_to(points.view, centers.view, owners, out)
        ranks, rows = np.nonzero(gaps <= gaps.min(axis=0) + 2 * self.margin)
        # A cell may span several regions, from `lowest` to `highest`, and a row reaches them all.
        lowest, highest = (
            np.searchsorted(self.cuts["cell"], cells[ranks, rows], side)
            for side in ("left", "right")
        )
        counts = highest - lowest + 1
        regions = np.repeat(highest + 1 - np.cumsum(counts), counts) + np.arange(counts.sum())
        pairs = np.unique(regions * len(block) + np.repeat(rows, counts))
        return self._parts(block, pairs % len(block), pairs // len(block))

    def _keys(self, block: Block) -> np.ndarray:
        """Each row's (cell, id) pair."""
        # The nearest center is found exactly, so that a retried task sends each row the same way.
        keys = np.empty(len(block), [("cell", np.int64), ("id", np.int64)])
        keys["cell"], keys["id"] = nearest(block.points, self.centers)[0], block.ids
        return keys

    def _parts(
        self, block: Block, rows: np.ndarray, regions: np.ndarray
    ) -> Iterator[tuple[int, Block]]:
        """Group the `rows` of `block` by their `regions`. A row may be listed more than once."""
        for region, positions in split_by_label(regions):
            yield self.first_region + region, block.take(rows[positions])


def _centers(points: Points, radius: float) -> Points:
    """The centers of the cells, which are a net of `points`, so that a tight cluster is one cell.

    They are in the order in which a minimum spanning tree reaches them, so that cells with
    consecutive numbers tend to be near each other.
    """
    everyone = np.arange(len(points))
    points = points.take(
        everyone[sweep(points, radius, np.full(len(points), OPEN, np.int8), everyone) < 0]
    )
    tree = spanning_tree(distance_lookup(points, 0), everyone[: len(points)], np.zeros(len(points)))
    return points.take(tree.members)
