"""Bounds under a metric that is not of negative type."""

from typing import ClassVar, NamedTuple

import numpy as np
import pytest

from diversity_spark.algorithms.bounds.cover import Cover
from diversity_spark.algorithms.bounds.negative_type import covered_mean_bound
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.compute.metrics import distance
from diversity_spark.compute.metrics.metric import Metric, frozen
from diversity_spark.compute.metrics.points import Dense
from tests.algorithms import plain


class ChebyshevView(NamedTuple):
    values: np.ndarray


def largest_difference(a, i, b, j):
    largest = 0.0
    for axis in range(a.values.shape[1]):
        largest = max(largest, abs(a.values[i, axis] - b.values[j, axis]))
    return largest


class Chebyshev(Metric):
    """Under it, the rows of any metric's matrix are just as far apart as that matrix says."""

    name = "chebyshev"
    distances: ClassVar = {ChebyshevView: largest_difference}

    def view(self, points):
        return ChebyshevView(*frozen(points.values))


class FalseClaim(Chebyshev):
    negative_type = True


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.setitem(distance._DISTANCES, ChebyshevView, largest_difference)


# The paths of the complete bipartite graph on 4 + 4 vertices: 2 within a side, and 1 across.
BIPARTITE = np.kron(1 + np.eye(2), np.ones((4, 4))) - 2 * np.eye(8)


def test_the_mean_bound_holds_where_negative_type_would_give_a_false_one():
    def bound(metric):
        one_side, other_side = Dense(metric, BIPARTITE[:4]), Dense(metric, BIPARTITE[4:])
        return covered_mean_bound(Cover.of_all(one_side), other_side, 4)

    assert bound(FalseClaim()) < 2 <= bound(Chebyshev()) < 2.001


def test_the_floor_of_a_cut_holds_where_negative_type_would_give_a_false_one():
    floor = OBJECTIVES["remote-bipartition"].floor
    cheapest = plain.value("remote-bipartition", BIPARTITE, range(8))
    assert cheapest / 2 < floor(Dense(Chebyshev(), BIPARTITE)) <= cheapest
    assert floor(Dense(FalseClaim(), BIPARTITE)) > cheapest


@pytest.mark.parametrize("name", OBJECTIVES)
def test_no_k_rows_beat_the_bound(name):
    rng = np.random.default_rng(24)
    for _ in range(30):
        # Any distances from 1 to 2 obey the triangle inequality.
        upper = np.triu(rng.integers(1, 3, (8, 8)), 1).astype(float)
        distances, k = upper + upper.T, int(rng.integers(2, 7))
        points = Dense(Chebyshev(), distances)
        bound = OBJECTIVES[name].bound(Cover.of_all(points), points.take(slice(k)))
        assert plain.optimum(name, distances, k) <= bound < np.inf
