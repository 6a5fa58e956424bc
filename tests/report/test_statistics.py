from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from diversity_spark import select
from diversity_spark.common.options import Options
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense
from diversity_spark.report.statistics import SAMPLE_ROWS, profile_input
from diversity_spark.runtime.datasets.inputs import open_dataset
from tests.report.pages import Page, picked_with_page

POINTS = np.random.default_rng(0).normal(size=(900, 2))


def plain_sizes(picks):
    return np.bincount(cdist(POINTS, picks).argmin(axis=1)).tolist()


def census_of(points, seed=0, memory=2**28, **options):
    with open_dataset(points, Options(k=5, memory=memory, **options)) as dataset:
        return profile_input(dataset, Dense(METRICS["euclidean"], points[:5]), seed)


@pytest.mark.parametrize("options", [{}, {"partitions": 7}, {"partitions": 30, "memory": 2048}])
def test_sizes_and_radius_are_those_of_brute_force(options):
    profile = census_of(POINTS, **options)
    assert profile.sizes.tolist() == plain_sizes(POINTS[:5])
    assert profile.radius == pytest.approx(cdist(POINTS, POINTS[:5]).min(axis=1).max())


def test_the_sample_is_uniform_and_follows_the_seed_alone():
    line = np.arange(100_000.0)[:, None]
    sample = census_of(line).sample.values.ravel()
    assert len(set(sample)) == SAMPLE_ROWS
    assert stats.kstest(sample / len(line), "uniform").pvalue > 0.01
    assert np.array_equal(census_of(line, partitions=9).sample.values.ravel(), sample)
    assert not np.array_equal(census_of(line, seed=1).sample.values.ravel(), sample)


def test_the_sample_keeps_within_the_memory():
    assert 5 <= len(census_of(POINTS, memory=4096).sample) <= 4096 // 16


def test_only_a_page_costs_the_pass_and_it_changes_no_pick():
    plain = select(POINTS, 6, effort="fast", report="report.json")
    paged, _ = picked_with_page(POINTS, 6)
    assert paged.report["seconds"].keys() - plain.report["seconds"].keys() == {"census"}
    assert paged.rows == plain.rows


def test_on_spark(spark):
    frame = pd.DataFrame(POINTS, columns=["x", "y"])
    frame.to_parquet("in.parquet")
    _, local = picked_with_page("in.parquet", 6, features="x,y", partitions=2)
    _, tasks = picked_with_page("in.parquet", 6, features="x,y", partitions=2, engine="spark")
    assert (tasks.sizes(), tasks.text("random")) == (local.sizes(), local.text("random"))

    data = spark.read.parquet(str(Path("in.parquet").resolve()))
    select(data, 6, features="x,y", effort="fast", report="frame.html")
    page = Page("frame.html")
    assert page.sizes() == plain_sizes(np.array([page.column("x"), page.column("y")], float).T)
    assert "select(data, k=6" in page.text("command")
