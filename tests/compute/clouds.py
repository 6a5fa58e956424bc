"""Seeded points of every layout, and the plain loops that the tuned kernels must equal."""

import numpy as np

from diversity_spark.compute.geometry import pairwise
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense, usable_points

SHAPES = ["uniform", "clustered", "tied", "duplicated", "far off", "outliers", "sorted"]

# A metric, a width, a precision, and whether the points are sparse.
SPACES = [
    ("euclidean", 1, np.float64, False),
    ("euclidean", 3, np.float64, False),
    ("euclidean", 2, np.float32, False),
    ("manhattan", 4, np.float64, False),
    ("haversine", 2, np.float64, False),
    ("euclidean", 7, np.float64, False),
    ("euclidean", 50, np.float32, False),
    ("manhattan", 33, np.float64, False),
    ("cosine", 3, np.float64, False),
    ("cosine", 40, np.float32, False),
    ("jaccard", 200, np.float64, False),
    ("euclidean", 60, np.float64, True),
    ("manhattan", 60, np.float64, True),
    ("cosine", 60, np.float64, True),
    ("jaccard", 60, np.float64, True),
    ("hamming", 300, np.float64, False),
    ("hamming", 60, np.float64, True),
    ("weighted-jaccard", 60, np.float64, True),
]


def name_of(space):
    metric, width, dtype, sparse = space
    return f"{metric}-{width}-{'sparse' if sparse else dtype.__name__}"


def values_of(shape, count, width, rng):
    values = rng.uniform(-1, 1, (count, width))
    if shape == "clustered":
        return values[rng.integers(5, size=count)] + values * 10.0 ** rng.integers(
            -9, 0, (count, 1)
        )
    if shape == "tied":
        return np.round(3 * values)
    if shape == "duplicated":
        return values[rng.integers(40, size=count)]
    if shape == "far off":
        return 5_400_000 + values
    if shape == "outliers":
        return values * np.where(rng.random((count, 1)) < 0.002, 1e25, 1e-12)
    return values[np.argsort(values[:, 0])] if shape == "sorted" else values


def valid_for(metric, values):
    if metric == "hamming":
        return (values > 0).astype(float)
    return np.abs(values) if metric == "weighted-jaccard" else values


def cloud(space, shape, count, seed=0):
    metric, width, dtype, sparse = space
    rng = np.random.default_rng(seed)
    values = values_of(shape, count, width, rng)
    if metric == "haversine":
        values = np.fmod(values * [30, 60], [90, 180])
    if sparse or metric == "jaccard":
        kept = rng.random((40 if shape == "duplicated" else count, width)) < 0.1
        values = values * kept[np.unique(values, axis=0, return_inverse=True)[1] % len(kept)]
    values = valid_for(metric, values)
    raw = Dense(METRICS[metric], values.astype(dtype))
    return usable_points(raw.to_sparse() if sparse else raw)[0]


def plain_matrix(a, b):
    out = np.empty((len(a), len(b)))
    pairwise._fill_pairwise(a.view, b.view, out)
    return out


def plain_traversal(points, k, start=0, initial=None, stop_below=0.0):
    """The picks, their distances and the radius."""
    gaps = np.full(len(points), np.inf) if initial is None else initial.copy()
    pick, picks, distances = start if initial is None else gaps.argmax(), [], []
    while len(picks) < min(k, len(points)) and gaps[pick] >= stop_below:
        picks.append(int(pick))
        distances.append(gaps[pick])
        gaps = np.minimum(gaps, plain_matrix(points.take(np.array([pick])), points)[0])
        gaps[pick] = -1
        pick = gaps.argmax()
    return picks, distances, max(gaps.max(), 0)
