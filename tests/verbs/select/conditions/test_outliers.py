"""`--outliers`: exactly that many rows, the most isolated, however the input is cut."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

from diversity_spark import InputError, StreamSelector, select
from diversity_spark.common.options import OBJECTIVE_NAMES
from diversity_spark.report.terminal import summary
from tests.report.pages import picked_with_page
from tests.verbs.select.conditions.brute import table_of

pytestmark = pytest.mark.filterwarnings("ignore:The input has fewer than k distinct")

RNG = np.random.default_rng(0)
VALUES = RNG.standard_t(3, size=(300, 3))
MOST_ISOLATED = np.argsort(-np.sort(cdist(VALUES, VALUES))[:, 10])


def left_out(data, count, rows=300, **options):
    """Asked for as many picks as remain, a run gives all of them."""
    picked = select(data, rows - count, outliers=count, effort="fast", **options)
    assert picked.report["rows_outlying"] == count
    return set(range(rows)) - set(picked.indices)


def with_strays(count, width, strays):
    rng = np.random.default_rng(width)
    values = rng.normal(size=(8, width))[rng.integers(8, size=count)]
    values += 0.3 * rng.normal(size=values.shape)
    directions = rng.normal(size=(strays, width))
    lengths = rng.uniform(2, 3, (strays, 1)) * np.linalg.norm(values, axis=1).max()
    values[:strays] = directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)
    return values


@pytest.mark.parametrize("count", [1, 30, 280])
def test_the_rows_farthest_from_their_tenth_neighbour_are_left_out(count):
    assert left_out(VALUES, count) == set(MOST_ISOLATED[:count])


@pytest.mark.parametrize("objective", [*OBJECTIVE_NAMES, "representative"])
def test_every_objective_sees_just_the_rows_that_remain(objective):
    kept = np.sort(MOST_ISOLATED[15:])
    picked = select(VALUES, 5, objective=objective, outliers="5%", effort="fast", counts=True)
    alone = select(VALUES[kept], 5, objective=objective, effort="fast")
    assert (picked.value, picked.upper_bound) == (pytest.approx(alone.value), alone.upper_bound)
    assert set(picked.indices) == set(kept[alone.indices])
    assert sum(picked.rows["pick_count"].to_pylist()) == 285


@pytest.mark.parametrize(("count", "width"), [(20_000, 3), (1500, 384)])
def test_stray_rows_are_found_against_a_sample(count, width):
    values, options = with_strays(count, width, 20), {"memory": "2m", "effort": "fast"}
    assert select(values, 30, **options).indices.min() < 20
    assert select(values, 30, outliers=25, **options).indices.min() >= 20


def test_partitions_and_order_do_not_matter():
    options = {"memory": "12k", "coreset_size": 100}
    values = np.vstack([VALUES[:130]] * 2)[:140]

    def points(data, **more):
        rows = left_out(data, 40, 140, **options, **more)
        return sorted(map(tuple, data[list(rows)]))

    expected = points(values)
    assert points(values[::-1].copy()) == expected
    assert points(values, partitions=7, partitioning="random") == expected


def test_the_count_may_end_among_identical_rows_and_a_crowd_is_not_isolated():
    values = np.vstack([[[50.0] * 3] * 3, [[-90.0] * 3] * 20, VALUES[:277].clip(-5, 5)])
    assert left_out(values, 2) == left_out(values, 2, partitions=150) == {0, 1}
    assert not left_out(values, 10) & set(range(3, 23))
    assert len(left_out(np.zeros((300, 3)), 299)) == 299


def test_included_rows_stay_and_the_conditions_hold():
    worst = int(MOST_ISOLATED[0])
    assert left_out(table_of(VALUES), 5, include={"id": [worst]}) == set(MOST_ISOLATED[1:6])
    options = {"min_distance": 1.0, "away_from": VALUES[:3], "coreset_size": 8, "partitions": 4}
    picks = select(VALUES, outliers=30, **options).indices
    assert not set(picks) & set(MOST_ISOLATED[:30])
    assert pdist(VALUES[picks]).min() >= 1
    assert cdist(VALUES[MOST_ISOLATED[30:]], VALUES[[0, 1, 2, *picks]]).min(axis=1).max() < 1


def test_refusals():
    with pytest.raises(InputError, match="outliers=297 leaves 3 of 300 usable rows, and 4 must"):
        select(VALUES, 4, outliers="99%")
    with pytest.raises(InputError, match="Ranking 200 outliers does not fit in 2k"):
        select(VALUES, 4, outliers=200, memory="2k")
    with pytest.raises(InputError, match="only 0 rows differ from the included ones"):
        select(table_of(np.ones((9, 3))), 2, outliers=1, include={"id": [0]})
    with pytest.raises(InputError, match="stream cannot honour outliers="):
        StreamSelector(k=3, outliers=1)
    assert select(VALUES, 4, outliers=0, effort="fast").report["rows_outlying"] == 0


def test_the_page_names_the_option_and_then_marks_what_it_left_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = with_strays(2000, 3, 10)
    assert "--outliers" in picked_with_page(values, 20)[1].text("picks")
    picked, page = picked_with_page(values, 20, outliers=10)
    assert "--outliers" not in page.text("picks")
    assert page.find("plot").find(".//path[@class='left-out']").get("d").count("m") == 10
    assert "left out as the most isolated: 10." in page.text("conditions")
    assert "10 left out as outlying" in summary(picked.report)


def test_a_dataframe_loses_the_same_rows(spark):
    values = np.vstack([[[50.0] * 3] * 3, VALUES[:60]])
    frame = spark.createDataFrame(pd.DataFrame(values, columns=list("xyz"))).repartition(2)
    for count in (2, 9):
        rows = select(frame, 63 - count, features="*", outliers=count, effort="fast").rows.collect()
        kept = np.delete(values, list(left_out(values, count, 63)), axis=0)
        assert sorted(tuple(row[:3]) for row in rows) == sorted(map(tuple, kept))
