"""Exact farthest-first traversal: the paper's GMM. Every method picks as the plain loop does.

Few dimensions go to the box tree. In any other space the traversal is lazy. A point's gap is its
distance to the nearest of the picks that it has seen, so it bounds the true one. Each level sets a
floor, and shows the new picks only to the points above it, and only until they fall below it. Those
that stay form the pool, which is picked from until it too has fallen. Most points meet a small
share of the picks.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from diversity_spark.compute.geometry import box_tree
from diversity_spark.compute.geometry.box_tree import PICKED
from diversity_spark.compute.geometry.pairwise import worth_tuning
from diversity_spark.compute.geometry.screens import Gaps, update_gaps
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.points import Points, Sparse

# With fewer points or less work than this, the plain loop is done before the others are set up.
_FEWEST_POINTS, _PLAIN_NANOSECONDS = 256, 1e7
# The floor is the gap of this rank among a sample that is always up to date. A higher rank gives
# fewer levels but larger pools. Sparse points get a smaller pool, since a distance there costs far
# more than in their screen.
_FLOOR_RANK, _SPARSE_FLOOR_RANK = 8, 4
# The sample's most points, and the points for each of them: every one meets every pick.
_SAMPLE, _SAMPLE_SHARE = 1024, 32


@dataclass(frozen=True)
class Traversal:
    """`distances[i]` is from pick i to the nearest earlier pick, or its `initial` gap if smaller.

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

    Ties go to the lowest position. With `initial`, each point's distance to points chosen
    elsewhere, `start` is not used. It ends early when every gap left is below `stop_below`.
    """
    n = len(points)
    k = min(k, n)
    tuned = n >= _FEWEST_POINTS and worth_tuning(points, n * k, _PLAIN_NANOSECONDS)
    if tuned and initial is None and box_tree.suits(points, k):
        return Traversal(*box_tree.traverse(points, k, int(start), float(stop_below), owners))
    found = by_levels(points, k, int(start), initial, float(stop_below), lazy=tuned)
    return found if owners else replace(found, owners=None)


def by_levels(
    points: Points, k: int, start: int, initial: np.ndarray | None, stop_below: float, lazy: bool
) -> Traversal:
    """As `farthest_first`, with owners. Unless `lazy`, all points are the pool: the plain loop."""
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
    """A gap, and the last position at which a tie with it counts as above it."""
    last = int(sample[np.argsort(-gaps[sample], kind="stable")[:rank][-1]])
    return (0.0, len(gaps)) if gaps[last] == PICKED else (float(gaps[last]), last)


def _above(gaps: np.ndarray, floor: float, last: int) -> np.ndarray:
    above = gaps > floor
    above[: last + 1] = gaps[: last + 1] >= floor
    return np.flatnonzero(above)


@noalloc_kernel
def _pick(
    view: Any,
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
    """The new count of picks, and the radius; or -1 if the pool fell below the floor too soon."""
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
