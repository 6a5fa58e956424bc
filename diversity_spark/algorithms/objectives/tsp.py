"""Travelling-salesman tours, which give remote-cycle its value.

`shortest_length` is exact, and suits few points. `short_length` and `shorten` use iterated local
search: 2-opt and Or-opt moves, with random perturbations (kicks) to leave a local optimum.
`held_karp_floor` is a lower bound on the length of every tour.
"""

import numpy as np

from diversity_spark.algorithms.objectives.mst import spanning_tree
from diversity_spark.compute.geometry.neighbours import nearest_neighbours
from diversity_spark.compute.geometry.pairwise import between, distance_lookup
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Points

# A move may link a point only to one of this many nearest neighbours. More neighbours find a few
# more gains, and make every move slower.
NEIGHBOURS = 10
# The most points in each of the two stretches that a kick exchanges. Longer stretches escape from
# deeper local optima, but the tour then takes longer to repair.
_LONGEST_STRETCH = 30
# The last step by which `held_karp_floor` changes its penalties, as a share of the first step. A
# smaller share ends with finer steps, but the bound may stop rising too early.
_LAST_STEP = 0.02


def shortest_length(distances: np.ndarray) -> float:
    """The length of the shortest tour, by dynamic programming over subsets."""
    others = len(distances) - 1
    paths = np.full((2**others, others), np.inf)
    paths[2 ** np.arange(others), np.arange(others)] = distances[-1, :-1]
    _extend_paths(distances, paths)
    return float((paths[-1] + distances[-1, :-1]).min())


@noalloc_kernel
def _extend_paths(distances: np.ndarray, paths: np.ndarray) -> None:
    """`paths[s, j]` is the shortest path from the last point, through the subset s, to j."""
    for subset in range(1, len(paths)):
        for j in range(paths.shape[1]):
            before = subset & ~(1 << j)
            if before and before != subset:
                best = np.inf
                for i in range(paths.shape[1]):
                    best = min(best, paths[before, i] + distances[j, i])
                paths[subset, j] = best


def short_length(points: Points, kicks: int) -> float:
    """The length of a short tour of two or more points, the same on every call."""
    distances, tour = distance_lookup(points), np.arange(len(points))
    _nearest_neighbour_tour(distances, tour)
    near = nearest_neighbours(points, NEIGHBOURS).astype(np.int64)
    return shorten(distances, near, tour, kicks, np.random.default_rng(0))


