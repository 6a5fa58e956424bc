"""The pruned routines that build working sets, against whole matrices."""

import numpy as np
import pytest

from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search.candidates import CandidateSampler
from diversity_spark.algorithms.search.rules import Rules
from diversity_spark.algorithms.search.threshold_graph import LengthScale, threshold_graph
from diversity_spark.compute.block import Block
from diversity_spark.compute.geometry import neighbours
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import two_nearest
from diversity_spark.compute.geometry.neighbours import nearest_neighbours
from diversity_spark.compute.geometry.subsampling import (
    approximate_clusters,
    grid_subsample,
    may_sum_above,
    top_sums,
)
from diversity_spark.verbs.select.refine.candidate_scan import CandidateScan
from diversity_spark.verbs.select.refine.scan_bounds import CoverScan, LargestSums
from tests.algorithms import plain


@pytest.fixture(params=["uniform", "clustered", "duplicates", "wide"])
def case(request, monkeypatch):
    monkeypatch.setattr(neighbours, "_CELL_POINTS", 16)
    rows = plain.raw_rows(np.random.default_rng(14), 400, request.param)
    distances = plain.matrix(rows)
    np.fill_diagonal(distances, np.inf)
    return plain.as_points(rows), distances


def test_neighbours_are_the_nearest(case):
    points, distances = case
    found = np.take_along_axis(distances, nearest_neighbours(points, 7), axis=1)
    assert found == pytest.approx(np.sort(distances, axis=1)[:, :7])


def test_a_graph_lists_just_the_pairs_within_reach(case):
    points, distances = case
    bonus = np.random.default_rng(0).random(400) / 10
    worths = 2 * distances + bonus + bonus[:, None]
    units = LengthScale(np.quantile(worths, 0.02), 0.1, 0.2)
    graph, _ = threshold_graph(points, Rules(scale=2.0, bonus=bonus), units, 10**6)
    listed = np.full((400, 400), np.inf)
    for i, span in enumerate(map(slice, graph.starts, graph.stops)):
        listed[i, graph.others[span]] = units.worth(graph.lengths[span].astype(float))
    np.testing.assert_allclose(
        listed, np.where(worths <= units.worth(0.2), worths, np.inf), atol=1e-6
    )
    assert threshold_graph(points, Rules(scale=2.0, bonus=bonus), units, 100)[0] is None


