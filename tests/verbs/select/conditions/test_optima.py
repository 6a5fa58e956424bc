"""Against brute force: every condition holds, the bound is true, and the value is near the best."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from diversity_spark import InputError, select
from tests.algorithms import plain
from tests.verbs.select.conditions.brute import CLIQUE, EDGE, random_case

pytestmark = pytest.mark.filterwarnings("ignore:The input has fewer than k distinct")

MIXES = [
    *((EDGE, kinds) for kinds in ("include", "away", "quotas", "score", "away score")),
    (EDGE, "include away quotas score"),
    *((CLIQUE, kinds) for kinds in ("include", "quotas", "score", "include quotas score")),
]


def shares_of_best(objective, kinds, seeds, **options):
    shares = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        case = random_case(rng, kinds, objective, n=int(rng.integers(11, 15)), k=2 + seed % 4)
        given = {"coreset_size": case.k, "partitions": 1 + seed % 2} | options
        if not (sets := case.feasible_sets()):
            with pytest.raises(InputError, match="group"):
                case.select(**given)
            continue
        picked = case.select(**given)
        case.check(picked)
        best = max(case.value(rows, picked.report) for rows in sets)
        assert picked.upper_bound >= best, seed
        if picked.report["optimal"]:
            assert picked.value == pytest.approx(best), seed
        shares.append(picked.value / best if best else 1.0)
    assert len(shares) > len(seeds) / 2
    return np.mean(shares)


@pytest.mark.parametrize(("objective", "kinds"), MIXES)
def test_the_mean_is_near_the_optimum(objective, kinds):
    assert shares_of_best(objective, kinds, range(12)) >= 0.98


@pytest.mark.parametrize(("objective", "kinds"), MIXES)
def test_so_it_is_by_scans(objective, kinds, scanning):
    assert shares_of_best(objective, kinds, range(100, 112)) >= 0.98


@pytest.mark.parametrize(("objective", "kinds"), MIXES)
def test_the_core_set_alone_keeps_the_conditions_and_bounds_the_best(objective, kinds, scanning):
    assert shares_of_best(objective, kinds, range(200, 216), effort="fast") >= 0.7


@pytest.mark.parametrize("name", ["star", "bipartition", "tree", "cycle"])
@pytest.mark.parametrize("scans", [False, True])
def test_included_rows_under_the_other_objectives(name, scans, request):
    if scans:
        request.getfixturevalue("scanning")
    objective, shares = f"remote-{name}", []
    for seed in range(6):
        points, k = np.random.default_rng(seed).normal(size=(13, 2)), 4 + seed % 2
        given = {"include": {"row": [7, 3]}, "objective": objective, "coreset_size": k}
        picked, distances = select(points, k, **given), cdist(points, points)
        assert picked.indices[:2].tolist() == [7, 3]
        assert len(set(picked.indices)) == k

        others = combinations(sorted(set(range(13)) - {3, 7}), k - 2)
        best = plain.values(objective, distances, [(7, 3, *rest) for rest in others]).max()
        assert picked.value == pytest.approx(plain.value(objective, distances, picked.indices))
        assert picked.upper_bound >= best
        shares.append(picked.value / best)
    assert np.mean(shares) >= 0.98


@pytest.mark.parametrize("kinds", ["away", "away score", "away quotas", "score"])
def test_one_pick(kinds, scanning):
    for seed in range(5):
        case = random_case(np.random.default_rng(seed), kinds, EDGE, n=30, k=1)
        case.least = 0
        picked = case.select(coreset_size=1)
        (row,) = case.check(picked)
        best = max(case.value(rows, picked.report) for rows in case.feasible_sets())
        assert picked.value == pytest.approx(best)
        if kinds == "score":
            assert row == np.argmax(case.scores)
