"""The points near each point of a block, without measuring all pairs."""

from collections.abc import Iterator

import numpy as np

from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import BAND_ENTRIES, distance_sums, pairwise
from diversity_spark.compute.labels import split_by_label
from diversity_spark.compute.metrics.points import Points

# Smaller cells measure fewer far pairs, but each takes a pass over all points.
_CELL_POINTS = 256


def neighbour_cells(
    points: Points, within: float = 0.0, nearest: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of the distance matrix, as (rows, columns), that together hold all the near pairs.

    Each point is a row of exactly one block. That block's columns include the point itself, all
    points `within` that distance of it, and its `nearest` nearest other points.
    """
    n = len(points)
    owners = farthest_first(
        points, n // _CELL_POINTS if n > 8 * _CELL_POINTS else 1, owners=True
    ).owners
    assert owners is not None
    for _, cell in split_by_label(owners):
        columns = cell
        if len(cell) < n:
            apart = distance_sums(points, points.take(cell[:1]))
            radius = apart[cell].max()
            reach = max(within, radius + np.partition(apart, nearest)[nearest] if nearest else 0)
            columns = np.flatnonzero(apart <= (radius + reach) * (1 + 1e-8))
        height = max(128, BAND_ENTRIES // 8 // len(columns))
        for at in range(0, len(cell), height):
            yield cell[at : at + height], columns


def nearest_neighbours(points: Points, count: int) -> np.ndarray:
    """For each point, the positions of its `count` nearest other points, nearest first.

    If there are fewer other points than `count`, all of them are listed.
    """
    count = min(count, len(points) - 1)
    found = np.empty((len(points), count), np.int32)
    for rows, columns in neighbour_cells(points, nearest=count):
        distances = pairwise(points.take(rows), points.take(columns))
        distances[np.arange(len(rows)), np.searchsorted(columns, rows)] = np.inf
        near = np.argpartition(distances, count, axis=1)[:, :count]
        order = np.argsort(np.take_along_axis(distances, near, 1), axis=1, kind="stable")
        found[rows] = columns[np.take_along_axis(near, order, 1)]
    return found
