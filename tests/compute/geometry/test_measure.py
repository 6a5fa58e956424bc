"""Distances against scipy, and the tuned ways to many of them against one at a time."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.pairwise import distance_sums, pairwise
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense, usable_points
from tests.compute.clouds import SHAPES, SPACES, cloud, name_of, plain_matrix, valid_for


def by_scipy(metric, values):
    if metric == "jaccard":
        return cdist(values != 0, values != 0, "jaccard")
    if metric == "weighted-jaccard":
        return cdist(values, values, lambda x, y: abs(x - y).sum() / np.maximum(x, y).sum())
    if metric == "hamming":
        return cdist(values, values, "hamming") * values.shape[1]
    if metric == "cosine":
        units = values / np.linalg.norm(values, axis=1, keepdims=True)
        return 2 * np.arctan2(cdist(units, units), cdist(units, -units))
    return cdist(values, values, {"manhattan": "cityblock"}.get(metric, metric))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("metric", [name for name in METRICS if name != "haversine"])
def test_metrics_agree_with_scipy(metric, sparse):
    rng = np.random.default_rng(0)
    for width in (2, 8, 9, 16, 70):
        values = rng.normal(size=(30, width)) * (rng.random((30, width)) < 0.6)
        values[:, 0] += ~values.any(axis=1)
        values[1], values[2] = values[0] * (1 + 1e-7 * rng.random(width)), -values[0]
        values = valid_for(metric, values)
        raw = Dense(METRICS[metric], values)
        points, _ = usable_points(raw.to_sparse() if sparse else raw)
        expected = by_scipy(metric, values)
        assert pairwise(points, points) == pytest.approx(expected, rel=1e-12, abs=1e-14)


def test_an_empty_set_finds_empty_centers(tuned):
    points, _ = usable_points(Dense(METRICS["jaccard"], np.zeros((9, 70))))
    assert not nearest(points, points)[1].any()


def test_haversine_agrees_with_the_textbook_formula():
    degrees = np.random.default_rng(0).uniform([-90, -180], [90, 180], (80, 2))
    latitude, longitude = np.radians(degrees).T
    across = np.outer(np.cos(latitude), np.cos(latitude))
    half = np.sin((latitude[:, None] - latitude) / 2) ** 2
    half += across * np.sin((longitude[:, None] - longitude) / 2) ** 2
    points, _ = usable_points(Dense(METRICS["haversine"], degrees))
    assert pairwise(points, points) == pytest.approx(2 * 6371.0088 * np.arcsin(np.sqrt(half)))


@pytest.mark.parametrize("space", SPACES, ids=name_of)
def test_tuned_measures_have_the_bits_of_the_plain_ones(tuned, space):
    for seed, shape in enumerate(SHAPES):
        points = cloud(space, shape, 700, seed)
        centers = points.take(np.arange(3, len(points), (5, 30)[seed % 2]))
        table = plain_matrix(points, centers)
        assert np.array_equal(pairwise(points, centers), table)
        assert np.array_equal(distance_sums(points, centers), np.cumsum(table, axis=1)[:, -1])
        owners, gaps = nearest(points, centers)
        assert np.array_equal(owners, table.argmin(axis=1))
        assert np.array_equal(gaps, table.min(axis=1))


@pytest.mark.parametrize("space", SPACES[:5], ids=name_of)
def test_nearest_of_very_many_centers(tuned, space):
    for shape in SHAPES:
        points, centers = cloud(space, shape, 1100), cloud(space, shape, 2100, seed=1)
        table = plain_matrix(points, centers)
        owners, gaps = nearest(points, centers)
        assert np.array_equal(owners, table.argmin(axis=1))
        assert np.array_equal(gaps, table.min(axis=1))
