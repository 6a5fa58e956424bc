"""Small inputs with a known right result, on both engines."""

from collections import Counter

import numpy as np
import pytest

from diversity_spark import InputError
from tests.verbs.select.conditions.brute import CLIQUE, EDGE, table_of


def test_included_rows_come_first_and_count(pick):
    picked = pick(np.arange(11), 4, include=np.array([4, 5]))
    assert picked.indices[:2].tolist() == [4, 5]
    assert set(picked.indices[2:]) == {0, 10}
    assert picked.rows["pick_distance"].to_pylist() == [None, 1, 5, 4]
    assert (picked.value, picked.report["optimal"]) == (1, True)


def test_one_pick_away_from_owned_rows(pick):
    picked = pick(np.arange(101), 1, away_from=np.array([0, 100]))
    assert picked.indices.tolist() == [50]
    assert picked.value == picked.rows["pick_distance"][0].as_py() == 50
    assert picked.upper_bound == pytest.approx(50)


def test_a_minimum_distance(pick):
    picks = pick(np.arange(101), None, min_distance=10, partitions=2).indices
    assert np.diff(np.sort(picks)).min() >= 10
    assert np.abs(np.arange(101)[:, None] - picks).min(axis=1).max() < 10


def test_quotas_on_uneven_labels(pick):
    points = np.random.default_rng(0).random((100, 2)) * np.repeat([1, 0.01], [95, 5])[:, None]
    table = table_of(points, label=["common"] * 95 + ["rare"] * 5)
    picked = pick(table, 10, group_by="label", min_per_group=3, coreset_size=10, effort="fast")
    assert Counter(picked.rows["label"].to_pylist()) == {"common": 7, "rare": 3}
    with pytest.raises(InputError, match="group 'rare' has only 5 usable rows"):
        pick(table, 12, group_by="label", min_per_group=6)


@pytest.mark.parametrize("objective", [EDGE, CLIQUE])
def test_high_scoring_twins_against_spread_rows(pick, objective):
    points = [[0.0, 0.0]] * 5 + [[10, 0], [0, 10], [-10, 0], [0, -10], [7, 7]]
    table = table_of(np.array(points), quality=[0.9] * 5 + [0.1] * 5)

    def rows(**options):
        return pick(table, 3, objective=objective, **options).indices

    assert (rows(score="quality", score_weight=1) < 5).all()
    assert rows(score="quality", score_weight=0).tolist() == rows().tolist()
    assert 0 < (rows(score="quality") < 5).sum() < 3
