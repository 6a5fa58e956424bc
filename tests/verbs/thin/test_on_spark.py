"""`thin` on Spark. These tests run on Spark Connect too."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from scipy.spatial.distance import cdist

from diversity_spark import InputError, thin
from diversity_spark.ml import DiversityThinner
from diversity_spark.runtime.engines.spark.private_api import is_connect
from tests.verbs.thin.promises import greedy

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((400, 3)), columns=["x", "y", "score"]).assign(
    name=[f"r{n}" for n in range(400)]
)
DISTANCES = cdist(TABLE[["x", "y"]], TABLE[["x", "y"]])
BEST = greedy(DISTANCES, 0.08, np.argsort(-TABLE["score"]), np.ones(400, bool))


def test_files_give_the_same_rows_on_both_engines(spark, tmp_path):
    TABLE.to_parquet(path := tmp_path / "in.parquet", row_group_size=200)
    options = {"features": ["x", "y"], "min_distance": 0.08, "partitions": 2, "id": "name"}
    local = thin(path, **options)
    remote = thin(
        path, engine="spark", output=tmp_path / "kept", dropped=tmp_path / "gone.parquet", **options
    )
    assert remote.report["rounds"] > 1
    assert pq.read_table(tmp_path / "kept").to_pylist() == local.rows.to_pylist()
    assert (remote.rows, remote.dropped) == (local.rows, local.dropped)


def test_wide_rows_that_stay_at_home_for_every_radius_give_the_same_rows(spark, tmp_path):
    np.save(path := tmp_path / "in.npy", np.random.default_rng(0).standard_normal((300, 32)))
    local, remote = (thin(path, keep=30, partitions=2, engine=each) for each in ("local", "spark"))
    assert remote.report["rounds"] == local.report["rounds"] > 2
    assert (remote.rows, remote.dropped) == (local.rows, local.dropped)


def test_a_dataframe_is_read_once_whatever_its_order(spark, tmp_path):
    def shuffle(batches):
        with (tmp_path / "reads").open("a") as file:
            for batch in batches:
                file.write("." * len(batch))
                yield batch.take(np.random.default_rng().permutation(len(batch)))

    frame = spark.createDataFrame(TABLE.drop(columns="name").assign(n=range(400))).repartition(2)
    frame = frame.mapInArrow(shuffle, frame.schema)
    options = {"features": ["x", "y"], "min_distance": 0.08, "score": "score", "partitions": 2}
    with pytest.raises(InputError, match="to say which column names a kept row"):
        thin(frame, dropped=tmp_path / "gone", **options)
    thinned = thin(frame, id="n", **options)
    assert thinned.rows.schema == frame.schema
    assert sorted(row.n for row in thinned.rows.collect()) == BEST
    dropped = thinned.dropped.toPandas()
    assert sorted([*dropped["n"], *BEST]) == list(range(400))
    np.testing.assert_allclose(
        dropped["kept_distance"], DISTANCES[dropped["n"], dropped["kept_id"]]
    )
    # Connect has to run this frame to count its partitions, once for each of the two calls.
    assert len((tmp_path / "reads").read_text()) == 400 * (1 + 2 * is_connect(spark))


def test_a_pipeline_thins_before_and_after_saving(spark, tmp_path):
    frame = spark.createDataFrame(TABLE).coalesce(1)
    stages = [
        VectorAssembler(inputCols=["x", "y"], outputCol="features"),
        DiversityThinner(minDistance=0.08, score="score"),
    ]
    Pipeline(stages=stages).fit(frame).save(str(tmp_path / "model"))
    kept = PipelineModel.load(str(tmp_path / "model")).transform(frame).collect()
    assert sorted(int(row.name[1:]) for row in kept) == BEST
    assert all(row.features.toArray().tolist() == [row.x, row.y] for row in kept)


def test_a_share_is_a_param_that_can_be_saved():
    assert (
        DiversityThinner(keep=0.1).getKeep() == DiversityThinner().setKeep("10%").getKeep() == "10%"
    )
