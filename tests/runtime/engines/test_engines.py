"""Files on a real Spark give the rows that the local engine gives."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from diversity_spark import select
from tests.cases import cloud


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    points = cloud(1, 9000)
    table = pa.table({"name": [f"row {i}" for i in range(9000)], "v": list(points)})
    for number, (start, stop) in enumerate([(0, 7000), (7000, 7000), (7000, 7003), (7003, 9000)]):
        pq.write_table(table[start:stop], folder / f"part-{number}.parquet", row_group_size=1500)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "remote-clique", "memory": "256k", "coreset_size": 16},
        {"objective": "remote-tree", "algorithm": "randomized", "effort": "fast"},
        {
            "objective": "remote-clique",
            "algorithm": "three-round",
            "coreset_size": 12,
            "effort": "fast",
        },
        {"objective": "remote-star", "algorithm": "recursive", "memory": "16k", "effort": "fast"},
        {"objective": "remote-cycle", "partitioning": "adversarial", "effort": "fast"},
    ],
    ids=str,
)
def test_both_engines_give_the_same_rows(spark, folder, options):
    local, on_spark = (
        select(folder, 12, engine=engine, partitions=4, seed=3, **options)
        for engine in ("local", "spark")
    )
    assert on_spark.report["engine"] == "spark"
    assert on_spark.rows.equals(local.rows)
    assert on_spark.upper_bound == local.upper_bound
    assert on_spark.report["algorithm"] == options.get("algorithm", "two-round")


def test_an_array_larger_than_a_connect_message(spark):
    points = np.zeros((50_000, 384))
    points[[0, 49_000], 0] = -1, 1
    picked = select(points, 2, engine="spark", effort="fast", coreset_size=4)
    assert sorted(picked.indices) == [0, 49_000]


def test_the_users_session_is_left_as_it_was(spark, folder):
    before = spark.sql("SET").collect()
    select(folder, 3, engine="spark", effort="fast")
    assert spark.sql("SET").collect() == before
