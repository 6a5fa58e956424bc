"""What saves time on large inputs, against the plain way."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.algorithms.problem import quotas
from diversity_spark.algorithms.problem.problem import Problem, Scoring
from diversity_spark.algorithms.problem.quotas import Quota
from diversity_spark.compute.block import GROUP, SCORE, Block, join
from diversity_spark.io.features.tags import group_codes
from diversity_spark.verbs.select.refine.candidate_scan import CandidateScan
from tests.algorithms.plain import as_points
from tests.verbs.select.conditions.brute import CLIQUE, EDGE


def test_group_codes_tell_names_apart_whatever_their_layout():
    names = [f"group {n}" for n in range(50_000)] + ["", "\0", "\0\0", "é", None]
    codes = group_codes(pa.array(names))
    assert len(set(codes.tolist())) == len(names)
    for layout in (pa.array(names, pa.large_string()), pa.array(names).dictionary_encode()):
        np.testing.assert_array_equal(group_codes(layout[40_001:]), codes[40_001:])
    assert group_codes(pa.array([None, ""], pa.string())).tolist() == codes[[-1, -5]].tolist()


def test_each_clusters_first_rows_are_found_without_sorting_all(monkeypatch):
    monkeypatch.setattr(quotas, "_SORTED_AT_ONCE", 50)
    rng = np.random.default_rng(0)
    order, (groups, clusters) = rng.permutation(3000), rng.geometric([[0.6], [0.2]], (2, 3000))
    expected, held = set(), Counter()
    for row in order.tolist():
        cluster, member = clusters[row], (clusters[row], groups[row])
        if held[cluster] < 7 and held[member] < 2:
            held.update([cluster, member])
            expected.add(row)
    assert sorted(quotas.first_within_quota(order, groups, 2, 7, clusters).tolist()) == sorted(
        expected
    )


@pytest.mark.parametrize("weight", [0.0, 0.2])
def test_a_scan_for_sums_keeps_the_best_rows_within_the_quotas(weight):
    rng = np.random.default_rng(1)
    points, groups, scores = rng.normal(size=(5000, 2)), np.arange(5000) % 4, rng.random(5000)
    points[groups == 3] /= 2
    rows = Block(as_points(points), np.arange(5000), tags={GROUP: groups, SCORE: scores})
    problem = Problem(
        OBJECTIVES[CLIQUE], Quota(8, 2, 2), 0, Scoring(weight, 0.0, 1.0, 5.0), (GROUP, SCORE)
    )
    picks = rows.take(problem.quota.best(np.linalg.norm(points, axis=1) * scores**0.2, groups))
    leaders = CandidateScan.around(problem, picks, 5000, 48, False, rng).over_block(rows).leaders

    sums = np.linalg.norm(points[:, None] - points[picks.ids], axis=2).sum(axis=1)
    merits = (1 - weight) * sums + 7 * weight * 5 * scores / 2
    best = {row for g in range(4) for row in np.argsort(np.where(groups == g, merits, 0))[-2:]}
    assert not best <= set(picks.ids)
    assert best <= set(join([picks, leaders]).ids)


def test_thinning_a_crowd_spares_a_rare_group():
    rng = np.random.default_rng(2)
    groups = (np.arange(40_000) % 1000 == 3).astype(np.int64)
    rows = Block(as_points(rng.random((40_000, 2))), np.arange(40_000), tags={GROUP: groups})
    problem, picks = (
        Problem(OBJECTIVES[EDGE], Quota(6, 2, 6), tags=(GROUP,)),
        rows.take(np.r_[0:5, 1003]),
    )
    kept = CandidateScan.around(problem, picks, 40_000, 36, True, rng)._subsampled(rows)
    assert len(kept) < 30_000
    assert kept.tags[GROUP].sum() == 40
