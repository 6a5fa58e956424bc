"""Simulated annealing for k points of a threshold graph that are all more than a threshold apart.

The search holds fewer than k points, all far enough apart, and tries to add random other points.
Adding a point removes the held points that are too close to it. A move that removes at most one
point is always made, and a move that removes two is made with a probability that falls over time.

The search ignores how close a pair is. So it does better than guided local search when each point
has few neighbours, and no small step leads from one point to the next.
"""

import numpy as np

from diversity_spark.algorithms.search.threshold_graph import ThresholdGraph, move_close_to_front
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel

# Flags that are added to a point's count of conflicts: it is held, or its cap rules it out.
_HELD, _BARRED = 2**29, 2**28
# The probability of making a move that removes two points, at the start and at the end. Higher
# values escape from local optima sooner, but the search then holds fewer points.
_FIRST_ODDS, _LAST_ODDS = 1e-2, 2e-4
# The estimated work of trying a point, and of adding it.
_OFFER_WORK, _HOLD_WORK = 5, 50


def simulated_annealing(
    graph: ThresholdGraph,
    picks: np.ndarray,
    threshold: float,
    work: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray | None, int]:
    """Search, starting from `picks`, for len(picks) points that are more than `threshold` apart.

    Returns the points, or None if `work` ran out first, and the work done.
    """
    conflicts = np.where(graph.caps <= threshold, _BARRED, 0).astype(np.int32)
    ends, draw = np.empty(len(conflicts), np.int64), int(rng.integers(2**62))
    missing, spent = _anneal(graph, ends, conflicts, picks, float(threshold), float(work), draw)
    return None if missing else np.flatnonzero(conflicts >= _HELD), spent


@noalloc_kernel
def _anneal(
    graph: ThresholdGraph,
    ends: np.ndarray,
    conflicts: np.ndarray,
    picks: np.ndarray,
    threshold: float,
    limit: float,
    seed: int,
) -> tuple[int, int]:
    """`conflicts` counts the held points that are too close to each point."""
    n, missing, work, draw = len(conflicts), len(picks), 0, np.uint64(seed)
    for point in range(n):
        ends[point] = move_close_to_front(graph, point, threshold)
        work += 3 * (graph.stops[point] - graph.starts[point])
    for point in picks:
        if not conflicts[point]:
            missing -= _hold(graph, ends, conflicts, point)
    while missing and work < limit:
        odds = np.uint64(2**24 * _FIRST_ODDS * (_LAST_ODDS / _FIRST_ODDS) ** (work / limit))
        for _ in range(n):
            draw = draw * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            point = int(np.int64(((draw >> np.uint64(32)) * np.uint64(n)) >> np.uint64(32)))
            uphill = (draw >> np.uint64(8)) & np.uint64(2**24 - 1) < odds
            if conflicts[point] <= 1 + uphill:
                missing -= _hold(graph, ends, conflicts, point)
                work += _HOLD_WORK + 4 * (ends[point] - graph.starts[point])
                if not missing:
                    break
        work += _OFFER_WORK * n
    return missing, work


@inline_kernel
def _hold(graph: ThresholdGraph, ends: np.ndarray, conflicts: np.ndarray, point: int) -> int:
    """Add `point` and remove those too close to it. Returns the change in the number held."""
    gained = 1
    for other in graph.others[graph.starts[point] : ends[point]]:
        if conflicts[other] >= _HELD:
            conflicts[other] -= _HELD
            gained -= 1
            for freed in graph.others[graph.starts[other] : ends[other]]:
                conflicts[freed] -= 1
        conflicts[other] += 1
    conflicts[point] += _HELD
    return gained
