"""The decremental bound and its independent sets, against an integer program."""

from itertools import combinations

import numpy as np
import pytest

from diversity_spark import select
from diversity_spark.algorithms.bounds import decremental
from diversity_spark.algorithms.bounds.cover import Cover
from diversity_spark.algorithms.bounds.independent_set import independent_set
from diversity_spark.algorithms.search.budget import Budget
from tests.algorithms import plain


@pytest.mark.parametrize("n", [5, 30, 64, 65, 130])
def test_independent_sets_are_found_just_when_they_exist(n):
    rng = np.random.default_rng(n)
    for shape in ("uniform", "grid", "wide" if n < 100 else "clustered"):
        distances = plain.matrix(plain.raw_rows(rng, n, shape))
        close = distances <= np.quantile(distances[distances > 0], 0.06)
        most, order = plain.most_apart(close), rng.permutation(n)
        chosen, decided, _ = independent_set(close, order, most, 1e9)
        assert decided
        assert len(set(chosen)) == most
        assert not any(close[pair] for pair in combinations(chosen, 2))
        assert independent_set(close, order, most + 1, 1e9)[:2] == (None, True)


def test_a_search_that_runs_out_of_work_decides_nothing():
    close = plain.matrix(plain.raw_rows(np.random.default_rng(0), 200, "wide")) < 2.2
    assert independent_set(close, np.arange(200), 30, 1e3)[:2] == (None, False)


def test_splitting_clusters_closes_in_on_the_optimum_and_never_passes_it(monkeypatch):
    monkeypatch.setattr(decremental, "_FIRST_CLUSTERS", 4)
    rng, ratios = np.random.default_rng(12), []
    for case in range(30):
        k = 2 + case % 2
        rows = plain.raw_rows(rng, 60, plain.SHAPES[case % 5])
        best = plain.optimum("remote-edge", plain.matrix(rows), k)
        cover, reached = Cover.of_all(plain.as_points(rows)), best * rng.choice([0.7, 1.0])
        ratios.append(decremental.decremental_bound(cover, k, reached, 3 * best, Budget(3)) / best)
    assert 1 <= min(ratios) <= max(ratios) < 1.02


def test_a_result_that_is_called_optimal_is_so():
    rows = plain.raw_rows(np.random.default_rng(13), 120, "uniform")
    picked = select(rows, 12)
    assert picked.report["optimal"]
    assert plain.most_apart(plain.matrix(rows) <= picked.value * (1 + 1e-7)) < 12
