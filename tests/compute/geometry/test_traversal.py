"""The tuned traversals give the plain loop's picks, distances and radius, to the bit."""

import numpy as np
import pytest

from diversity_spark.compute.geometry import box_tree, screens
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense, Sparse
from tests.compute.clouds import SHAPES, SPACES, cloud, name_of, plain_matrix, plain_traversal

spaces = pytest.mark.parametrize("space", SPACES, ids=name_of)


def check(points, k, **options):
    found = farthest_first(points, k, owners=True, **options)
    picks, distances, radius = plain_traversal(points, k, **options)
    assert found.indices.tolist() == picks
    assert found.distances.tolist() == distances
    assert found.radius == radius
    assert found.owners[picks].tolist() == list(range(len(picks)))
    initial = options.get("initial", np.full(len(points), np.inf))
    table = np.column_stack([plain_matrix(points, points.take(found.indices)), initial])
    assert table[np.arange(len(points)), found.owners].max() <= radius


@spaces
def test_picks_are_those_of_the_plain_loop(tuned, space):
    for seed, shape in enumerate(SHAPES):
        check(cloud(space, shape, 3000, seed), (5, 60, 200)[seed % 3], start=17 * seed)


@spaces
def test_every_point_can_be_picked(tuned, space):
    for shape in ("uniform", "tied", "duplicated"):
        check(cloud(space, shape, 400), 1000)


@spaces
def test_initial_gaps_and_an_early_stop(tuned, space):
    for shape in ("uniform", "tied"):
        points = cloud(space, shape, 1500)
        initial = plain_matrix(points, cloud(space, shape, 9, seed=1)).min(axis=1)
        limit = plain_traversal(points, 30)[1][-1]
        check(points, 80, initial=initial)
        check(points, 200, stop_below=limit)
        check(points, 200, initial=initial, stop_below=limit)
        check(points, 200, initial=initial, stop_below=1e300)


@spaces
def test_small_inputs(space):
    for count, k in ((5, 1), (5, 9), (60, 7)):
        check(cloud(space, "uniform", count), k)


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "manhattan"])
def test_common_terms_among_many_rare_ones(tuned, monkeypatch, metric):
    monkeypatch.setattr(screens, "_TABLE_BYTES", 2**21)
    rng = np.random.default_rng(0)
    common = np.sort(rng.random((1500, 30)).argsort(axis=1)[:, :10], axis=1)
    terms = np.hstack([common, np.sort(rng.integers(30, 2**40, (1500, 20)), axis=1)]).ravel()
    offsets = np.arange(0, len(terms) + 1, 30)
    check(Sparse(METRICS[metric], offsets, terms, rng.normal(size=len(terms))), 150)


@pytest.fixture(params=[0, 10**9], ids=["chained", "sorted"])
def either_grid(request, monkeypatch, tuned):
    monkeypatch.setattr(box_tree, "_SORTED_POINTS_PER_PICK", request.param)


@pytest.mark.parametrize("space", SPACES[:5], ids=name_of)
def test_both_kinds_of_grid(either_grid, space):
    for seed, shape in enumerate(SHAPES):
        check(cloud(space, shape, 5000, seed), 90, start=seed)


def test_a_tree_that_outgrows_its_first_room(either_grid, monkeypatch):
    reserve = box_tree._reserve
    monkeypatch.setattr(box_tree, "_reserve", lambda *sizes: reserve(*sizes[:-1], 2))
    check(cloud(SPACES[1], "duplicated", 100_000), 45)
    check(cloud(SPACES[1], "uniform", 100_000), 60)


def test_different_squares_with_one_root_are_a_tie(either_grid):
    for seed in range(10):
        values = np.random.default_rng(seed).normal(size=(600, 3)) * 0.01 + 1
        values *= 1.1 / np.linalg.norm(values, axis=1, keepdims=True)
        values[0] = 0
        check(Dense(METRICS["euclidean"], values), 4)
