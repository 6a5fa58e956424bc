from itertools import combinations

import numpy as np
import pytest

from diversity_spark import select
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.algorithms.search.annealing import simulated_annealing
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.rules import Rules
from diversity_spark.algorithms.search.threshold_graph import LengthScale, threshold_graph
from tests.algorithms import plain

PAIRED = ("remote-edge", "remote-clique")
EFFORTS = ("fast", "normal")


def small_cases(count, seed):
    rng = np.random.default_rng(seed)
    for case in range(count):
        rows = plain.raw_rows(rng, int(rng.integers(9, 17)), plain.SHAPES[case % 5])
        yield rng, rows, plain.matrix(rows), int(rng.integers(2, 7))


def values_under(rules, name, distances, subsets):
    subsets, bonus = np.asarray(subsets), rules.bonuses(len(distances))
    worths = (rules.scale * distances + bonus + bonus[:, None]) * (1 - np.eye(len(bonus)))
    values = plain.values(name, worths, subsets)
    if rules.caps is not None:
        values = np.minimum(values, rules.caps[subsets].min(axis=1))
    return np.where(keeps(rules, subsets), values, -np.inf)


def keeps(rules, subsets):
    if rules.groups is None:
        return np.ones(len(subsets), bool)
    counts = (rules.groups[subsets][:, :, None] == np.arange(rules.groups.max() + 1)).sum(axis=1)
    return ((counts >= rules.at_least) & (counts <= rules.at_most)).all(axis=1)


def random_rules(rng, name, n, start, codes=3):
    """Any mix of conditions that `start` keeps."""
    rules = {"fixed": int(rng.integers(len(start))) * (rng.random() < 0.5)}
    if name in PAIRED and rng.random() < 0.6:
        groups = rng.permutation(n) % codes
        counts = np.bincount(groups[start], minlength=codes)
        rules |= {"groups": groups, "at_least": int(counts.min()), "at_most": int(counts.max())}
    if name in PAIRED and rng.random() < 0.5:
        rules |= {"scale": rng.choice([0.0, 0.3, 2.0]), "bonus": rng.random(n)}
    if name == "remote-edge" and rng.random() < 0.5:
        rules["caps"] = 3 * rng.random(n)
    return Rules(**rules)


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.filterwarnings("ignore:.*distinct")
def test_normal_comes_close_to_brute_force(name):
    shares = []
    for _, rows, distances, k in small_cases(40, 7):
        start, picks = (select(rows, k, objective=name, effort=e).indices for e in EFFORTS)
        assert len(set(picks)) == k
        reached, best = plain.value(name, distances, picks), plain.optimum(name, distances, k)
        assert reached >= plain.value(name, distances, start) * (1 - 1e-12)
        shares.append(reached / best if best else 1)
    assert np.mean(shares) > 0.999, np.sort(shares)[:5]


@pytest.mark.parametrize("name", OBJECTIVES)
def test_search_under_rules_keeps_them_and_comes_close_to_brute_force(name):
    shares = []
    for rng, rows, distances, k in small_cases(100 if name in PAIRED else 20, 8):
        pool, start = plain.as_points(rows), rng.permutation(len(rows))[:k]
        rules = random_rules(rng, name, len(pool), start)
        picks = OBJECTIVES[name].improve(pool, start, Budget(), 0, rules)
        fixed = start[: rules.fixed].tolist()
        assert len(set(picks)) == k
        assert picks[: rules.fixed].tolist() == fixed
        free = combinations(np.setdiff1d(range(len(pool)), fixed), k - len(fixed))
        best = values_under(rules, name, distances, [[*fixed, *rest] for rest in free]).max()
        before, reached = values_under(rules, name, distances, [start, picks])
        assert reached >= before * (1 - 1e-12)
        shares.append(reached / best if best else 1)
    assert np.mean(shares) > 0.998, np.sort(shares)[:5]


@pytest.mark.parametrize("name", OBJECTIVES)
def test_search_in_a_pool_of_many_working_sets_keeps_the_rules_and_repeats(name):
    rng = np.random.default_rng(9)
    rows = plain.raw_rows(rng, 1500, "uniform")
    pool, distances = plain.as_points(rows), plain.matrix(rows)
    for _ in range(6 if name in PAIRED else 1):
        start = rng.permutation(len(pool))[:8]
        rules = random_rules(rng, name, len(pool), start, codes=5)
        picks, again = (OBJECTIVES[name].improve(pool, start, Budget(0.05), 3, rules) for _ in "12")
        assert picks.tolist() == again.tolist()
        assert len(set(picks)) == 8
        assert picks[: rules.fixed].tolist() == start[: rules.fixed].tolist()
        before, reached = values_under(rules, name, distances, [start, picks])
        assert reached > before if not rules.fixed else reached >= before


@pytest.mark.parametrize("shape", ["uniform", "wide", "duplicates"])
def test_annealing_finds_as_many_points_apart_as_there_are_and_obeys_caps(shape):
    rng = np.random.default_rng(17)
    rows = plain.raw_rows(rng, 90, shape)
    distances, barred = plain.matrix(rows), np.arange(90) % 9 == 0
    apart = np.quantile(distances[distances > 0], 0.06) + 1e-4
    most = plain.most_apart(distances[~barred][:, ~barred] <= apart)
    rules = Rules(caps=np.where(barred, apart / 2, np.inf))
    graph, _ = threshold_graph(plain.as_points(rows), rules, LengthScale(apart, 1.0, 0.2), 10**6)
    found, _ = simulated_annealing(graph, np.arange(most), 0.0, 1e7, rng)
    assert len(set(found)) == most
    assert not barred[found].any()
    assert plain.value("remote-edge", distances, found) > apart
    assert simulated_annealing(graph, np.arange(most + 1), 0.0, 1e6, rng)[0] is None
