"""A share for k, `max_similarity` and `counts`."""

import math

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from diversity_spark import InputError, StreamSelector, select
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.runtime.datasets.dataset import Dataset

POINTS = np.random.default_rng(0).normal(size=(250, 3))


@pytest.mark.parametrize(("k", "count"), [("2%", 5), (0.01, 3), ("0.01%", 1), ("100%", 250)])
def test_a_share_is_rounded_to_the_nearest_and_at_least_one(k, count):
    picked = select(POINTS, k, effort="fast")
    assert picked.report["k"] == count
    assert picked.rows == select(POINTS, count, effort="fast").rows


def test_a_share_is_of_the_usable_rows():
    table = {"x": [None] * 20 + list(range(80)), "s": [1.0] * 80 + [None] * 20}
    for options, count in [({}, 8), ({"score": "s"}, 6)]:
        with pytest.warns(DiversityWarning, match="Skipped") as warned:
            assert len(select(table, "10%", features="x", effort="fast", **options).rows) == count
        assert len(warned) == 1


@pytest.mark.parametrize("k", [1.0, 0.0, "0%", "101%", True])
def test_what_is_neither_a_count_nor_a_share(k):
    with pytest.raises(InputError, match="k must be"):
        select(POINTS, k)


def test_a_stream_refuses_a_share():
    with pytest.raises(InputError, match="stream cannot honour k='2%'"):
        StreamSelector("2%")


@pytest.mark.parametrize("k", [200, "80%", 2_000_000])
def test_too_large_a_k_is_refused_before_any_pass_and_names_thin(k, monkeypatch):
    monkeypatch.delattr(Dataset, "reduce")
    with pytest.raises(InputError, match="`thin "):
        select(POINTS, k, memory="4k")


def test_a_similarity_is_a_distance():
    picked = select(POINTS, metric="cosine", max_similarity=0.9)
    assert picked.rows == select(POINTS, metric="cosine", min_distance=math.acos(0.9)).rows
    assert (1 - pdist(POINTS[picked.indices], "cosine")).max() <= 0.9
    assert picked.report["conditions"] == {"min_distance": math.acos(0.9), "max_similarity": 0.9}
    sets = np.random.default_rng(0).random((200, 12)) < 0.5
    picks = sets[select(sets, metric="jaccard", max_similarity=0.55).indices]
    assert cdist(sets, picks, "jaccard").min(axis=1).max() < 0.45 <= pdist(picks, "jaccard").min()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "is for cosine and the Jaccard metrics, not euclidean"),
        ({"metric": "cosine", "objective": "remote-star"}, "max_similarity= is for remote-edge"),
        ({"metric": "cosine", "score": "row"}, "max_similarity= does not combine with"),
    ],
)
def test_a_similarity_that_has_no_meaning(options, message):
    with pytest.raises(InputError, match=message):
        select(POINTS, max_similarity=0.9, **options)


def test_counts_are_of_the_nearest_rows_and_share_the_pages_pass(tmp_path, monkeypatch):
    grid = np.indices((9, 9)).reshape(2, -1).T
    scans, scan = [], Dataset.scan
    monkeypatch.setattr(Dataset, "scan", lambda *given: scans.append(1) or scan(*given))
    for report in ([], tmp_path / "page.html"):
        picked = select(grid, 5, counts=True, effort="fast", partitions=3, report=report)
        assert picked.rows.column_names[-3:] == ["pick_rank", "pick_distance", "pick_count"]
        nearest = cdist(grid, grid[picked.indices]).argmin(axis=1)
        assert picked.rows["pick_count"].to_pylist() == np.bincount(nearest).tolist()
    assert len(scans) == 2
