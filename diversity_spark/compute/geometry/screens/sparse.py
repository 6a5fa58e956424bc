"""The screen for sparse points, which finds a point's terms in an inverted index of the centers.

The index gives a key for each center, a number that rises with the distance. The exact distance
then decides among the centers whose keys are within rounding of the least.
"""

import numpy as np

from diversity_spark.compute.geometry.inverted_index import (
    Entries,
    Postings,
    entries_of,
    fill_shares,
    index,
    own_share,
)
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.simd import signed, unsigned
from diversity_spark.compute.metrics.angle import angle
from diversity_spark.compute.metrics.cosine import NEARLY_PARALLEL
from diversity_spark.compute.metrics.distance import distance, divisor
from diversity_spark.compute.metrics.metric import COSINE, EUCLIDEAN, OVERLAP, View
from diversity_spark.compute.metrics.overlap import quotient, unshared
from diversity_spark.compute.metrics.points import Sparse


def update_gaps(
    points: Sparse, rows: np.ndarray, centers: Sparse, first: int, floor: float, *state: np.ndarray
) -> None:
    """Update `state` as `screens.update_gaps` does. `centers[0]` has rank `first`.

    Every row is compared with all the centers, whatever the `floor`.
    """
    form = points.metric.form
    if form == COSINE:
        ours, theirs = points.view.scales, centers.view.scales
    elif form == OVERLAP:
        ours, theirs = points.view.sizes, centers.view.sizes
    else:
        weights = centers.values**2 if form == EUCLIDEAN else np.abs(centers.values)
        ours, theirs = np.empty(0), centers.row_sums(weights)
    sides = (entries_of(points), ours, index(centers), theirs)
    terms = int(np.diff(centers.offsets).max())
    keys = np.empty(len(centers))
    _screen(form, points.view, rows, centers.view, *sides, terms, first, keys, *state)


@noalloc_kernel
def _screen(
    form: int,
    points: View,
    rows: np.ndarray,
    centers: View,
    entries: Entries,
    ours: np.ndarray,
    postings: Postings,
    sizes: np.ndarray,
    most_terms: int,
    first: int,
    keys: np.ndarray,
    gaps: np.ndarray,
    owners: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Screen the points at `rows`. `keys` is scratch space, with a place for each center.

    `sizes` has each center's own term of a key, such as its inverse length under cosine. `ours` has
    the same for the points, or is empty if that is computed here. `most_terms` is the most stored
    values of any center, which bounds the rounding.
    """
    largest, count = 0.0, unsigned(len(keys))
    for size in sizes:
        largest = max(largest, size)
    for i in rows:
        unseen = unsigned(seen[i] - first)
        if unseen >= count:
            continue
        seen[i] = first + len(keys)
        fill_shares(form, entries, i, postings, signed(unseen), keys)
        own = ours[i] if form in (COSINE, OVERLAP) else own_share(form, entries, i)
        best = np.inf
        for j in range(unseen, count):
            keys[j] = _key(form, points, keys[j], own, sizes[j])
            best = min(best, keys[j])
        terms = entries.offsets[i + 1] - entries.offsets[i] + most_terms
        margin = 1e-15 * (terms + 16) * (1.0 if form in (COSINE, OVERLAP) else own + largest)
        # Whether the key gives the distance to the bit, so that an equal key can be skipped.
        settles = form == OVERLAP or (form == COSINE and abs(best) < NEARLY_PARALLEL - margin)
        tried = np.nan
        for j in range(unseen, count):
            if keys[j] <= best + margin + 1e-300 and not (settles and keys[j] == tried):
                gap = tried = keys[j]
                if not settles:
                    gap = distance(points, i, centers, signed(j))
                elif form == COSINE:
                    gap = angle(-tried, 0.5 - 0.5 * abs(tried))
                if gap < gaps[i]:
                    gaps[i], owners[i] = gap, first + signed(j)


@inline_kernel
def _key(form: int, points: View, share: float, own: float, theirs: float) -> float:
    """A number that rises with the distance, from what two points `share` and their own terms."""
    if form == COSINE:
        return -share * (own * theirs)
    apart = unshared(own, theirs, share)
    return quotient(apart, divisor(points, apart, share)) if form == OVERLAP else apart
