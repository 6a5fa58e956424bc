"""The threshold graph of a working set: the pairs close enough to limit a remote-edge search."""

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
    """Turns a pair's worth into a length, which float32 holds well: `unit`s above `zero`."""

    zero: float
    unit: float
    reach: float

    def worth(self, length: float) -> float:
        return self.zero + length * self.unit


class ThresholdGraph(NamedTuple):
    """Point i is `lengths[at]` from point `others[at]`, for `at` from `starts[i]` to `stops[i]`.

    It lists every pair whose length is at most `LengthScale.reach`. `caps` are lengths too.
    """

    starts: np.ndarray
    stops: np.ndarray
    others: np.ndarray
    lengths: np.ndarray
    caps: np.ndarray


def threshold_graph(
    points: Points, rules: Rules, units: LengthScale, most: int
) -> tuple[ThresholdGraph | None, int]:
    """The graph, or None if it has over `most` entries; and how many distances that took."""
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
