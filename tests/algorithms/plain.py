"""Plain twins: the objectives by their definitions, on distances from scipy."""

from itertools import combinations, permutations

import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.spatial.distance import cdist

from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense, usable_points

SHAPES = ("uniform", "clustered", "grid", "duplicates", "wide")


def raw_rows(rng, n, shape, metric="euclidean"):
    """Seeded rows that are valid under `metric`."""
    if metric in ("jaccard", "hamming"):
        rows = (rng.random((n, 12 if shape == "wide" else 5)) < 0.4).astype(float)
    elif metric == "weighted-jaccard":
        rows = rng.poisson(1, (n, 12 if shape == "wide" else 3)).astype(float)
    elif metric == "haversine":
        rows = rng.uniform(-1, 1, (n, 2)) * ([90, 180] if shape != "clustered" else [2, 2])
    elif shape == "clustered":
        rows = rng.normal(size=(3, 2))[rng.integers(3, size=n)] + rng.normal(0, 0.05, (n, 2))
    elif shape == "grid":
        rows = rng.integers(1, 5, (n, 2)).astype(float)
    else:
        rows = rng.uniform(-1, 1, (n, 12 if shape == "wide" else 2))
    return rows[rng.integers(max(1, n // 3), size=n)] if shape == "duplicates" else rows


def as_points(rows, metric="euclidean"):
    points, faults = usable_points(Dense(METRICS[metric], np.ascontiguousarray(rows)))
    assert not faults
    return points


def matrix(rows, metric="euclidean"):
    if metric == "haversine":
        lat, lon = np.radians(rows).T
        units = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return 6371.0088 * matrix(units, "cosine")
    if metric == "cosine":
        units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return 2 * np.arctan2(cdist(units, units), cdist(units, -units))
    if metric == "jaccard":
        return cdist(rows != 0, rows != 0, "jaccard")
    if metric == "weighted-jaccard":
        most = np.maximum(rows[:, None], rows).sum(axis=2)
        return cdist(rows, rows, "cityblock") / np.where(most > 0, most, 1)
    return cdist(rows, rows, "cityblock" if metric in ("manhattan", "hamming") else metric)


def _tree(d):
    count, k = d.shape[:2]
    each, total = np.arange(count), np.zeros(count)
    joined, gaps = np.zeros((count, k), bool), d[:, 0].copy()
    joined[:, 0] = True
    for _ in range(k - 1):
        new = np.where(joined, np.inf, gaps).argmin(axis=1)
        total += gaps[each, new]
        joined[each, new], gaps = True, np.minimum(gaps, d[each, new])
    return total


def _cycle(d):
    tours = np.array([(0, *rest) for rest in permutations(range(1, d.shape[1]))])
    return d[:, tours, np.roll(tours, 1, axis=1)].sum(axis=2).min(axis=1)


def _bipartition(d):
    k = d.shape[1]
    sides = np.array([np.isin(range(k), half) for half in combinations(range(k), k // 2)])
    across = (sides[:, :, None] & ~sides[:, None, :]).reshape(len(sides), -1)
    return (d.reshape(len(d), -1) @ across.T).min(axis=1)


_VALUES = {
    "remote-edge": lambda d: d[:, *np.triu_indices(d.shape[1], 1)].min(axis=1),
    "remote-clique": lambda d: d.sum(axis=(1, 2)) / 2,
    "remote-star": lambda d: d.sum(axis=2).min(axis=1),
    "remote-bipartition": _bipartition,
    "remote-tree": _tree,
    "remote-cycle": _cycle,
}


def values(name, distances, subsets):
    """The value of each row of `subsets`."""
    subsets = np.asarray(subsets)
    if subsets.shape[1] < 2:
        return np.zeros(len(subsets))
    return _VALUES[name](distances[subsets[:, :, None], subsets[:, None, :]])


def value(name, distances, picks):
    return float(values(name, distances, [picks])[0])


def optimum(name, distances, k):
    return float(values(name, distances, list(combinations(range(len(distances)), k))).max())


def most_apart(close):
    """The size of the largest independent set, from an integer program."""
    pairs = np.argwhere(np.triu(close, 1))
    rows = np.eye(len(close))[pairs].sum(axis=1)
    found = milp(
        -np.ones(len(close)), constraints=LinearConstraint(rows, ub=1), integrality=1, bounds=(0, 1)
    )
    return round(-found.fun)
