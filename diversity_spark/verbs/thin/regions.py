"""Cutting any metric space into regions with equally many rows: a generalized hyperplane tree.

A split sorts rows by half the difference of their distances to two pivots. By the triangle
inequality that key differs by less than r between rows that are nearer than r, so a row can have a
near one across the split only if its key is within r of the cut. Rows whose keys tie are parted by
id, so no crowd of equal rows can overfill a region.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from diversity_spark.compute.block import GROUP, Block
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import pairwise
from diversity_spark.compute.metrics.points import Points
from diversity_spark.verbs.thin.voronoi import Voronoi

# Pairs of pivots tried for a split, and the rows that they are tried on.
_TRIES, _TRIED = 4, 512
# Groups are parted from each other where that overfills no region by more than this factor.
_UNEVEN = 1.25
# An approximate margin is this many times the usual difference in key between neighbours.
_DEVIATIONS = 2.5
# Beyond this many regions, an approximate thinning takes Voronoi cells. They take longer to find,
# and show a row to far fewer regions.
_MOST_BY_HYPERPLANES = 3


@dataclass(frozen=True, eq=False)
class _Hyperplane:
    """Rows up to the key `cut`, and among equal keys up to the id `tie`, are in the `lower` part.

    Without `pivots`, the key is the group's code.
    """

    pivots: Points | None
    cut: float
    tie: int
    margin: float
    lower: "_Node"
    upper: "_Node"


_Node = _Hyperplane | Voronoi | int


@dataclass(frozen=True, eq=False)
class Regions:
    """`count` regions, numbered from the lowest keys up."""

    count: int
    root: _Node

    @classmethod
    def of(cls, sample: Block | None, wanted: int, radius: float, exact: bool) -> "Regions":
        """About `wanted` regions for the rows behind a uniform `sample`.

        Unless `exact`, margins are only as wide as the keys of near rows are likely to differ.
        """
        if sample is None or min(wanted, len(sample)) < 2:
            return cls(1, 0)
        numbers = count()
        neighbours = None if exact else _neighbours(sample.points)
        root = _Grower(radius, neighbours, numbers).grow(sample, wanted)
        return cls(next(numbers), root)

    def homes(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Each row, in the one region that it belongs to."""
        return _descend(self.root, block, with_margins=False)

    def within_reach(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Each row, in every region that may hold one near it."""
        return _descend(self.root, block, with_margins=True)


def _descend(node: _Node, block: Block, with_margins: bool) -> Iterator[tuple[int, Block]]:
    if not len(block):
        return
    if isinstance(node, int):
        yield node, block
        return
    if isinstance(node, Voronoi):
        yield from node.within_reach(block) if with_margins else node.homes(block)
        return
    keys, rounding = (
        (block.tags[GROUP], 0) if node.pivots is None else _keys(block.points, node.pivots)
    )
    if with_margins and node.pivots is not None:
        lower, upper = (
            keys <= node.cut + node.margin + rounding,
            keys >= node.cut - node.margin - rounding,
        )
    else:
        lower = (keys < node.cut) | ((keys == node.cut) & (block.ids <= node.tie))
        upper = ~lower
    yield from _descend(node.lower, block.take(np.flatnonzero(lower)), with_margins)
    yield from _descend(node.upper, block.take(np.flatnonzero(upper)), with_margins)


def _keys(points: Points, pivots: Points) -> tuple[np.ndarray, np.ndarray]:
    """The keys, and ten times what rounding may add to the difference between two of them."""
    first, second = pairwise(points, pivots).T
    return (first - second) / 2, 1e-8 * (first + second)


def _neighbours(points: Points) -> tuple[Points, Points, np.ndarray]:
    """Some points, the nearest different point to each, and their distances."""
    others = points.take(slice(None, None, 1 + len(points) // (8 * _TRIED)))
    some = others.take(slice(None, None, 1 + 2 * len(others) // _TRIED))
    distances = pairwise(some, others)
    distances[distances == 0] = np.inf
    return some, others.take(distances.argmin(axis=1)), distances.min(axis=1)


@dataclass(frozen=True, eq=False)
class _Grower:
    radius: float
    neighbours: tuple[Points, Points, np.ndarray] | None
    numbers: Iterator[int]

    def grow(self, sample: Block, wanted: int) -> _Node:
        if (wanted := min(wanted, len(sample))) < 2:
            return next(self.numbers)
        if parted := self._between_groups(sample, wanted):
            (size, lower), pivots, margin, keys = parted, None, 0.0, sample.tags[GROUP]
        elif self.neighbours and wanted > _MOST_BY_HYPERPLANES:
            first, *_ = islice(self.numbers, wanted)
            return Voronoi.of(sample, wanted, self.radius, self._pivots(sample.points)[1], first)
        else:
            lower = wanted // 2
            size, (pivots, margin) = len(sample) * lower // wanted, self._pivots(sample.points)
            keys = _keys(sample.points, pivots)[0]
        order = np.lexsort((sample.ids, keys))
        tie = np.iinfo(np.int64).max if pivots is None else int(sample.ids[order[size - 1]])
        below = self.grow(sample.take(order[:size]), lower)
        above = self.grow(sample.take(order[size:]), wanted - lower)
        return _Hyperplane(pivots, keys[order[size - 1]].item(), tie, margin, below, above)

    def _between_groups(self, sample: Block, wanted: int) -> tuple[int, int] | None:
        """The rows and the regions below the most even cut between groups, if it is even enough."""
        if GROUP not in sample.tags:
            return None
        ends = np.cumsum(np.unique(sample.tags[GROUP], return_counts=True)[1])[:-1]
        if not len(ends):
            return None
        size = int(ends[np.argmin(np.abs(ends - len(sample) * (wanted // 2) / wanted))])
        lower = min(max(round(wanted * size / len(sample)), 1), wanted - 1)
        fullest = max(size / lower, (len(sample) - size) / (wanted - lower))
        return (size, lower) if fullest <= _UNEVEN * len(sample) / wanted else None

    def _pivots(self, points: Points) -> tuple[Points, float]:
        """Of a few far pairs, the one with the fewest rows in its margin; and that margin."""
        points = points.take(slice(None, None, 1 + len(points) // _TRIED))
        tried = []
        for start in np.linspace(0, len(points) - 1, _TRIES).astype(int).tolist():
            far = int(farthest_first(points, 2, start=start).indices[-1])
            pivots = points.take(np.resize(farthest_first(points, 2, start=far).indices, 2))
            keys, margin = _keys(points, pivots)[0], self._margin(pivots)
            tried.append((np.mean(np.abs(keys - np.median(keys)) <= margin), pivots, margin))
        return min(tried, key=lambda each: each[0])[1:]

    def _margin(self, pivots: Points) -> float:
        share = 1.0
        if self.neighbours and (apart := np.isfinite(self.neighbours[2])).any():
            some, nearest, distances = self.neighbours
            slopes = (_keys(some, pivots)[0] - _keys(nearest, pivots)[0]) / distances
            share = min(share, _DEVIATIONS * float(np.sqrt(np.mean(slopes[apart] ** 2))))
        return share * self.radius * (1 + 1e-8)
