"""Seeded inputs, and distances by scipy."""

import numpy as np
from scipy.spatial.distance import cdist

from diversity_spark.compute.block import Block
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense


def cloud(seed, rows=200):
    """Uniform, clustered, or full of ties and duplicates, by turns."""
    random = np.random.default_rng(seed)
    if seed % 3 == 0:
        return random.random((rows, 3))
    if seed % 3 == 1:
        hubs = 10 * random.normal(size=(4, 3))
        return hubs[random.choice(4, rows, p=[0.7, 0.2, 0.07, 0.03])] + random.normal(
            size=(rows, 3)
        )
    return random.integers(0, 4, (rows, 3)).astype(float)


def block_of(values, ids=None):
    ids = np.arange(len(values)) if ids is None else ids
    return Block(Dense(METRICS["euclidean"], np.ascontiguousarray(values[ids])), ids)


def partitions_of(values, seed):
    """Row numbers by partition: uneven with an empty one, at random, or by region."""
    random, rows = np.random.default_rng(seed), np.arange(len(values))
    if seed % 4 == 0:
        return np.split(rows, [1, 1, 4, len(rows) // 2])
    if seed % 4 == 1:
        return np.array_split(random.permutation(rows), 5)
    regions = cdist(values, values[:6]).argmin(axis=1)
    return [rows[regions == region] for region in range(6)]


def plain_farthest_first(values, k):
    picks, gaps = [0], cdist(values, values[:1])[:, 0]
    while len(picks) < k:
        gaps[picks] = -1
        picks.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, cdist(values, values[picks[-1:]])[:, 0])
    return picks
