"""Axis-aligned boxes that cover a low-dimensional input, and an R-tree over those boxes.

The volume bound uses the boxes as a small summary of where the rows lie, and asks the R-tree how
far a point is from the nearest box.
"""

from dataclasses import dataclass
from typing import TypeGuard

import numpy as np

from diversity_spark.algorithms.bounds.cover import Cover
from diversity_spark.compute.kernels.hashing import fibonacci_hash
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.simd import load, prefetch, root, splat, store, unsigned, where
from diversity_spark.compute.metrics.metric import Metric, frozen
from diversity_spark.compute.metrics.points import Dense, Points

# With more coordinates, a grid that fits in memory is too coarse to prove anything.
_MOST_AXES = 4
# A coordinate is clipped to this many cells from the origin, so that a cell's number fits an int64.
_FAR = 2.0**62
# The cells of this many rows are looked up together, so that their cache misses overlap.
_BATCH = 64
# The number of boxes in a node of the R-tree. A larger number makes the tree shallower, but a
# search then measures more boxes that it does not need.
_FAN = 8
# The bits of each coordinate in the Z-order of the tree's leaves. Four coordinates fill an int64.
_ORDER_BITS = 15


def fits_in_boxes(points: Points) -> TypeGuard[Dense]:
    """Whether boxes can cover the points: they are places, or few coordinates under a norm."""
    metric = points.metric
    if not isinstance(points, Dense) or metric.norm not in (1, 2):
        return False
    is_norm = metric.chord_range(1.0) == (1.0, 1.0)
    return metric.takes_places or (is_norm and 0 < points.values.shape[1] <= _MOST_AXES)


@dataclass(frozen=True, eq=False)
class Boxes:
    """Boxes that cover an input. Box b has the corners `lows[b]` and `highs[b]`.

    Every row is within `margins[b]` of some box b, as measured by the metric's norm.
    """

    metric: Metric
    lows: np.ndarray
    highs: np.ndarray
    margins: np.ndarray

    @staticmethod
    def of(cover: Cover) -> "Boxes":
        """One box of no width at each center of `cover`, with the cluster's radius as margin."""
        assert isinstance(cover.centers, Dense)
        metric, values = cover.centers.metric, cover.centers.values.astype(np.float64)
        return Boxes(metric, values, values, metric.chord_range(cover.radii)[1])


