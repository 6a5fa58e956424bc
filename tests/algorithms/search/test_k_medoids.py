"""The k-medoids search, its order and its sample, beside plain twins on the whole matrix."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from diversity_spark.algorithms.coresets.weighted_sample import WeightedSampler, draw, sample_of
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.facility_location import greedy_order
from diversity_spark.algorithms.search.fasterpam import fasterpam
from diversity_spark.algorithms.search.neighbour_lists import discount_self, list_neighbours
from diversity_spark.algorithms.search.rules import NO_RULES, Rules
from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense


def block_of(values, **tags):
    return Block(Dense(METRICS["euclidean"], values), np.arange(len(values)), tags=tags)


def cost(matrix, weights, caps, picks):
    return weights @ np.minimum(matrix[:, picks].min(axis=1), caps)


def swaps(picks, count, rules):
    for slot in range(rules.fixed, len(picks)):
        for entering in np.setdiff1d(np.arange(count), picks):
            swapped = np.append(np.delete(picks, slot), entering)
            if within(swapped, rules):
                yield swapped


def within(picks, rules):
    if rules.groups is None:
        return True
    counts = np.bincount(rules.groups[picks], minlength=3)
    return rules.at_least <= counts.min() and counts.max() <= rules.at_most


@pytest.mark.parametrize("seed", range(12))
def test_no_single_swap_improves_the_result_on_whole_lists(seed):
    rng = np.random.default_rng(seed)
    clients, candidates, weights = (
        rng.normal(size=(80, 2)),
        rng.normal(size=(30, 2)),
        rng.random(80),
    )
    caps = rng.random(80) * 2 if seed % 2 else np.full(80, np.inf)
    rules = [NO_RULES, Rules(2), Rules(1, None, np.arange(30) % 3, 1, 3)][seed % 3]
    start, matrix = np.arange(1 if seed == 0 else 6), cdist(clients, candidates)
    lists = list_neighbours(
        block_of(clients, **{GAP: caps}), weights, block_of(candidates).points, start, 30
    )
    picks = fasterpam(lists, start, 30, rules, Budget(seed // 6 / 10), seed)
    assert len(set(picks)) == len(start)
    assert within(picks, rules)
    assert np.array_equal(picks[: rules.fixed], start[: rules.fixed])
    best_swap = min(cost(matrix, weights, caps, each) for each in swaps(picks, 30, rules))
    assert cost(matrix, weights, caps, picks) <= best_swap * (1 + 1e-6)


@pytest.mark.parametrize("scale", [1e-120, 1.0, 1e120])
def test_short_lists_never_raise_the_true_cost(scale):
    """A tight, far cluster holds many picks, and its lists cannot show what leaving it costs."""
    rng = np.random.default_rng(0)
    values = scale * np.vstack([100 + rng.normal(size=(100, 2)) / 1e3, rng.normal(size=(200, 2))])
    rows, weights, start = block_of(values), np.ones(300), np.arange(90, 102)
    lists = list_neighbours(rows, weights, rows.points, start, 16)
    picks, matrix = fasterpam(lists, start, 300, NO_RULES, Budget(0), 0), cdist(values, values)
    assert picks.min() < 100
    assert cost(matrix, weights, np.inf, picks) < 0.8 * cost(matrix, weights, np.inf, start)


@pytest.mark.parametrize(("k", "length"), [(2, 3), (30, 3), (30, 16), (90, 16)])
def test_a_list_has_the_nearest_candidates_and_the_four_nearest_picks(k, length):
    rng = np.random.default_rng(k)
    clients, candidates = rng.normal(size=(200, 30)), rng.normal(size=(120, 30))
    picks, matrix = rng.permutation(120)[:k], cdist(clients, candidates)
    lists = list_neighbours(
        block_of(clients), np.ones(200), block_of(candidates).points, picks, length
    )
    for listed, line in zip(lists.candidates, matrix, strict=True):
        assert set(listed) == {*np.argsort(line)[:length], *picks[np.argsort(line[picks])[:4]]}
    expected = np.take_along_axis(matrix, lists.candidates, axis=1)
    assert lists.distances * lists.weights[:, None] == pytest.approx(expected)


def test_a_sampled_row_serves_only_itself_but_a_duplicate_serves_its_twins():
    rows = block_of(np.array([[0.0], [0.0], [4.0], [10.0]]))
    candidates, counts = rows.points.take(slice(1, None)), np.array([4.0, 4.0, 4.0, 1.0])
    lists = list_neighbours(rows, np.ones(4), candidates, np.arange(0), 3)
    discount_self(lists, counts)
    nearest = (lists.distances * lists.weights[:, None]).min(axis=1)
    assert nearest == pytest.approx([0, 0, 3, 0])


@pytest.mark.parametrize("fixed", [0, 3])
def test_the_order_is_that_of_plain_greedy(fixed):
    rng = np.random.default_rng(1)
    clients, picks, weights = rng.normal(size=(300, 4)), rng.normal(size=(8, 4)), rng.random(300)
    matrix, expected = cdist(clients, picks), list(range(fixed))
    while len(expected) < 8:
        others = sorted(set(range(8)) - set(expected))
        expected.append(min(others, key=lambda c: cost(matrix, weights, np.inf, [*expected, c])))
    order = greedy_order(block_of(picks).points, fixed, block_of(clients), weights, rng)
    assert order.tolist() == expected


def test_samples_of_samples_estimate_sums_and_find_a_small_far_cluster():
    values = np.random.default_rng(2).normal(size=(6000, 2))
    values[1000:1006] += 2000
    rows, lengths, estimates = block_of(values), np.linalg.norm(values, axis=1), []
    for seed in range(20):
        sampler = WeightedSampler(150, seed=seed)
        parts = [sampler.build(rows.take(part)) for part in np.split(rows.ids, [100, 2000])]
        sample, weights = sample_of(sampler.merge(parts))
        assert (len(set(sample.ids)), weights.sum()) == (150, pytest.approx(6000))
        assert lengths[sample.ids].max() > 1000
        drawn, drawn_weights = draw(rows, 0.05, seed)
        estimates.append([weights @ lengths[sample.ids], drawn_weights @ lengths[drawn.ids]])
    assert np.mean(estimates, axis=0) == pytest.approx([lengths.sum()] * 2, rel=0.04)
