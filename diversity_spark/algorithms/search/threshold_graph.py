"""The threshold graph of a working set, which lists only the pairs that are close together.

A remote-edge search needs no other pairs, since only close pairs can set its value.
"""

from typing import NamedTuple

import numpy as np

from diversity_spark.algorithms.search.rules import Rules
from diversity_spark.compute.geometry.neighbours import neighbour_cells
from diversity_spark.compute.geometry.pairwise import pairwise
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.metrics.points import Points

# A cap of minus infinity bars a row, and so does this length, which sums can hold.
_LOWEST_CAP = -1e3


class LengthScale(NamedTuple):
    """The scale on which a graph stores pairs' worths, chosen so that float32 holds them well.

    A pair's length is (worth − `zero`) / `unit`. The graph lists the pairs up to the length
    `reach`.
    """

    zero: float
    unit: float
    reach: float

    def worth(self, length: float) -> float:
        """The worth of a pair that has this length."""
        return self.zero + length * self.unit


class ThresholdGraph(NamedTuple):
    """Adjacency lists of every pair whose length is at most `LengthScale.reach`.

    For `at` from `starts[i]` to `stops[i]`, point i has the neighbour `others[at]` at the length
    `lengths[at]`. `caps` has each point's cap, also as a length.
    """

    starts: np.ndarray
    stops: np.ndarray
    others: np.ndarray
    lengths: np.ndarray
    caps: np.ndarray


def threshold_graph(
    points: Points, rules: Rules, units: LengthScale, most: int
) -> tuple[ThresholdGraph | None, int]:
    """The graph, or None if it has over `most` entries, and the number of distances computed."""
    n = len(points)
    starts, stops = np.zeros((2, n), np.int64)
    size = min(most, n * n) + n + 1
    caps = np.full(n, np.inf) if rules.caps is None else rules.caps
    caps = np.maximum((caps - units.zero) / units.unit, _LOWEST_CAP)
    graph = ThresholdGraph(
        starts, stops, np.empty(size, np.uint32), np.empty(size, np.float32), caps
    )
    scaled = units.worth(units.reach) - 2 * rules.bonuses(n).min()
    within = scaled / rules.scale if rules.scale else np.inf
    filled = measured = 0
    for rows, columns in neighbour_cells(points, within=within):
        worths = rules.worths(pairwise(points.take(rows), points.take(columns)), rows, columns)
        measured += worths.size
        filled = _list_pairs(worths, rows, columns, *units, graph, filled, most)
        if filled > most:
            return None, measured
    return graph, measured


@noalloc_kernel
def _list_pairs(
    worths: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    zero: float,
    unit: float,
    reach: float,
    graph: ThresholdGraph,
    filled: int,
    most: int,
) -> int:
    per_unit = 1 / unit
    for row in range(len(rows)):
        point = rows[row]
        graph.starts[point] = filled
        for column in range(len(columns)):
            # Written whether or not it is kept, which is quicker than a branch.
            at, length = np.uint64(filled), (worths[row, column] - zero) * per_unit
            graph.others[at], graph.lengths[at] = columns[column], length
            filled += (length <= reach) & (columns[column] != point)
        graph.stops[point] = filled
        if filled > most:
            break
    return filled


@inline_kernel
def move_close_to_front(graph: ThresholdGraph, point: int, length: float) -> int:
    """Move the pairs of at most `length` to the front of a point's list; return where they end."""
    end, others, lengths = graph.starts[point], graph.others, graph.lengths
    for at in range(end, graph.stops[point]):
        if lengths[at] <= length:
            others[at], others[end] = others[end], others[at]
            lengths[at], lengths[end] = lengths[end], lengths[at]
            end += 1
    return int(end)


@noalloc_kernel
def least_length(graph: ThresholdGraph, picks: np.ndarray, picked: np.ndarray) -> float:
    """The least length or cap among `picks`, which `picked` marks; infinite if there is none."""
    least = np.inf
    for point in picks:
        least = min(least, graph.caps[point])
        for at in range(graph.starts[point], graph.stops[point]):
            if picked[graph.others[at]]:
                least = min(least, graph.lengths[at])
    return least
