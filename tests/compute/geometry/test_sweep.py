"""The sweep on one machine, against the plain loop over a matrix from scipy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from diversity_spark.compute.geometry.nets import bisectors, inverted_file, range_search
from diversity_spark.compute.geometry.nets import sweep as sweeping
from diversity_spark.compute.geometry.nets.projection import Projected
from diversity_spark.compute.geometry.nets.states import (
    DROPPED,
    EXPOSED,
    KEPT,
    OPEN,
    PASSIVE,
    UNDECIDED,
)
from diversity_spark.compute.geometry.nets.sweep import NearSearch, sweep
from tests.algorithms.plain import as_points


def plain_sweep(near, states, order):
    states = states.copy()
    for at, i in enumerate(order):
        earlier = states[order[:at]][near[i, order[:at]]]
        if states[i] != KEPT and KEPT in earlier:
            states[i] = DROPPED
        elif states[i] in (OPEN, EXPOSED):
            states[i] = UNDECIDED if states[i] == EXPOSED or UNDECIDED in earlier else KEPT
    return states


def topics(rng, rows, width, spread=0.3):
    """Clumps that lie near a space of few dimensions, as embeddings do."""
    inner = rng.normal(size=(20, 6))[rng.integers(20, size=rows)] + spread * rng.normal(
        size=(rows, 6)
    )
    return inner @ rng.normal(size=(6, width)) + 0.05 * rng.normal(size=(rows, width))


def use_bisectors(monkeypatch):
    """Make small inputs skip cells as large ones do. Returns the pairs of each search in cells."""
    pairs = []

    def in_cells(searches, rows, homes, met, starts):
        pairs.append(np.diff(starts)[homes].sum())
        return range_search.in_cells(searches, rows, homes, met, starts)

    monkeypatch.setattr(sweeping, "_PAIRS_FOR_PROJECTION", 0)
    monkeypatch.setattr(sweeping, "_PAIRS_FOR_BISECTORS", 0)
    monkeypatch.setattr(bisectors, "_PAIRS_PER_LISTING", 0)
    monkeypatch.setattr(bisectors, "_LISTED_AT_ONCE", 150)
    monkeypatch.setattr(bisectors, "_BAND_ROWS", 20)
    monkeypatch.setattr(bisectors, "in_cells", in_cells)
    return pairs


@pytest.fixture(params=[64, 200, 1024])
def any_leaf(request, monkeypatch):
    """Small inputs are halved down to the plain loop, halved a few times, or not halved at all."""
    monkeypatch.setattr(sweeping, "_SEARCHED_LEAF", request.param)


@pytest.mark.usefixtures("any_leaf")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("metric", "width"),
    [("euclidean", 1), ("euclidean", 3), ("euclidean", 6), ("euclidean", 40), ("cosine", 40)],
)
def test_every_method_gives_the_plain_loops_states(metric, width, seed, monkeypatch):
    monkeypatch.setattr(sweeping, "_PAIRS_FOR_PROJECTION", 0 if seed % 3 else 10**9)
    monkeypatch.setattr(range_search, "_BAND_BYTES", 3000)
    if seed % 3 == 1:
        use_bisectors(monkeypatch)
    rng = np.random.default_rng(seed)
    rows = topics(rng, 500, width) + (5e6 if seed == 4 and metric == "euclidean" else 0)
    rows[::7] = rows[1::7]
    distances = cdist(rows, rows, metric)
    distances = np.arccos(np.clip(1 - distances, -1, 1)) if metric == "cosine" else distances
    radius = np.quantile(distances, rng.choice([0.005, 0.03])) * 1.000001
    groups = rng.geometric(0.6, 500) if seed % 2 else None
    near = (distances < radius) & (True if groups is None else groups[:, None] == groups)
    states = rng.choice([OPEN, EXPOSED, PASSIVE, KEPT], 500, p=[0.8, 0.05, 0.1, 0.05]).astype(
        np.int8
    )
    order = rng.permutation(500)
    expected = plain_sweep(near, states, order)

    keepers = sweep(as_points(rows, metric), radius, states, order, groups)
    assert states.tolist() == expected.tolist()
    dropped, turn = np.flatnonzero(states == DROPPED), np.argsort(order)
    assert np.array_equal(np.flatnonzero(keepers >= 0), dropped)
    assert near[dropped, keepers[dropped]].all()
    assert (states[keepers[dropped]] == KEPT).all()
    assert (turn[keepers[dropped]] < turn[dropped]).all()


@pytest.mark.usefixtures("any_leaf")
def test_a_point_whose_first_near_point_was_dropped_gets_the_next_kept_one():
    # Each point is near the three before it, so the first of those is kept only one time in four.
    rows, states = np.arange(600.0)[:, None] * np.full(25, 0.2), np.zeros(600, np.int8)
    keepers = sweep(as_points(rows), 3.5, states, np.arange(600))
    assert keepers.tolist() == [i - i % 4 if i % 4 else -1 for i in range(600)]


def test_consecutive_points_are_compared_whatever_their_cells(monkeypatch):
    monkeypatch.setattr(inverted_file, "_PAIRS_PER_CELL", 0)
    rows, states = np.arange(600.0)[:, None] * np.full(25, 0.2), np.zeros(600, np.int8)
    cells = (np.arange(600) % 4).astype(np.uint16)[:, None]
    sweep(as_points(rows), 3.5, states, np.arange(600), exact=False, cells=cells)
    assert np.flatnonzero(states == KEPT).tolist() == list(range(0, 600, 4))


@pytest.mark.usefixtures("any_leaf")
@pytest.mark.parametrize("skips_cells", [False, True])
@pytest.mark.parametrize("width", [2, 30])
@pytest.mark.parametrize(("scale", "stray"), [(1e-100, 1e-90), (1.0, 1e140), (1e120, 1e149)])
def test_extreme_sizes_and_strays_hide_no_near_pair(width, scale, stray, skips_cells, monkeypatch):
    monkeypatch.setattr(sweeping, "_PAIRS_FOR_PROJECTION", 0)
    if skips_cells:
        use_bisectors(monkeypatch)
    rows = scale * topics(np.random.default_rng(0), 300, width)
    rows[[10, 200, 250]] = stray
    radius, states = scale * 0.2 * width**0.5, np.zeros(300, np.int8)
    expected = plain_sweep(cdist(rows, rows) < radius, states, np.arange(300))
    sweep(as_points(rows), radius, states, np.arange(300))
    assert states.tolist() == expected.tolist()
    assert states[[10, 200, 250]].tolist() == [KEPT, DROPPED, DROPPED]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("offset", "count"), [(0, 600), (1e4, 600), (0, 5000)])
def test_skipping_cells_finds_the_first_near_point_in_few_pairs(dtype, offset, count, monkeypatch):
    pairs, rng = use_bisectors(monkeypatch), np.random.default_rng(2)
    queries, others = np.split((topics(rng, count + 400, 60) + offset).astype(dtype), [count])
    distances = cdist(queries, others)
    radius = np.quantile(distances, 0.002) * 1.000001
    near, search = distances < radius, NearSearch(as_points(queries), radius, None)
    found = search.find(np.arange(count), as_points(others), None)
    assert found.tolist() == np.where(near.any(axis=1), near.argmax(axis=1), -1).tolist()
    assert 0 < sum(pairs) < distances.size / 3


@pytest.mark.parametrize("seed", range(4))
def test_skipping_cells_keeps_pairs_that_are_barely_near_along_the_line_of_the_centers(
    seed, monkeypatch
):
    # On a line the bound is tight, so only its room for rounding keeps these pairs.
    pairs, rng = use_bisectors(monkeypatch), np.random.default_rng(seed)
    line = rng.normal(size=40)
    line /= np.linalg.norm(line)
    queries = 10.0 * np.arange(2000)[:, None] * line
    others = queries + rng.choice([-1, 1], (2000, 1)) * (7 - 1e-9) * line
    search = NearSearch(as_points(queries), 7.0, None)
    found = search.find(np.arange(2000), as_points(others), None)
    near = cdist(queries, others) < 7
    assert found.tolist() == near.argmax(axis=1).tolist()
    assert 0 < sum(pairs) < near.size / 10


def test_no_cells_are_skipped_where_they_would_leave_most_pairs():
    rows = topics(np.random.default_rng(0), 2000, 60).astype(np.float32)
    queries = Projected(as_points(rows), np.zeros(2000, np.float32))
    narrow, wide = np.quantile(cdist(rows[:200], rows[200:]), [0.002, 0.9])
    assert bisectors.Bisectors.of(queries, narrow, most_share=0.5)
    assert not bisectors.Bisectors.of(queries, wide, most_share=0.5)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_cells_miss_few_near_pairs_and_invent_none(metric, monkeypatch):
    monkeypatch.setattr(sweeping, "_PAIRS_FOR_CELLS", 0)
    monkeypatch.setattr(sweeping, "_SEARCHED_LEAF", 64)
    monkeypatch.setattr(inverted_file, "_PAIRS_PER_CELL", 500)
    rows = topics(np.random.default_rng(1), 2000, 80)
    distances = cdist(rows, rows, "cityblock" if metric == "manhattan" else metric)
    radius, states = np.quantile(distances, 0.002), np.zeros(2000, np.int8)
    keepers = sweep(as_points(rows, metric), radius, states, np.arange(2000), exact=False)
    kept, dropped = np.flatnonzero(states == KEPT), np.flatnonzero(states == DROPPED)
    assert len(dropped) > 500
    assert (distances[dropped, keepers[dropped]] < radius * (1 + 1e-9)).all()
    assert np.mean((distances[np.ix_(kept, kept)] < radius).sum(axis=1) > 1) < 0.02
