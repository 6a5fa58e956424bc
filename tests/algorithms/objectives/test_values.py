import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree

from diversity_spark.algorithms.objectives import OBJECTIVES, bipartition, cycle
from diversity_spark.common.options import OBJECTIVE_NAMES
from diversity_spark.compute.geometry.pairwise import MATRIX_POINTS
from diversity_spark.compute.metrics import METRICS
from tests.algorithms import plain

HARD = [(OBJECTIVES["remote-cycle"], cycle), (OBJECTIVES["remote-bipartition"], bipartition)]


def test_the_table_has_every_objective_that_the_options_name():
    assert tuple(OBJECTIVES) == OBJECTIVE_NAMES


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("name", OBJECTIVES)
def test_values_follow_the_definitions(name, metric):
    rng = np.random.default_rng(1)
    for k in range(1, 9):
        for shape in plain.SHAPES:
            rows = plain.raw_rows(rng, k, shape, metric)
            expected = plain.value(name, plain.matrix(rows, metric), range(k))
            found = OBJECTIVES[name].value(plain.as_points(rows, metric))
            assert found == (pytest.approx(expected, rel=1e-9), True)


@pytest.mark.parametrize(("objective", "module"), HARD)
def test_heuristics_are_close_above_the_exact_value_and_floors_below(
    objective, module, monkeypatch
):
    rng = np.random.default_rng(2)
    ratios = []
    for k in range(3, 15):
        for shape in plain.SHAPES:
            points = plain.as_points(plain.raw_rows(rng, k, shape))
            exact = objective.value(points).value
            with monkeypatch.context() as patch:
                patch.setattr(module, "EXACT_POINTS", 0)
                guess = objective.value(points)
            assert not guess.exact
            assert 0.49 * exact <= objective.floor(points) <= exact <= guess.value * (1 + 1e-12)
            ratios.append(guess.value / exact if exact else 1)
    assert max(ratios) < 1.001


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("shape", ["uniform", "grid"])
def test_values_do_not_depend_on_the_order_of_the_rows(name, shape):
    rng = np.random.default_rng(3)
    rows = plain.raw_rows(rng, 150, shape)
    first, second = (OBJECTIVES[name].value(plain.as_points(rng.permutation(rows))) for _ in "12")
    assert first.value == pytest.approx(second.value, rel=1e-12)


def test_values_of_more_points_than_a_matrix_takes():
    rows = plain.raw_rows(np.random.default_rng(4), MATRIX_POINTS + 1, "uniform")
    points, distances = plain.as_points(rows), plain.matrix(rows)
    tree = minimum_spanning_tree(distances).sum()
    assert OBJECTIVES["remote-tree"].value(points).value == pytest.approx(tree)
    for objective, _ in HARD:
        assert 1 <= objective.value(points).value / objective.floor(points) < 1.06