def merge_by_cell(
    lows: np.ndarray, highs: np.ndarray, side: float, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Merge the boxes whose low corners share a cell of a grid. A point is a box with no width.

    The cells' side starts at `side`, and doubles until at most max(`most`, 16) cells are occupied.
    The grids nest, so merging in stages gives the same result as merging at once.

    Returns the low and the high corners of the merged boxes, the position of the first input box in
    each merged box, and the final side.
    """
    most = min(max(most, 2**_MOST_AXES), len(lows))
    joined, firsts = np.empty((most, 2, lows.shape[1])), np.empty(most, np.int64)
    # A tuple's length is known when the kernel is compiled, so its loops unroll.
    bits, axes = (3 * most // 2).bit_length(), (0,) * lows.shape[1]
    lows, highs = frozen(lows, highs)
    while True:
        slots, batch = np.full((2**bits, 2), -1), np.empty(_BATCH, np.uint64)
        count = _join(lows, highs, axes, 1 / side, slots, 64 - bits, batch, joined, firsts)
        if count >= 0:
            return joined[:count, 0].copy(), joined[:count, 1].copy(), firsts[:count], side
        side *= 2


@noalloc_kernel
def _join(
    lows: np.ndarray,
    highs: np.ndarray,
    axes: tuple[int, ...],
    scale: float,
    slots: np.ndarray,
    shift: int,
    batch: np.ndarray,
    joined: np.ndarray,
    firsts: np.ndarray,
) -> int:
    """Fill `joined` and `firsts`. Returns the number of occupied cells, or -1 for too many.

    A slot of the hash table holds a cell's hash and its number. Two cells with the same hash would
    share a box, and that box would still cover both.
    """
    count, width, last = 0, len(axes), unsigned(len(slots) - 1)
    for start in range(0, len(lows), _BATCH):
        size = min(_BATCH, len(lows) - start)
        for at in range(size):
            code = np.uint64(1)
            for axis in range(width):
                step = np.floor(min(max(lows[unsigned(start + at), axis] * scale, -_FAR), _FAR))
                code = fibonacci_hash((code ^ (code >> np.uint64(32))) + np.uint64(np.int64(step)))
            batch[at] = code
            prefetch(slots, 2 * np.int64(code >> np.uint64(shift)))
        for at in range(size):
            slot, key = batch[at] >> np.uint64(shift), np.int64(batch[at])
            while slots[slot, 0] != key and slots[slot, 1] >= 0:
                slot = (slot + np.uint64(1)) & last
            if slots[slot, 1] < 0:
                if count == len(firsts):
                    return -1
                slots[slot, 0], slots[slot, 1], firsts[count] = key, count, start + at
                for axis in range(width):
                    joined[count, 0, axis], joined[count, 1, axis] = np.inf, -np.inf
                count += 1
            batch[at] = slots[slot, 1]
            prefetch(joined, 2 * width * slots[slot, 1])
        for at in range(size):
            cell, i = batch[at], unsigned(start + at)
            for axis in range(width):
                low, high = np.float64(lows[i, axis]), np.float64(highs[i, axis])
                least, most = joined[cell, 0, axis], joined[cell, 1, axis]
                joined[cell, 0, axis] = low if low < least else least
                joined[cell, 1, axis] = high if high > most else most
    return count


class BoxIndex:
    """A packed R-tree that finds the distance from a point to the nearest of some `Boxes`.

    A node holds `_FAN` boxes, as their negated low corners, their high corners and their margins.
    Level l begins at `nodes[starts[l]]`. Box p of a level encloses all the boxes in node p of the
    next level, and the last level holds the given boxes. Unused places hold empty boxes.
    """

    def __init__(self, boxes: Boxes) -> None:
        self.norm, width = boxes.metric.norm, boxes.lows.shape[1]
        depth = 1
        while _FAN**depth < len(boxes.lows):
            depth += 1
        level = np.column_stack([-boxes.lows, boxes.highs, boxes.margins])[_z_order(boxes.lows)]
        empty = np.append(np.full(2 * width, -np.inf), 0.0)
        levels = []
        for _ in range(depth):
            level = np.vstack([level, np.tile(empty, (-len(level) % _FAN, 1))])
            levels.append(level)
            level = level.reshape(-1, _FAN, len(empty)).max(axis=1)
        # Siblings lie side by side in each column, a lane each.
        self.nodes = np.vstack(levels[::-1]).reshape(-1, _FAN, len(empty)).transpose(0, 2, 1).copy()
        self.starts = np.cumsum([0, *map(len, levels[::-1])]) // _FAN

    def gaps(self, probes: np.ndarray) -> tuple[np.ndarray, int]:
        """Each probe's least distance to a box, less its margin, and the count of nodes opened."""
        gaps = np.empty(len(probes))
        most = _FAN * len(self.starts)
        stack = np.empty((most, 2), np.int64), np.empty(most), np.empty(_FAN)
        probes = np.ascontiguousarray(probes)
        return gaps, _search(self.nodes, self.starts, self.norm == 2, probes, *stack, gaps)


def _z_order(points: np.ndarray) -> np.ndarray:
    """The points' Z-order (Morton order), on a grid that a few outliers do not make coarser."""
    sample, width = np.sort(points[:: 1 + len(points) // 1024], axis=0), points.shape[1]
    low, high = sample[len(sample) // 100], sample[-1 - len(sample) // 100]
    shares = (points - low) / max(float((high - low).max()), 1e-150)
    steps = (np.clip((shares + 1) / 3, 0, 1) * (2**_ORDER_BITS - 1)).astype(np.int64)
    spread = sum((np.arange(256) >> bit & 1) << bit * width for bit in range(8))
    codes = np.take(spread, steps & 255) | np.take(spread, steps >> 8) << 8 * width
    return np.argsort(codes @ 2 ** np.arange(width), kind="stable")


@noalloc_kernel
def _search(
    nodes: np.ndarray,
    starts: np.ndarray,
    squares: bool,
    probes: np.ndarray,
    waiting: np.ndarray,
    bounds: np.ndarray,
    siblings: np.ndarray,
    gaps: np.ndarray,
) -> int:
    """Search the tree depth first, nearest child first. Returns the number of nodes opened.

    `waiting` is the stack of (level, node) pairs, and `bounds` has a lower bound on the distance to
    each of those nodes.
    """
    width, leaves, opened = probes.shape[1], len(starts) - 2, 0
    for i in range(len(probes)):
        least, size = np.inf, 1
        waiting[0, 0], waiting[0, 1], bounds[0] = 0, 0, -np.inf
        while size:
            size -= 1
            if bounds[size] >= least:
                continue
            level, node, base, opened = waiting[size, 0], waiting[size, 1], size, opened + 1
            first, total = (starts[level] + node) * (2 * width + 1) * _FAN, splat(0.0, _FAN)
            for axis in range(width):
                below = load(nodes, first + axis * _FAN, _FAN) * -1.0 - probes[i, axis]
                above = probes[i, axis] - load(nodes, first + (width + axis) * _FAN, _FAN)
                outside = where(below > above, below, above)
                outside = where(outside > 0.0, outside, 0.0)
                total += outside * outside if squares else outside
            near = (root(total) if squares else total) - load(nodes, first + 2 * width * _FAN, _FAN)
            store(siblings, 0, near)
            for lane in range(_FAN):
                gap = siblings[lane]
                if level == leaves:
                    least = min(least, gap)
                elif gap < least:
                    at = size
                    while at > base and bounds[at - 1] < gap:
                        waiting[at, 1], bounds[at] = waiting[at - 1, 1], bounds[at - 1]
                        at -= 1
                    waiting[size, 0], waiting[at, 1], bounds[at] = (
                        level + 1,
                        _FAN * node + lane,
                        gap,
                    )
                    size += 1
        gaps[i] = least
    return opened
