"""The files of each field give the same picks on Spark, where the tasks need the libraries too."""

import pytest

from diversity_spark import select
from tests.io.formats import samples

FILES = {
    "a.laz": samples.las(samples.point_cloud(), compressed=True),
    "a.sdf": samples.sdf().encode(),
    "a.geojson": samples.geojson([[10, 50], [10, 60], [11, 55]]).encode(),
    "a.xlsx": samples.workbook([[0.5, 1.5], [9.5, 1.5], [2.5, 2.5]]),
}


@pytest.mark.parametrize("name", FILES)
def test_both_engines_agree(spark, tmp_path, name):
    (path := tmp_path / name).write_bytes(FILES[name])
    local, on_spark = (select(path, 2, engine=e, effort="fast") for e in ("local", "spark"))
    assert on_spark.rows == local.rows


def test_nested_fields_and_points_in_a_dataframe(spark):
    rows = [(([[0.0, 0.0]],), "POINT (10 50)"), (([[3.0, 4.0]],), "POINT (10 60)")]
    frame = spark.createDataFrame(rows, "answer struct<data: array<array<double>>>, place string")
    assert select(frame, 2, features="answer.data.0", effort="fast").value == 5
    apart = select(frame, 2, metric="haversine", effort="fast").value
    assert apart == pytest.approx(1111.95, abs=0.01)
