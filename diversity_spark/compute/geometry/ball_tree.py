"""A ball tree, for farthest-point queries under any metric."""

from typing import NamedTuple

import numpy as np

from diversity_spark.compute.geometry.pairwise import between
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.metrics.metric import View

# Smaller leaves let a query skip more points, and make it visit more balls.
_LEAF_POINTS = 16


class BallTree(NamedTuple):
    """A binary tree of nested balls, with ball 0 as its root.

    Ball b holds the points `members[starts[b]:stops[b]]`, which are all within `radii[b]` of the
    point `centers[b]`. Its children are the balls `halves[b]` and `halves[b] + 1`, and `halves[b]`
    is 0 for a leaf. `lasts[b]` is the highest position in the ball. Queries lower `lasts[b]` when
    they find that the highest points have been used up.
    """

    members: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    halves: np.ndarray
    centers: np.ndarray
    lasts: np.ndarray
    radii: np.ndarray


def build_ball_tree(distances: np.ndarray | View, n: int) -> BallTree:
    """The tree over `n` points, whose `distances` come from `distance_lookup`."""
    starts, stops, halves, centers, lasts = np.zeros((5, n + 1), np.int64)
    stops[0] = n
    balls = BallTree(np.arange(n), starts, stops, halves, centers, lasts, np.zeros(n + 1))
    _build(distances, balls, np.empty(n), np.empty(n))
    return balls


@inline_kernel
def _measure(
    distances: np.ndarray | View, origin: int, members: np.ndarray, out: np.ndarray
) -> int:
    """Fill `out`, by position, with the members' distances from `origin`; return the farthest."""
    far = members[0]
    for i in members:
        out[i] = between(distances, origin, i)
        if out[i] > out[far]:
            far = i
    return int(far)


@noalloc_kernel
def _build(
    distances: np.ndarray | View, balls: BallTree, to_a: np.ndarray, to_b: np.ndarray
) -> None:
    ball, count = 0, 1
    while ball < count:
        start, stop = balls.starts[ball], balls.stops[ball]
        members = balls.members[start:stop]
        # Two far ends: the center is the member nearest to both, and each end takes a half.
        a = _measure(distances, members[0], members, to_a)
        b = _measure(distances, a, members, to_a)
        _measure(distances, b, members, to_b)
        center, near_a = a, 0
        for at in range(len(members)):
            i = members[at]
            balls.lasts[ball] = max(balls.lasts[ball], i)
            if to_a[i] ** 2 + to_b[i] ** 2 < to_a[center] ** 2 + to_b[center] ** 2:
                center = i
            if to_a[i] < to_b[i]:
                members[at], members[near_a] = members[near_a], i
                near_a += 1
        balls.centers[ball] = center
        balls.radii[ball] = to_a[_measure(distances, center, members, to_a)]
        if len(members) > _LEAF_POINTS:
            # Ties and outliers give lopsided halves, which would make the tree a list.
            least = max(2, len(members) // 16)
            middle = start + min(max(near_a, least), len(members) - least)
            balls.halves[ball] = count
            balls.starts[count], balls.stops[count] = start, middle
            balls.starts[count + 1], balls.stops[count + 1] = middle, stop
            count += 2
        ball += 1


@inline_kernel
def farthest_after(
    distances: np.ndarray | View,
    balls: BallTree,
    i: int,
    left: np.ndarray,
    stack: np.ndarray,
    reaches: np.ndarray,
) -> tuple[int, float, int]:
    """The farthest point from `i`, among the later positions that have copies `left`.

    Returns that point or -1, its distance, and the number of distances that the query computed.
    `stack` and `reaches` are scratch.
    """
    partner, best, work = -1, -1.0, 0
    stack[0], reaches[0], depth = 0, np.inf, 1
    while depth:
        depth -= 1
        ball, half = stack[depth], balls.halves[stack[depth]]
        if reaches[depth] <= best:
            continue
        if not half:
            balls.lasts[ball] = -1
            for at in range(balls.starts[ball], balls.stops[ball]):
                j = balls.members[at]
                if left[j]:
                    balls.lasts[ball] = max(balls.lasts[ball], j)
                if left[j] and j > i:
                    work += 1
                    apart = between(distances, i, j)
                    if apart > best:
                        partner, best = j, apart
            continue
        balls.lasts[ball] = max(balls.lasts[half], balls.lasts[half + 1])
        bottom = depth
        for part in range(half, half + 2):
            if balls.lasts[part] > i:
                stack[depth] = part
                reaches[depth] = between(distances, i, balls.centers[part]) + balls.radii[part]
                depth += 1
                work += 1
        if depth == bottom + 2 and reaches[bottom] > reaches[bottom + 1]:
            stack[bottom], stack[bottom + 1] = stack[bottom + 1], stack[bottom]
            reaches[bottom], reaches[bottom + 1] = reaches[bottom + 1], reaches[bottom]
    return partner, best, work