def test_a_contest_finds_each_picks_clearest_challenger(case):
    points, distances = case
    picks = np.unique(points.values, axis=0, return_index=True)[1][::12]
    contest = CandidateSampler.around(points.take(picks), 5, 400, np.random.default_rng(0))
    seats, _, clearances = contest.winners(points)
    to_picks = np.nan_to_num(distances[:, picks], posinf=0.0)
    gaps, seconds = np.sort(to_picks, axis=1)[:, :2].T
    for pick in range(len(picks)):
        expected = seconds[(to_picks.argmin(axis=1) == pick) & (gaps > 0)].max(initial=0)
        assert clearances[seats // 5 == pick].max(initial=0) == pytest.approx(expected)


@pytest.mark.parametrize("metric", ["euclidean", "haversine", "manhattan"])
@pytest.mark.parametrize("shape", plain.SHAPES)
def test_two_nearest_gives_true_distances_to_nearly_the_nearest(shape, metric):
    rows = plain.raw_rows(np.random.default_rng(18), 1100, shape, metric)
    points, distances = plain.as_points(rows, metric), plain.matrix(rows, metric)[:, :37]
    owners, gaps, ceilings = two_nearest(points, points.take(slice(37)))
    first, second = np.sort(distances, axis=1)[:, :2].T
    assert gaps == pytest.approx(distances[np.arange(1100), owners], rel=1e-9, abs=1e-9)
    assert gaps == pytest.approx(first, rel=1e-4, abs=1e-9)
    assert (ceilings >= second * (1 - 1e-4) - 1e-9).all()
    if metric != "manhattan" and shape == "uniform":
        assert ceilings == pytest.approx(second, rel=1e-4)


@pytest.mark.parametrize(
    ("scale", "shift", "outlier"), [(1, 5.4e6, 0), (1e-30, 0, 0), (1e30, 0, 0), (1, 0, 1e9)]
)
def test_two_nearest_is_not_misled_by_float32(scale, shift, outlier):
    rows = np.random.default_rng(19).random((1100, 3)) * scale + shift
    rows[0] += outlier
    points = plain.as_points(rows)
    gaps = two_nearest(points, points.take(slice(37)))[1]
    np.testing.assert_allclose(gaps, plain.matrix(rows)[:, :37].min(axis=1), rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shift", [0, 5.4e6])
@pytest.mark.parametrize("shape", plain.SHAPES)
def test_a_scan_for_sums_skips_rows_but_none_of_the_largest(shape, shift, dtype):
    rows = (plain.raw_rows(np.random.default_rng(20), 500, shape) * 20 + shift).astype(dtype)
    points, sums = plain.as_points(rows), plain.matrix(rows.astype(float))[:, :9].sum(axis=1)
    anchors, floor = points.take(slice(9)), np.sort(sums)[-40]
    hopeful = may_sum_above(points, anchors, floor * (1 - 1e-9))
    assert set(np.flatnonzero(sums >= floor)) <= set(hopeful)
    assert len(hopeful) < 400 or shape != "uniform"
    for k in (20, 60):
        largest = LargestSums(anchors, k, floor, subsamples=False).over_block(
            Block(points, np.arange(500))
        )
        assert largest == pytest.approx(np.maximum(np.sort(sums)[-k:], floor))


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
@pytest.mark.parametrize("shape", ["uniform", "clustered", "duplicates"])
def test_a_scan_for_clusters_finds_the_true_radius_despite_thinning(shape, metric):
    rows = plain.raw_rows(np.random.default_rng(21), 3000, shape, metric)
    points = plain.as_points(rows, metric)
    centers = farthest_first(points, 6).indices
    distances = np.vstack(
        [
            plain.matrix(np.vstack([rows[centers], part]), metric)[6:, :6]
            for part in np.split(rows, 30)
        ]
    )
    assert len(grid_subsample(points, points.take(centers))[0]) < 1500
    owners, gaps = approximate_clusters(points, points.take(centers))
    assert gaps == pytest.approx(distances[np.arange(3000), owners], rel=1e-9, abs=1e-9)
    cover = CoverScan(points.take(centers), 7).over_block(Block(points, np.arange(3000)))
    assert (cover.radii.max(), cover.sizes.sum()) == (
        pytest.approx(distances.min(axis=1).max()),
        3000,
    )


def test_thinning_keeps_lone_rows_and_challengers_keep_their_ids():
    rng = np.random.default_rng(22)
    rows = np.vstack([rng.random((8000, 2)), np.arange(2, 12).repeat(2).reshape(-1, 2) / 1.5])
    points = plain.as_points(rows)
    picks = points.take(farthest_first(points.take(slice(8000)), 6).indices)
    kept, stand_ins = grid_subsample(points, picks)
    assert set(range(8000, 8010)) <= set(kept)
    assert len(kept) < 2000
    assert np.abs(rows - rows[kept[stand_ins]]).max() < 0.1
    probe = CandidateScan.around(
        Problem.plain(OBJECTIVES["remote-edge"], 6),
        Block(picks, np.arange(6)),
        len(rows),
        48,
        True,
        rng,
    )
    found = probe.over_block(Block(points, np.arange(len(rows)))).rows
    assert 8009 in found.ids
    assert (found.points.values == rows[found.ids]).all()


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
def test_a_thinned_scan_for_sums_finds_the_largest(metric):
    rows = plain.raw_rows(np.random.default_rng(23), 2000, "clustered", metric)
    points, sums = plain.as_points(rows, metric), plain.matrix(rows, metric)[:, :4].sum(axis=1)
    anchors, block = points.take(slice(4)), Block(points, np.arange(2000))
    measured, found = top_sums(points, anchors, 30, 0.0, subsample=True)
    assert len(set(measured)) == len(measured) < 0.6 * len(rows)
    assert found == pytest.approx(sums[measured])
    largest = LargestSums(anchors, 30, 0.0).over_block(block)
    assert largest == pytest.approx(np.sort(sums)[-30:])
    problem, rng = Problem.plain(OBJECTIVES["remote-clique"], 4), np.random.default_rng(0)
    found = CandidateScan.around(problem, block.take(slice(4)), 2000, 12, True, rng).over_block(
        block
    )
    assert found.largest == pytest.approx(np.sort(sums)[-4:])
    assert (found.rows.points.values == points.values[found.rows.ids]).all()
