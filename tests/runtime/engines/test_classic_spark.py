"""What needs classic Spark: RDDs, the driver's limits, and spark-submit."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from pyspark.sql import Row

from diversity_spark import select
from diversity_spark.runtime.engines.spark.java import java_home
from tests.cases import cloud
from tests.services import ROOT

POINTS = cloud(1, 300)


@pytest.mark.parametrize(
    "record",
    [lambda i, point: point, lambda i, point: Row(id=i, features=point)],
    ids=["arrays", "rows"],
)
def test_an_rdd_gives_the_rows_that_an_array_gives(spark, record):
    rdd = spark.sparkContext.parallelize([record(*pair) for pair in enumerate(POINTS)], 1)
    rows = select(rdd, 5, effort="fast").rows.collect()
    expected = POINTS[select(POINTS, 5, effort="fast").indices]
    assert [row["features"] for row in rows] == expected.tolist()


@pytest.mark.parametrize("limit", ["1m", "0", "-1"])
def test_the_default_effort_keeps_to_max_result_size(spark, limit):
    # The scheduler reads this setting anew for each stage.
    settings, points = spark.sparkContext._conf, cloud(0, 60_000 if limit == "1m" else 300)
    settings.set("spark.driver.maxResultSize", limit)
    try:
        picked = select(points, 10, engine="spark", partitions=2)
    finally:
        settings._jconf.remove("spark.driver.maxResultSize")
    local = select(points, 10, partitions=2)
    assert 0.9 * local.value <= picked.value <= local.upper_bound


@pytest.mark.spark
def test_spark_submit_on_one_core_gives_the_local_rows_within_max_result_size(tmp_path):
    np.save(tmp_path / "in.npy", cloud(0, 60_000))
    scripts = Path(sys.executable).parent
    job = ROOT / "jobs" / "select_diverse.py"
    spark = ["--master", "local[1]", "--conf", "spark.driver.maxResultSize=1m"]
    options = "in.npy -k 64 --objective max-sum --partitions 8 --effort fast"
    outputs = "-o out.parquet --report report.json"
    environment = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"}
    if home := java_home():
        environment["JAVA_HOME"] = home
    done = subprocess.run(
        [scripts / "spark-submit", *spark, job, *options.split(), *outputs.split()],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "TaskSetManager" not in done.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    # With delegates, 8 partitions would send 2 MB.
    assert (report["engine"], report["algorithm"]) == ("spark", "three-round")
    same = {"objective": "max-sum", "partitions": 8, "effort": "fast", "algorithm": "three-round"}
    local = select(tmp_path / "in.npy", 64, **same)
    assert pq.read_table(tmp_path / "out.parquet").to_pylist() == local.rows.to_pylist()


def test_a_local_session_does_not_compress_its_shuffles(spark):
    assert spark.sparkContext.getConf().get("spark.shuffle.compress") == "false"
