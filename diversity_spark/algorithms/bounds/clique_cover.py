"""The clique-cover bound on the distance between the closest two of any j rows.

If fewer than j groups hold every row, then two of any j rows share a group, and are at most that
group's diameter apart. In many dimensions a group's diameter is far less than twice its radius, so
this bound is tighter than the one from centers and radii in `cover.py`. The refinement of `select`
and the docs call it the diameter bound.

The groups are cliques in the graph of close pairs. They are found greedily, within regions that are
small enough to measure every pair. The bound is true for any regions, and tight for compact ones.
"""

from collections.abc import Iterator

import numpy as np

from diversity_spark.compute.geometry.k_means import k_means, members
from diversity_spark.compute.geometry.pairwise import pairwise
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.points import Points

# One split makes at most `_MOST_REGIONS` regions, and `_SPARE_REGIONS` times the fewest that could
# hold the rows. With fewer spare regions, more regions are too large and have to be split again.
_MOST_REGIONS, _SPARE_REGIONS = 32, 1.5
# The rounds of k-means, and the number of sampled rows for each center. More of either give more
# compact regions, and take longer. On 10,000 sentence embeddings the rounds lower the bound by 4%.
_ROUNDS, _SAMPLE_PER_CENTER = 5, 256
# The number of rows that are measured in one call. A smaller band measures less of the matrix's
# lower triangle, but takes more calls.
_BAND = 256


def clique_counts(points: Points, diameters: np.ndarray, region_rows: int) -> np.ndarray:
    """For each of the ascending `diameters`, a number of groups that wide that hold all points.

    No group's diameter is above the given one. A region has at most `region_rows` points.
    """
    counts = np.zeros(len(diameters), np.int64)
    for region in _regions(points, region_rows):
        distances = _upper_distances(region)
        # A row with few neighbours has few groups to choose from, so it chooses first.
        neighbours = (distances <= diameters[len(diameters) // 2]).sum(axis=1)
        order = np.argsort(neighbours, kind="stable")
        scratch = np.empty((2, len(order)), np.int64), np.empty(len(order), np.bool_)
        counts += [_count_cliques(distances, order, each, *scratch) for each in diameters]
    return counts


def region_centers(points: Points, count: int) -> Points:
    """At most `count` centers that divide the points into compact regions.

    The centers come from k-means where the points can be averaged, and are random points otherwise.
    """
    rng = np.random.default_rng(0)
    sample = points.take(rng.permutation(len(points))[: _SAMPLE_PER_CENTER * count])
    return k_means(sample, sample.take(slice(count)), _ROUNDS)


def _regions(points: Points, most: int) -> Iterator[Points]:
    waiting = [points]
    while waiting:
        part = waiting.pop()
        if len(part) <= most:
            yield part
            continue
        count = min(_MOST_REGIONS, int(_SPARE_REGIONS * len(part) / most) + 1)
        parts = members(part, region_centers(part, count))
        if max(map(len, parts)) > 0.9 * len(part):
            # Copies, or rows that are all equally far apart.
            parts = np.array_split(np.concatenate(parts), 2)
        waiting += [part.take(rows) for rows in parts]


def _upper_distances(points: Points) -> np.ndarray:
    """The full distance matrix, from measuring little more than its upper triangle."""
    distances = np.empty((len(points), len(points)))
    for start in range(0, len(points), _BAND):
        band, rest = slice(start, start + _BAND), slice(start, None)
        distances[band, rest] = found = pairwise(points.take(band), points.take(rest))
        distances[rest, band] = found.T
    return distances


@noalloc_kernel
def _count_cliques(
    distances: np.ndarray, order: np.ndarray, diameter: float, lists: np.ndarray, taken: np.ndarray
) -> int:
    """Cover the rows with cliques greedily, and return the number of cliques.

    Each clique goes through the remaining rows in `order`, and takes every row that is within
    `diameter` of all the members that it has so far.
    """
    left, joinable, remaining, count = lists[0], lists[1], len(order), 0
    for at in range(remaining):
        left[at], taken[at] = order[at], False
    while True:
        size = 0
        for at in range(remaining):
            # Written whether or not it is kept, which is quicker than a branch.
            row = left[size] = joinable[size] = left[at]
            size += not taken[row]
        if not size:
            return count
        remaining, count = size, count + 1
        while size:
            member, before, size = joinable[0], size, 0
            taken[member] = True
            for at in range(1, before):
                row = joinable[size] = joinable[at]
                size += distances[member, row] <= diameter
