"""Updating each point's distance to its nearest center as centers are added.

A screen compares a point with many centers at once, cheaply, and measures only those that may be
the nearest. It spares distances, and never changes a gap by a bit. There is one for each layout.
"""

from typing import Any, NamedTuple

import numpy as np

from diversity_spark.compute.geometry.pairwise import worth_compiling, worth_tuning
from diversity_spark.compute.geometry.screens import bits, dense, sparse
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.simd import signed
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.points import Bits, Dense, Points, Sparse

# A screen builds a table of the centers first, which pays only for this many and this much work.
_FEWEST_CENTERS, _PLAIN_NANOSECONDS = 3, 3e5
# Up to this width the first round needs no screen, and a small job is over before one compiles.
_FEW_DIMENSIONS = 4
# A screen's table of centers stays about this small, to be read from the processor's cache.
_TABLE_BYTES = 2**21


class Gaps(NamedTuple):
    """Of the first `seen[i]` centers, `owners[i]` is the first nearest to point i, at `gaps[i]`.

    The owner is -1 while no center is nearer than the gap that the point began with.
    """

    gaps: np.ndarray
    owners: np.ndarray
    seen: np.ndarray

    @staticmethod
    def of(count: int, initial: np.ndarray | None = None) -> "Gaps":
        gaps = np.full(count, np.inf) if initial is None else np.array(initial, np.float64)
        return Gaps(gaps, np.full(count, -1, np.int64), np.zeros(count, np.int32))


def update_gaps(
    points: Points, rows: np.ndarray, centers: Points, state: Gaps, floor: float
) -> None:
    """Show each of `rows` the centers that it has not seen; it may stop once below `floor`."""
    if not len(rows):
        return
    first = int(state.seen[rows].min())
    new = len(centers) - first
    screened = new >= _FEWEST_CENTERS and worth_tuning(points, len(rows) * new, _PLAIN_NANOSECONDS)
    if screened and isinstance(centers, Dense) and centers.values.shape[1] <= _FEW_DIMENSIONS:
        screened = worth_compiling("narrow screen", points, len(rows) * new)
    screen: Any = None
    if screened and isinstance(centers, Dense):
        screen, each = dense.update_gaps, 4 * centers.values.shape[1]
    elif screened and isinstance(centers, Sparse):
        screen, each = sparse.update_gaps, centers.nbytes // len(centers)
    elif screened and isinstance(centers, Bits) and centers.words.shape[1] <= bits.MOST_WORDS:
        screen, each = bits.update_gaps, 64 * centers.words.shape[1]
    if screen is None:
        _plain(points.view, rows, centers.view, len(centers), floor, *state)
        return
    step = dense.TILE * max(1, _TABLE_BYTES // (dense.TILE * max(each, 64)))
    for start in range(first, len(centers), step):
        stop, waiting = start + step, rows
        if new > step:
            waiting = rows[(state.gaps[rows] >= floor) & (state.seen[rows] < stop)]
        if len(waiting):
            screen(points, waiting, centers.take(slice(start, stop)), start, floor, *state)


@noalloc_kernel
def _plain(
    points: Any,
    rows: np.ndarray,
    centers: Any,
    count: int,
    floor: float,
    gaps: np.ndarray,
    owners: np.ndarray,
    seen: np.ndarray,
) -> None:
    for i in rows:
        j, least, owner = signed(seen[i]), gaps[i], owners[i]
        while j < count and least >= floor:
            gap = distance(points, i, centers, j)
            if gap < least:
                least, owner = gap, j
            j += 1
        seen[i], gaps[i], owners[i] = j, least, owner
