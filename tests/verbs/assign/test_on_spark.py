"""`assign` on DataFrames, which runs on Spark Connect too."""

import datetime
import decimal
import gc
import json

import numpy as np
import pyarrow as pa
import pytest
from pyspark.ml.linalg import Vectors
from scipy.spatial.distance import cdist

from diversity_spark import assign
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.runtime.datasets import frame_batches

POINTS = np.random.default_rng(0).normal(size=(200, 3))
MOMENT = datetime.datetime(2020, 1, 2, 3, 4, 5)


@pytest.fixture(scope="module")
def frame(spark):
    rows = [
        (i, Vectors.dense(point), MOMENT, decimal.Decimal("1.50"), {"a": i})
        for i, point in enumerate(POINTS)
    ]
    rows.append((200, None, None, None, None))
    return spark.createDataFrame(rows, ["id", "v", "a.time", "price", "tags"])


def test_a_lazy_frame_keeps_its_types_and_its_broadcast_picks(frame):
    picks = pa.table({"v": list(POINTS[:60]), "key": np.arange(60, dtype=np.uint32)})
    assigned = assign(frame, to=picks, features="v", id="key", memory="2k")
    gc.collect()
    assert assigned.schema.fields[:-2] == frame.schema.fields
    rows = assigned.collect()
    assert [row[:-2] for row in rows] == [tuple(row) for row in frame.collect()]
    assert [row[-2] for row in rows] == [*cdist(POINTS, POINTS[:60]).argmin(axis=1), None]


def test_picks_in_a_frame_keep_their_order_and_spark_reads_the_parts(
    spark, frame, tmp_path, monkeypatch
):
    monkeypatch.setattr(frame_batches, "_JOB_BYTES", 2000)
    with pytest.warns(DiversityWarning, match="1 of 201 rows have no usable point"):
        assign(
            frame,
            to=frame.where("id % 2 = 0 and id < 200"),
            features="v",
            output=tmp_path / "out",
            report=tmp_path / "report.json",
        )
    rows = sorted(spark.read.parquet(str(tmp_path / "out")).collect())
    assert [row[:-2] for row in rows] == [tuple(row) for row in frame.collect()]
    assert [row[-2] for row in rows] == [*cdist(POINTS, POINTS[::2]).argmin(axis=1) + 1, None]
    assert json.loads((tmp_path / "report.json").read_text())["k"] == 100