def shorten(
    distances: np.ndarray | View,
    near: np.ndarray,
    tour: np.ndarray,
    kicks: int,
    rng: np.random.Generator,
) -> float:
    """Shorten `tour`, an order of all the points, in place, and return its length.

    `near[i]` lists the nearest neighbours of point i, nearest first.
    """
    k = len(tour)
    # A kick lets two short neighbouring stretches change places, which no 2-opt move undoes.
    steps = rng.integers(1, max(2, min(_LONGEST_STRETCH, k // 2)), (kicks if k >= 5 else 0, 3))
    steps[:, 0] = rng.integers(k, size=len(steps))
    state = (tour.copy(), np.argsort(tour), np.arange(k), np.ones(k, np.bool_))
    return _iterated_local_search(distances, near, steps.cumsum(axis=1) % k, tour, *state)


@noalloc_kernel
def _nearest_neighbour_tour(distances: np.ndarray | View, tour: np.ndarray) -> None:
    for at in range(1, len(tour)):
        best, least = at, np.inf
        for i in range(at, len(tour)):
            apart = between(distances, tour[at - 1], tour[i])
            if apart < least:
                best, least = i, apart
        tour[at], tour[best] = tour[best], tour[at]


@noalloc_kernel
def _iterated_local_search(
    distances: np.ndarray | View,
    near: np.ndarray,
    kicks: np.ndarray,
    best: np.ndarray,
    tour: np.ndarray,
    places: np.ndarray,
    waiting: np.ndarray,
    is_waiting: np.ndarray,
) -> float:
    k, shortest, count, kick = len(tour), np.inf, len(tour), 0
    while True:
        if count:
            count -= 1
            is_waiting[waiting[count]] = False
            a, b, c, d, e, f = _improving_move(distances, near, tour, places, waiting[count])
            if a < 0:
                continue
        else:
            length = 0.0
            for at in range(k):
                length += between(distances, tour[at - 1], tour[at])
            for at in range(k):
                if length <= shortest:
                    best[at] = tour[at]
                tour[at], places[best[at]] = best[at], at
            shortest = min(shortest, length)
            if kick == len(kicks):
                return shortest
            start, middle, stop = kicks[kick, 0], kicks[kick, 1], kicks[kick, 2]
            a, b, c = tour[start - 1], tour[start], tour[middle - 1]
            d, e, f = tour[middle], tour[stop - 1], tour[stop]
            kick += 1
        # a b … c d … e f becomes a d … e b … c f by three turns. The first alone is a 2-opt move.
        for turn in range(1 if c == b == d else 3):
            before, first, last = (a, b, e) if turn == 0 else (a, e, d) if turn == 1 else (e, c, b)
            _reverse(tour, places, before, first, last)
        for point in (a, b, c, d, e, f):
            if not is_waiting[point]:
                waiting[count], is_waiting[point] = point, True
                count += 1


@inline_kernel
def _improving_move(
    distances: np.ndarray | View, near: np.ndarray, tour: np.ndarray, places: np.ndarray, b: int
) -> tuple[int, int, int, int, int, int]:
    """Find a move that shortens the tour and removes a link of `b`.

    Returns the ends of the links that the move removes, or six times -1 if there is no such move.
    """
    k = len(tour)
    for way in range(-1, 2, 2):
        a = tour[(places[b] - way) % k]
        dropped = between(distances, a, b) * (1 - 1e-10)
        for rank in range(near.shape[1]):
            e = near[b, rank]
            gain = dropped - between(distances, b, e)
            if gain <= 0:
                break
            d, f = tour[(places[e] - way) % k], tour[(places[e] + way) % k]
            if gain + between(distances, d, e) > between(distances, a, d) and d != b:
                return a, b, b, b, d, e
            gain += between(distances, e, f)
            ahead = (places[e] - places[b]) * way % k
            for other in range(near.shape[1]):
                c = near[f, other]
                left = gain - between(distances, c, f)
                if left <= 0:
                    break
                d = tour[(places[c] + way) % k]
                shorter = left + between(distances, c, d) > between(distances, a, d)
                if shorter and (places[c] - places[b]) * way % k < ahead:
                    return a, b, c, d, e, f
    return -1, -1, -1, -1, -1, -1


@inline_kernel
def _reverse(tour: np.ndarray, places: np.ndarray, a: int, b: int, c: int) -> None:
    """Reverse the stretch from `b` to `c` that leads away from `a`, a neighbour of `b`."""
    k = len(tour)
    low, high = places[b], places[c]
    if tour[low - 1] != a:
        low, high = high, low
    size = (high - low) % k + 1
    if 2 * size > k:
        low, high, size = high + 1, low - 1, k - size
    for step in range(size // 2):
        # Negative positions count from the end, which is the way round the tour.
        i, j = low + step - k, high - step
        tour[i], tour[j] = tour[j], tour[i]
        places[tour[i]], places[tour[j]] = i + k * (i < 0), j + k * (j < 0)


def held_karp_floor(distances: np.ndarray | View, k: int, tour: float, rounds: int) -> float:
    """The Held-Karp lower bound on every tour of k ≥ 3 points. `tour` is the length of any tour.

    A tour consists of a spanning tree of the points 1 to k − 1 and two links from point 0, so it
    costs at least as much as the cheapest such graph. Give each point a penalty that every link at
    the point pays. A tour pays each penalty exactly twice, so any penalties give a lower bound.
    Each round raises the penalties where the tree branches, and lowers them at its leaves.
    """
    penalties, best, step = np.zeros(k), 0.0, 1.0
    from_first = np.array([np.inf, *(between(distances, 0, j) for j in range(1, k))])
    for _ in range(rounds):
        tree = spanning_tree(distances, np.arange(1, k), penalties)
        links = from_first + penalties + penalties[0]
        two = np.argpartition(links, 1)[:2]
        floor = float(tree.lengths.sum() + links[two].sum() - 2 * penalties.sum())
        best = max(best, floor)
        ends = np.concatenate([tree.members[1:], tree.members[tree.parents[1:]], two, [0, 0]])
        excess = np.bincount(ends, minlength=k) - 2
        if not excess.any():
            break
        penalties += step * (tour - floor) / (excess**2).sum() * excess
        step *= _LAST_STEP ** (1 / rounds)
    return best
