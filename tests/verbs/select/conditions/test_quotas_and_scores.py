import datetime
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from diversity_spark import InputError, select
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder
from diversity_spark.algorithms.problem.delegates import MatroidDelegates
from diversity_spark.algorithms.problem.quotas import Quota
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.compute.block import GROUP, SCORE, Block
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.report.terminal import summary
from tests.algorithms.plain import as_points
from tests.verbs.select.conditions.brute import CLIQUE, EDGE, Case, table_of

RNG = np.random.default_rng(0)
POINTS, SCORES = RNG.normal(size=(20_000, 2)), RNG.random(20_000)

PLANS = [
    {"partitions": 1},
    {"partitions": 6, "partitioning": "adversarial"},
    {"partitions": 12, "partitioning": "random", "memory": "64k"},
]


@pytest.mark.parametrize("objective", [EDGE, CLIQUE])
@pytest.mark.parametrize("plan", PLANS)
def test_a_tiny_group_in_the_crowd_is_found(objective, plan):
    groups = np.arange(len(POINTS)) % 3
    groups[np.argsort(np.linalg.norm(POINTS, axis=1))[:3]] = 3
    case = Case(POINTS, 14, objective, groups=groups, least=3, most=4)
    picked = case.select(effort="fast", **plan)
    case.check(picked)
    assert picked.report["coreset_rows"] < len(POINTS) * 0.6
    if "memory" in plan:
        assert picked.report["algorithm"] == "recursive"


@pytest.mark.parametrize(("objective", "k", "least"), [(EDGE, 10_000, 1), (CLIQUE, 40, 0)])
def test_ten_thousand_groups(objective, k, least):
    table = table_of(POINTS, g=np.arange(len(POINTS)) % 10_000)
    quotas = {"group_by": "g", "min_per_group": least, "max_per_group": 1}
    picked = select(table, k, objective=objective, effort="fast", **quotas)
    assert len(set(picked.rows["g"].to_pylist())) == k


def test_each_cluster_keeps_a_maximal_independent_set():
    groups = np.random.default_rng(1).geometric(0.5, 4000)
    block = Block(as_points(POINTS[:4000]), np.arange(4000), tags={GROUP: groups})
    recipe = CoreSetBuilder(20, 8, True, MatroidDelegates(Quota(8, 0, 2), (2,), (GROUP,)))
    coreset, owners = (
        recipe.build(block),
        farthest_first(block.points, recipe.centers, owners=True).owners,
    )
    assert len(coreset) <= recipe.rows

    def rank(members):
        return min(8, np.minimum(np.bincount(members), 2).sum())

    for cluster in range(20):
        kept = coreset.block.tags[GROUP][coreset.owners == cluster]
        assert rank(kept) == rank(groups[owners == cluster])


def test_each_cluster_keeps_its_best_score():
    block = Block(as_points(POINTS), np.arange(len(POINTS)), tags={SCORE: SCORES})
    recipe = CoreSetBuilder(50, 1, True, MatroidDelegates(Quota(3, 0, 3), (1,), (SCORE,)))
    coreset, owners = (
        recipe.build(block),
        farthest_first(block.points, recipe.centers, owners=True).owners,
    )
    best = {int(np.argmax(np.where(owners == cluster, SCORES, -1))) for cluster in range(50)}
    assert best <= set(coreset.block.ids.tolist())


@pytest.mark.parametrize(
    "values",
    [
        ["NA", None, "b"],
        [0, None, -1],
        [0.0, None, 0.5],
        [True, None, False],
        [datetime.date(2024, 1, 1), None, datetime.date(2024, 1, 2)],
        pa.array(["a", None, "b"]).dictionary_encode(),
    ],
)
def test_any_plain_column_makes_groups_and_null_is_one(values):
    column = pa.array(values).take(np.repeat([0, 1, 2], [30, 2, 8]))
    quotas = {"group_by": "g", "min_per_group": 2, "effort": "fast", "partitions": 3}
    picked = select(table_of(POINTS[:40], g=column), 6, **quotas)
    assert set(Counter(picked.rows["g"].to_pylist()).values()) == {2}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 9, "min_per_group": 3}, "The group null has only 2 usable rows"),
        ({"k": 5, "min_per_group": 2}, "needs 6 picks or more, for the groups .*'b'.* k is 5"),
        ({"k": 9, "max_per_group": 3}, "allows only 8 picks, from the groups .*'a'.* k is 9"),
        ({"k": 3, "max_per_group": 1, "include": {"id": [0, 1]}}, "2 rows of the group 'a'"),
        (
            {"k": 3, "min_per_group": 1, "include": {"id": [0, 1]}},
            "needs 4 picks or more with the included rows",
        ),
    ],
)
def test_impossible_quotas_name_the_group(options, message):
    table = table_of(POINTS[:40], g=["a"] * 30 + [None] * 2 + ["b"] * 8)
    with pytest.raises(InputError, match=message):
        select(table, group_by="g", partitions=3, **options)


