"""`--objective representative` as users call it, against brute force and scipy."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from scipy import sparse
from scipy.spatial.distance import cdist

from diversity_spark import InputError, StreamSelector, evaluate, select
from diversity_spark.cli import main
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.verbs.select.representative import scans
from tests.algorithms import plain
from tests.compute.geometry.test_sweep import topics
from tests.report.pages import picked_with_page
from tests.verbs.select.conditions.brute import table_of

RNG = np.random.default_rng(0)
# Twelve clusters of unequal size, the smallest with about one row in a hundred.
LABELS = np.sort((12 * RNG.random(3000) ** 3).astype(int))
CLUSTERS = 30 * RNG.normal(size=(12, 5))[LABELS] + RNG.normal(size=(3000, 5))
SMALL_MEMORY = {"memory": "32k", "partitions": 5}


def medoids(data, k, **options):
    return select(data, k, objective="representative", **options)


def mean_distance(values, picks):
    return cdist(values, picks).min(axis=1).mean()


@pytest.mark.parametrize("condition", ["none", "include", "away_from", "quotas", "all"])
def test_small_cases_reach_the_optimum(condition):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        values, owned, groups = rng.random((15, 2)), rng.random((2, 2)), np.arange(15) % 3
        options, caps, sets = {}, np.inf, list(map(list, combinations(range(15), 4)))
        if condition in ("include", "all"):
            options |= {"include": {"id": [7]}}
            sets = [picks for picks in sets if 7 in picks]
        if condition in ("away_from", "all"):
            options, caps = options | {"away_from": owned}, cdist(values, owned).min(axis=1)
        if condition in ("quotas", "all"):
            options |= {"group_by": "g", "min_per_group": 1, "max_per_group": 2}
            sets = [picks for picks in sets if len(set(groups[picks])) == 3]
        matrix = cdist(values, values)
        costs = [np.minimum(matrix[:, picks].min(axis=1), caps).mean() for picks in sets]
        picked = medoids(table_of(values, g=groups), 4, **options)
        assert picked.value == pytest.approx(min(costs))
        assert picked.value == pytest.approx(costs[sets.index(sorted(picked.indices))])
        assert "include" not in options or picked.indices[0] == 7


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "jaccard", "haversine", "sparse"])
def test_the_value_is_exact_over_all_rows_when_they_do_not_fit(metric):
    rng = np.random.default_rng(1)
    values = rng.uniform(1, 80, (400, 2 if metric == "haversine" else 30))
    if metric in ("jaccard", "sparse"):
        values *= (rng.random(values.shape) < 0.3) | (np.arange(30) == 0)
    data, metric = (sparse.csr_array(values), "cosine") if metric == "sparse" else (values, metric)
    picked = medoids(data, 6, metric=metric, memory="8k", partitions=2, counts=True)
    distances = plain.matrix(values, metric)[:, picked.indices]
    assert picked.report["coreset_rows"] < 400
    assert picked.value == pytest.approx(distances.min(axis=1).mean())
    assert picked.value < picked.report["random_value"]
    assert sum(picked.rows["pick_count"].to_pylist()) == 400


def test_efforts_build_on_each_other_repeat_and_come_near_the_whole_search():
    whole = medoids(CLUSTERS[::3], 12)
    runs = {
        effort: medoids(CLUSTERS[::3], 12, effort=effort, memory="8k", partitions=3)
        for effort in ("fast", "normal", "best")
    }
    assert runs["best"].value <= runs["normal"].value < runs["fast"].value
    assert runs["normal"].value < 1.015 * whole.value
    assert set(LABELS[::3][runs["normal"].indices]) == set(range(12))
    again = medoids(CLUSTERS[::3], 12, memory="8k", partitions=3)
    assert np.array_equal(again.indices, runs["normal"].indices)


def test_every_row_of_a_small_cluster_of_wide_rows_is_scored(monkeypatch):
    rows, options = topics(np.random.default_rng(0), 2000, 48, spread=1), {"memory": "400k"}
    picked = medoids(rows, 200, partitions=8, **options)
    monkeypatch.setattr(scans, "is_wide", lambda points: False)
    assert picked.value == medoids(rows, 200, partitions=8, **options).value


def test_each_prefix_is_representative():
    values = np.random.default_rng(2).random((1200, 2))
    picked = medoids(values, 150, effort="fast")
    picks = values[picked.indices]
    for count in (1, 5, 20, 60):
        best = medoids(values[::3], count, effort="fast").indices
        assert mean_distance(values, picks[:count]) < 1.15 * mean_distance(
            values, values[::3][best]
        )
    earlier = [cdist(picks[at : at + 1], picks[:at]).min() for at in range(1, 150)]
    assert picked.rows["pick_distance"].to_pylist() == [None, *map(pytest.approx, earlier)]


def test_random_value_is_that_of_random_rows():
    values, rng = np.random.default_rng(3).random((4000, 3)), np.random.default_rng(4)
    draws = [mean_distance(values, rng.choice(values, 40, replace=False)) for _ in range(20)]
    report = medoids(values, 40, effort="fast", **SMALL_MEMORY).report
    assert report["random_value"] == pytest.approx(np.mean(draws), rel=0.04)


def test_owned_rows_stand_for_their_clusters():
    owned = CLUSTERS[np.searchsorted(LABELS, range(6))]
    picked = medoids(CLUSTERS, 6, away_from=owned, **SMALL_MEMORY)
    assert set(LABELS[picked.indices]) == set(range(6, 12))
    both = np.vstack([owned, CLUSTERS[picked.indices]])
    assert picked.value == pytest.approx(mean_distance(CLUSTERS, both))


def test_quotas_reach_a_group_that_no_sample_would():
    groups = np.arange(3000) % 2
    groups[[5, 2500]], groups[1700] = 2, 3
    options = {"group_by": "g", "min_per_group": 1, "max_per_group": 6, **SMALL_MEMORY}
    picked = medoids(table_of(CLUSTERS, g=groups), 14, include={"id": [9]}, **options)
    counts = np.bincount(groups[picked.indices], minlength=4)
    assert (picked.indices[0], counts.min(), counts.sum()) == (9, 1, 14)
    assert counts.max() <= 6
    assert set(LABELS[picked.indices]) == set(range(12))
    with pytest.raises(InputError, match="max_per_group=6 allows only 15 picks"):
        medoids(table_of(CLUSTERS, g=groups), 16, **options)


@pytest.mark.parametrize("options", [{}, {"memory": "4k", "partitions": 3}])
def test_duplicates_count_as_rows(options):
    values = np.repeat([[0.0], [1.0], [2.0], [9.0]], [100, 100, 700, 100], axis=0)
    assert values[medoids(values, 1, **options).indices].tolist() == [[2.0]]
    picked = medoids(values, 4, **options)
    assert (picked.value, picked.report["optimal"]) == (0.0, True)
    with pytest.warns(DiversityWarning, match="fewer than k distinct points, 4 for k=6"):
        assert len(set(medoids(values, 6, **options).indices)) == 6


def test_every_row_and_only_included_rows():
    values = CLUSTERS[:5]
    assert sorted(medoids(values, 5).indices) == list(range(5))
    assert medoids(values[:1], 1).value == 0
    picked = medoids(table_of(values), 2, include={"id": [3, 1]})
    assert picked.indices.tolist() == [3, 1]
    assert picked.value == pytest.approx(mean_distance(values, values[[3, 1]]))


def test_what_has_no_meaning_is_refused_by_name():
    for options in ({"score": "s"}, {"min_distance": 1.0}, {"max_similarity": 0.5}):
        (name,) = options
        with pytest.raises(InputError, match=f"{name}= .* not objective='representative'"):
            medoids("absent.csv", 3, **options)
    with pytest.raises(InputError, match="stream cannot honour objective='representative'"):
        StreamSelector(k=3, objective="k-medoids")
    assert len(evaluate(CLUSTERS[:5])) == 6


def test_the_summary_the_report_and_the_page_claim_no_bound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", CLUSTERS)
    arguments = "select rows.npy -k 12 --objective k-medoids --memory 32k --report run.json"
    outcome = CliRunner().invoke(main, arguments.split())
    report = json.loads((tmp_path / "run.json").read_text())
    assert report["objective"] == "representative"
    assert (report["upper_bound"], report["coreset_radius"]) == (None, None)
    assert f"random rows give {report['random_value']:.6g}." in outcome.stderr
    assert "bound" not in outcome.stderr
    picked, page = picked_with_page(CLUSTERS[::5], 12, objective="representative")
    assert picked.upper_bound is None
    assert page.number("value") == pytest.approx(picked.value, rel=1e-5)
    assert page.number("random") == pytest.approx(picked.report["random_value"], rel=1e-5)
    assert "No bound" in page.text("verdict")
    assert f"Pick 12: {picked.value:.6g}" in page.text("ranks")


def test_spark_gives_the_same_picks_and_takes_a_dataframe(spark):
    options = {"memory": "64k", "partitions": 2, "outliers": 5}
    table = pa.table({"v": CLUSTERS.tolist(), "g": np.arange(3000) % 3})
    local = medoids(table, 12, **options)
    assert np.array_equal(medoids(table, 12, engine="spark", **options).indices, local.indices)
    frame = spark.createDataFrame(pd.DataFrame(table[::10].to_pydict()))
    picked = medoids(frame, 12, group_by="g", max_per_group=4, memory="32k", partitions=2)
    rows = picked.rows.toPandas()
    assert rows["g"].value_counts().tolist() == [4, 4, 4]
    assert picked.value == pytest.approx(mean_distance(CLUSTERS[::10], np.stack(rows["v"])))
