"""Upper bounds on a point's summed distance to some anchors, which rule out most exact sums.

Most of such a sum follows from the point's distance to the anchors' mean alone. For points y and a
as `products` places them, let u be the squared length of y − a. Then the sum of u over m anchors is
m·|y − ā|² + Σ|a − ā|², where ā is their mean. What is left of each distance changes slowly with u,
so the keys of `products` bound it closely:

- Under the Euclidean metric, let s² be the mean of u. A distance d is exactly
  (u + s² − (d − s)²) / 2s, so the sum is ms − Σ(d − s)² / 2s. It is at most ms.
- Under cosine, the cosine t is linear in u, and the angle is π/2 − t − (asin t − t). The last term
  rises with t. It is at least t³/6 + 3t⁵/40 for t ≥ 0, and at least t³/6 + (π/2 − 7/6)t⁵ for t < 0,
  since its power series has only odd powers with positive coefficients, which add up to π/2 − 1.
  So it is also at least −(π/2 − 1)·min(t, 0)², whose sum is bounded without any keys.
"""

import math
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from diversity_spark.compute.geometry import products
from diversity_spark.compute.geometry.pairwise import distance_sums, worth_tuning
from diversity_spark.compute.geometry.products import (
    ERROR,
    Source,
    Staging,
    Table,
    fill_keys,
    longest_of,
)
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.microkernel import TILE
from diversity_spark.compute.kernels.simd import convert, load, root, splat, total, where
from diversity_spark.compute.metrics.metric import COSINE, EUCLIDEAN
from diversity_spark.compute.metrics.points import Dense, Points, to_common_layout

# Room for rounding, as a share of a sum. It is far more than the float32 terms can be off by.
_SLACK = 1e-5
# Keys are used only where the exact sums would take this long.
_PLAIN_NANOSECONDS = 1e7

# The mean of some anchors as unit vectors, and their largest variance. Many blocks share anchors.
_moments: WeakKeyDictionary[Dense, tuple[np.ndarray, float]] = WeakKeyDictionary()


def may_sum_above(points: Points, anchors: Points, floor: float) -> np.ndarray:
    """Positions that include every point whose summed distance to `anchors` is above `floor`."""
    points, anchors = to_common_layout(points, anchors)
    rows, form = np.arange(len(points)), points.metric.form
    if not (isinstance(points, Dense) and isinstance(anchors, Dense)) or floor <= 0:
        return rows
    pairs = len(points) * len(anchors)
    by_keys = products.is_wide(points) and worth_tuning(points, pairs, _PLAIN_NANOSECONDS)
    if form == EUCLIDEAN:
        leading = bounds = len(anchors) * _root_mean_squares(points, anchors)
    elif form == COSINE and by_keys:
        means, negative_squares = _cosine_moments(points, anchors)
        leading = len(anchors) * (math.pi / 2 - means)
        bounds = leading + len(anchors) * ((math.pi / 2 - 1) * negative_squares + _SLACK)
    else:
        return rows
    rows, bounds = np.flatnonzero(~(bounds * (1 + _SLACK) <= floor)), leading * (1 + _SLACK)
    if by_keys and len(rows):
        screen = partial(_add_rests, products.source_of(points), len(anchors), leading, bounds)
        products.search(anchors, rows, screen)
        rows = rows[~(bounds[rows] <= floor)]
    return rows


def _root_mean_squares(points: Dense, anchors: Dense) -> np.ndarray:
    """For each point, an upper bound on the root mean square of its distances to the anchors.

    The anchors' mean is rounded to the points' precision. For any c at the distance r from a point,
    that mean square is at most r² + 2r·|ā − c| + the mean of |a − c|².
    """
    middle = anchors.values.mean(axis=0, dtype=np.float64, keepdims=True)
    middle = middle.astype(anchors.values.dtype)
    arms = anchors.values.astype(np.float64) - middle
    gaps = distance_sums(points, Dense(anchors.metric, middle)) + np.linalg.norm(arms.mean(axis=0))
    return np.asarray(np.sqrt(gaps * gaps + np.square(arms).sum(axis=1).mean()))


def _cosine_moments(points: Dense, anchors: Dense) -> tuple[np.ndarray, np.ndarray]:
    """For each point the mean of its cosines t, and a bound on the mean of min(t, 0)².

    The variance of t is at most that of the anchors along their first principal axis.
    """
    if (moments := _moments.get(anchors)) is None:
        units = anchors.values * anchors.view.scales[:, None]
        arms = units - (middle := units.mean(axis=0, keepdims=True))
        gram = arms @ arms.T if len(arms) < arms.shape[1] else arms.T @ arms
        moments = _moments[anchors] = middle, float(np.linalg.eigvalsh(gram)[-1]) / len(arms)
    (middle, variance), means = moments, np.zeros(len(points))
    if (length := float(np.linalg.norm(middle))) > 1e-12:
        # Rounding the direction to float32 moves a cosine by less than `_SLACK` allows for.
        direction = Dense(anchors.metric, (middle / length).astype(points.values.dtype))
        means = length * np.cos(distance_sums(points, direction))
    return means, variance + np.square(np.minimum(means, 0))


@noalloc_kernel
def _add_rests(
    source: Source,
    count: int,
    leading: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    table: Table,
    stage: Staging,
) -> int:
    """Add to `bounds` what is left of each sum after its `leading` part, or a bound on that."""
    (rounding, tiles), terms = table, stage.rows.terms
    zeros, scale = splat(np.float32(0), TILE), rounding.scale
    for start in range(0, len(rows), len(stage.positions)):
        for r in range(fill_keys(table, source, rows, start, stage)):
            i, rests = rows[start + r], splat(0.0, TILE)
            middle = leading[i] / count * scale
            for tile in range(len(tiles.lines)):
                keys = load(stage.keys[r], tile * TILE, TILE)
                longest = longest_of(rounding, keys, stage.rows, r, tiles, tile)
                if rounding.form == COSINE:
                    rest = _arcsine_rest(longest * (1 / scale))
                else:
                    errors = load(tiles.terms, (3 * tile + ERROR) * TILE, TILE) + terms[r, ERROR]
                    below = middle - longest
                    above = root(where(keys > 0.0, keys, zeros)) - errors - middle
                    rest = where(above > 0.0, above, where(below > 0.0, below, zeros))
                    rest = rest * rest
                rests += convert(where(keys < np.inf, rest, zeros), np.float64)
            if rounding.form == COSINE:
                bounds[i] += count * _SLACK - total(rests)
            elif middle < 1e15:
                bounds[i] -= total(rests) / (2 * middle * scale)
    return len(rows)


@inline_kernel
def _arcsine_rest(chords: Any) -> Any:
    """A lower bound on asin t − t, for the cosine t of unit vectors that are within `chords`."""
    t = where(chords < 2.0, 1.0 - 0.5 * chords * chords, -1.0)
    fifths = where(t < 0.0, t * (math.pi / 2 - 7 / 6), t * (3 / 40))
    return t * t * (t * (1 / 6) + fifths * t * t)