@pytest.mark.parametrize("objective", [EDGE, CLIQUE])
@pytest.mark.parametrize("plan", PLANS)
def test_weight_one_is_the_k_best_scores(objective, plan):
    case = Case(POINTS, 20, objective, scores=SCORES, weight=1)
    picked = case.select(**plan)
    assert set(case.check(picked)) == set(np.argsort(SCORES)[-20:].tolist())
    assert picked.report["optimal"]


@pytest.mark.parametrize("objective", [EDGE, CLIQUE])
def test_the_scores_units_do_not_matter(objective):
    whole = np.round(SCORES * 1024)
    picks = [
        Case(POINTS, 10, objective, scores=scores).select(effort="fast").indices.tolist()
        for scores in (whole, whole * 2**40 - 2**45, whole / 2**30 + 1)
    ]
    assert picks[0] == picks[1] == picks[2]


@pytest.mark.parametrize("objective", [EDGE, CLIQUE])
def test_a_high_score_in_a_dense_region_survives(objective):
    middle = int(np.argmin(np.linalg.norm(POINTS, axis=1)))
    scores = np.where(np.arange(len(POINTS)) == middle, 100, SCORES)
    case = Case(POINTS, 5, objective, scores=scores, weight=0.7)
    assert middle in case.check(case.select(effort="fast", coreset_size=10, partitions=4))


def test_rows_without_a_score_follow_invalid(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("x,q\n0,1\n100,\n1,2\n,3\n2,5\n200,inf\n3,4\n")
    with pytest.warns(DiversityWarning, match="3 of 7 rows with no usable point or score.*'q'"):
        picked = select(path, 2, features="x", score="q")
    assert max(picked.rows["x"].to_pylist()) <= 3
    assert picked.report["rows_skipped"] == 3
    assert "Scored remote-edge by euclidean, with q at weight 0.5" in summary(picked.report)
    path.write_text("x,q\n0,1\n100,high\n1,2\n")
    with pytest.raises(InputError, match="no finite number in the score column 'q'"):
        select(path, 2, features="x", score="q", invalid="error")
    assert select(path, 2, features="x", score="q", score_weight=0).value == 100


@pytest.mark.parametrize(
    ("rows", "highest"),
    [
        (["v\tq", "[0, 1]\t0,25", "[2, 3]\t1,250", "[4, 4]\t1,5"], 1.5),
        (["v;q", "[0, 1];1.602.751", "[2, 3];47.812", "[4, 4];900"], 1_602_751),
        (["v;q", "0,5;1.602", "2,25;47.812", "4;9.000"], 47_812),
    ],
)
def test_the_scores_have_a_decimal_mark_of_their_own(tmp_path, rows, highest):
    (path := tmp_path / "rows.csv").write_text("\n".join(rows))
    report = select(path, 2, features="v", score="q", invalid="error").report
    assert report["conditions"]["score_range"][1] == highest


@pytest.mark.parametrize("other", ["SÜD", " Süd", "Su\u0308d"])
def test_two_spellings_of_a_group_are_pointed_out(other):
    table = table_of(POINTS[:30], g=["Süd", other, "Nord"] * 10)
    with pytest.warns(DiversityWarning, match="each have a quota of their own"):
        select(table, 3, group_by="G", max_per_group=1, effort="fast")


def test_equal_scores_leave_the_distances():
    case = Case(POINTS[:50], 2, scores=np.full(50, 7.0))
    assert case.select().value == pytest.approx(select(POINTS[:50], 2).value / 2)
