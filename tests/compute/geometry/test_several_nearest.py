"""The several nearest centers, the isolation that rests on them, and points' hashes."""

import numpy as np
import pytest

from diversity_spark.compute.geometry.isolation import Isolation
from diversity_spark.compute.geometry.point_hashes import point_hashes
from diversity_spark.compute.geometry.several_nearest import several_nearest
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Bits, Dense
from tests.compute.clouds import SHAPES, SPACES, cloud, name_of, plain_matrix

# One of each way to find them: the product, on coordinates and on directions; and the matrix.
FEW_SPACES = [SPACES[at] for at in (1, 4, 6, 7, 9, 10, 13)]


@pytest.mark.parametrize("space", FEW_SPACES, ids=name_of)
def test_several_nearest_equals_sorting_the_matrix(space):
    for shape in SHAPES:
        points = cloud(space, shape, 700)
        rows, centers = points.take(slice(300)), points.take(slice(200, None))
        matrix = plain_matrix(rows, centers)
        # The fewest go to the k-d tree where there is one, and the most are all centers.
        for count in (2, 30, 1000):
            found, gaps = several_nearest(rows, centers, count)
            assert np.array_equal(gaps, np.take_along_axis(matrix, found, axis=1))
            assert np.diff(np.sort(found)).min() > 0
            np.testing.assert_allclose(np.sort(gaps), np.sort(matrix)[:, :count], 1e-9, 1e-9)


def test_a_point_too_far_out_for_float32_still_finds_its_nearest():
    centers = cloud(SPACES[5], "uniform", 200)
    rows = Dense(centers.metric, centers.values[:20] * np.logspace(0, 140, 20)[:, None])
    expected = np.sort(plain_matrix(rows, centers))[:, :5]
    assert np.array_equal(np.sort(several_nearest(rows, centers, 5)[1]), expected)


@pytest.mark.parametrize("space", [SPACES[1], SPACES[9]], ids=name_of)
def test_isolation_is_the_tenth_distance_whether_or_not_points_are_cleared_early(space):
    points = cloud(space, "uniform", 900)
    isolation = Isolation.among(points.take(slice(400)))
    matrix = plain_matrix(points, points.take(slice(400)))
    np.fill_diagonal(matrix, np.inf)
    expected = np.sort(matrix)[:, 9]
    for floor in (0.0, *np.quantile(expected, [0.5, 0.99])):
        rows, figures = isolation.at_least(floor, points)
        assert np.array_equal(rows, np.flatnonzero(expected >= floor))
        assert np.array_equal(figures, expected[rows])


def test_hashes_tell_points_apart_in_any_layout():
    values = np.stack(np.meshgrid(*[np.arange(-3.0, 4)] * 5), axis=-1).reshape(-1, 5)
    dense = Dense(METRICS["euclidean"], values)
    hashes = point_hashes(dense)
    assert len(set(hashes)) == len(values)
    narrow = Dense(dense.metric, np.where(values == 0, -0.0, values).astype(np.float32))
    assert np.array_equal(point_hashes(narrow), hashes)
    assert np.array_equal(point_hashes(dense.to_sparse()), hashes)
    packed = np.random.default_rng(0).integers(256, size=(50, 20), dtype=np.uint8)
    bits = Bits.from_bytes(METRICS["jaccard"], packed)
    assert np.array_equal(point_hashes(bits), point_hashes(bits.to_sparse()))
