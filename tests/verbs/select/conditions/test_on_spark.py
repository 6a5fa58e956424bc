import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist, pdist

from diversity_spark import select
from diversity_spark.runtime.datasets import frame_batches
from tests.verbs.select.conditions.brute import CLIQUE, EDGE, ids_of, random_case


def frame_of(spark, table):
    return spark.createDataFrame(table.to_pylist()).coalesce(2)


def test_files_give_the_same_rows_on_both_engines(spark, tmp_path, scanning):
    case = random_case(np.random.default_rng(3), "include away quotas score", EDGE, 2000, 8)
    # More than the memory, so they wait on the executors' disks.
    case.owned = np.random.default_rng(0).normal(size=(5000, case.points.shape[1]))
    case.weight = 0.3
    pq.write_table(case.table, tmp_path / "rows.parquet")
    given = case.options | {"partitions": 2, "memory": "64k"}
    local, far = (
        select(tmp_path / "rows.parquet", 8, engine=e, **given) for e in ("local", "spark")
    )
    assert case.check(far) == case.check(local)
    assert far.upper_bound == local.upper_bound


def test_a_dataframe_under_quotas_and_scores(spark, scanning):
    case = random_case(np.random.default_rng(4), "include quotas score", CLIQUE, 500, 8)
    case.weight = 0.3
    frame = frame_of(spark, case.table)
    include = spark.createDataFrame([(row,) for row in case.included], "id long")
    picked = select(frame, 8, **case.options | {"include": include, "coreset_size": 8})
    case.check(picked)
    assert picked.value >= 0.98 * case.select().value


def test_an_included_row_is_not_swapped_for_its_twin(spark):
    frame = spark.createDataFrame([(i, float(i // 4)) for i in range(12)], "id long, x double")
    picked = select(frame, 3, features="x", include={"id": [6]}, coreset_size=3, partitions=2)
    assert ids_of(picked)[0] == 6
    assert sorted(row // 4 for row in ids_of(picked)) == [0, 1, 2]


def test_a_dataframe_away_from_another_at_a_minimum_distance(spark, monkeypatch):
    monkeypatch.setattr(frame_batches, "_JOB_BYTES", 1000)
    points, owned = np.split(np.random.default_rng(5).random((700, 2)) * [3, 1], [600])
    frame = spark.createDataFrame(
        [(i, *p) for i, p in enumerate(points.tolist())], ["id", "a.x", "y"]
    )
    others = spark.createDataFrame(owned.tolist(), ["a.x", "y"])
    picked = select(frame, features="a.x,y", away_from=others, min_distance=0.15, memory="16k")
    picks = points[ids_of(picked)]
    assert picked.value == pytest.approx(min(pdist(picks).min(), cdist(picks, owned).min()))
    assert picked.value >= 0.15 > cdist(points, np.vstack([picks, owned])).min(axis=1).max()
