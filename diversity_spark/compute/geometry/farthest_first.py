"""Exact farthest-first traversal, the paper's GMM. Every method gives the plain loop's picks.

Points in few dimensions use the box tree. For other points the traversal is lazy. A point's gap is
its distance to the nearest of the picks that it has been compared with, so it is an upper bound on
the true gap. The traversal works in levels. Each level sets a floor, and compares the points above
the floor with the new picks, but only until they fall below it. The points that stay above form the
pool, from which picks are taken until the whole pool is below the floor too. Most points are thus
compared with a small share of the picks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from diversity_spark.compute.geometry import box_tree
from diversity_spark.compute.geometry.box_tree import PICKED
from diversity_spark.compute.geometry.pairwise import worth_tuning
from diversity_spark.compute.geometry.screens import Gaps, update_gaps
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Points, Sparse

# With fewer points or less work than this, the plain loop ends before a tuned method is set up.
_FEWEST_POINTS, _PLAIN_NANOSECONDS = 256, 1e7
# The floor is the gap of this rank, largest first, in a sample whose gaps are always up to date. A
# higher rank gives fewer levels but larger pools. Sparse points get a smaller pool, since one
# distance in the pool costs far more than one in their screen.
_FLOOR_RANK, _SPARSE_FLOOR_RANK = 8, 4
# The sample has at most this many points, and one in this many of the input's. It is kept small
# since each of its points is compared with every pick.
_SAMPLE, _SAMPLE_SHARE = 1024, 32

_may_tune = ContextVar("may tune traversals", default=True)


@contextmanager
def plain_traversals() -> Iterator[None]:
    """Make `farthest_first` use the plain loop at any size, for this thread and inside the block.

    It is for a warm-up job that should not wait for the tuned kernels to compile.
    """
    token = _may_tune.set(False)
    try:
        yield
    finally:
        _may_tune.reset(token)


@dataclass(frozen=True)
class Traversal:
    """The result of a traversal: the positions of the picks in `indices`, in the order of picking.

    `distances[i]` is from pick i to the nearest earlier pick, or its `initial` gap if smaller.
    Every point is within `radius` of a pick, or has an `initial` gap of at most that. `owners`, if
    asked for, gives each point the rank of some pick within `radius`; a pick owns itself, and -1
    marks a point that only its `initial` gap covers.
    """

    indices: np.ndarray
    distances: np.ndarray
    radius: float
    owners: np.ndarray | None = None


def farthest_first(
    points: Points,
    k: int,
    *,
    start: int = 0,
    initial: np.ndarray | None = None,
    stop_below: float = 0.0,
    owners: bool = False,
) -> Traversal:
    """Pick min(k, len(points)) different positions, each the farthest from those before it.

    Ties go to the lowest position. The first pick is `start`, unless `initial` gives each point's
    distance to points that were chosen elsewhere. The traversal ends early when every remaining gap
    is below `stop_below`.
    """
    n = len(points)
    k = min(k, n)
    is_large = n >= _FEWEST_POINTS and worth_tuning(points, n * k, _PLAIN_NANOSECONDS)
    tuned = is_large and _may_tune.get()
    if tuned and initial is None and box_tree.suits(points, k):
        return Traversal(*box_tree.traverse(points, k, int(start), float(stop_below), owners))
    found = by_levels(points, k, int(start), initial, float(stop_below), lazy=tuned)
    return found if owners else replace(found, owners=None)


def by_levels(
    points: Points, k: int, start: int, initial: np.ndarray | None, stop_below: float, lazy: bool
) -> Traversal:
    """Traverse level by level, as the module's docstring describes. The result always has owners.

    Unless `lazy`, there is one level whose pool has every point, which is the plain loop.
    """
    n, state = len(points), Gaps.of(len(points), initial)
    indices, distances = np.empty(k, np.int64), np.empty(k)
    if lazy:
        rank = _SPARSE_FLOOR_RANK if isinstance(points, Sparse) else _FLOOR_RANK
        size = max(1, min(_SAMPLE, n // _SAMPLE_SHARE))
        sample = np.unique(np.random.default_rng(0).integers(n, size=size))
    count, floor, last = 0, 0.0, n
    while count < n:
        if lazy and (count or initial is not None):
            picks = points.take(indices[:count])
            update_gaps(points, sample, picks, state, 0.0)
            floor, last = _floor(state.gaps, sample, rank)
            pool = _above(state.gaps, floor, last)
            update_gaps(points, pool, picks, state, floor)
        else:
            pool = np.array([start]) if lazy else np.arange(n)
        first = start if initial is None and not count else -1
        count, radius = _pick(
            points.view, pool, floor, last, first, stop_below, *state, indices, distances, count
        )
        if radius >= 0:
            return Traversal(indices[:count], distances[:count], radius, state.owners)
    return Traversal(indices, distances, 0.0, state.owners)


def _floor(gaps: np.ndarray, sample: np.ndarray, rank: int) -> tuple[float, int]:
    """The next floor, and the last position at which a gap equal to it counts as above it."""
    last = int(sample[np.argsort(-gaps[sample], kind="stable")[:rank][-1]])
    return (0.0, len(gaps)) if gaps[last] == PICKED else (float(gaps[last]), last)


def _above(gaps: np.ndarray, floor: float, last: int) -> np.ndarray:
    """The positions of the gaps above `floor`, and of those equal to it up to position `last`."""
    above = gaps > floor
    above[: last + 1] = gaps[: last + 1] >= floor
    return np.flatnonzero(above)


@noalloc_kernel
def _pick(
    view: View,
    pool: np.ndarray,
    floor: float,
    last: int,
    first: int,
    stop_below: float,
    gaps: np.ndarray,
    owners: np.ndarray,
    seen: np.ndarray,
    indices: np.ndarray,
    distances: np.ndarray,
    count: int,
) -> tuple[int, float]:
    """Add picks from `pool` to the `count` so far. Returns the new count and the radius.

    The radius is negative if the whole pool fell below the floor before the traversal was done.
    `first`, unless it is -1, is the position of the very first pick.
    """
    size, pick = len(pool), -1
    while True:
        kept, winner, widest = 0, -1, PICKED
        for place in range(size):
            i = pool[place]
            if pick >= 0:
                gap, seen[i] = distance(view, i, view, pick), count
                if gap < gaps[i]:
                    gaps[i], owners[i] = gap, count - 1
            if gaps[i] > floor or (gaps[i] == floor and i <= last):
                pool[kept] = i
                kept += 1
                if gaps[i] > widest:
                    winner, widest = i, gaps[i]
        if winner < 0 or count == len(indices) or widest < stop_below:
            return count, widest
        size, pick = kept, first if first >= 0 and not count else winner
        indices[count], distances[count], owners[pick], gaps[pick] = pick, widest, count, PICKED
        count += 1
