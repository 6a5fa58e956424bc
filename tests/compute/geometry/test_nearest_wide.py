from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from diversity_spark.compute.geometry import nearest_wide
from diversity_spark.compute.geometry.nearest_wide import by_products
from diversity_spark.compute.geometry.pairwise import measure_to, pairwise
from diversity_spark.compute.kernels.threads import SpareThreads, lending
from diversity_spark.verbs.farthest_first import as_points

SHAPES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "ties": lambda rng, shape: rng.integers(1, 3, shape),
    "copies": lambda rng, shape: rng.normal(size=(5, shape[1]))[rng.integers(5, size=shape[0])],
    "far from the origin": lambda rng, shape: 1e4 + rng.normal(size=shape) * 1e-2,
    "of all sizes": lambda rng, shape: (
        rng.normal(size=shape) * 1e5 ** rng.normal(size=(shape[0], 1))
    ),
}


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("count", "width"), [(1, 16), (45, 21), (130, 70)])
def test_products_find_the_first_of_the_nearest_centers_to_the_bit(metric, shape, count, width):
    rows = SHAPES[shape](np.random.default_rng(count), (count + 403, width)).astype(np.float32)
    points, centers = as_points(rows, metric, False), as_points(rows[:count], metric, False)
    distances = np.empty((count, len(rows)))
    for center, row in enumerate(distances):
        measure_to(points.view, centers.view, np.full(len(rows), center), row)
    owners, gaps = by_products(points, centers)
    np.testing.assert_array_equal(owners, distances.argmin(axis=0))
    np.testing.assert_array_equal(gaps, distances.min(axis=0))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_bands_on_several_threads_find_the_same_centers(metric, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(1000, 70)).astype(np.float32)
    points, centers = as_points(rows, metric, False), as_points(rows[::9], metric, False)
    monkeypatch.setattr(nearest_wide, "_BAND_MULTIPLICATIONS", 1)
    with ThreadPoolExecutor(2) as pool, lending(SpareThreads(pool, lambda: True)):
        owners, gaps = by_products(points, centers)
    distances = pairwise(points, centers)
    np.testing.assert_array_equal(owners, distances.argmin(axis=1))
    np.testing.assert_array_equal(gaps, distances.min(axis=1))
