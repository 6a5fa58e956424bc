"""The pyspark.ml stages in Pipelines. These tests run on Spark Connect too."""

from pathlib import Path

import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import CountVectorizer, VectorAssembler

from diversity_spark import InputError, select
from diversity_spark.ml import DiversitySelector, DiversityThinner
from tests.cases import cloud


def test_a_pipeline_picks_what_select_picks_before_and_after_saving(spark, tmp_path):
    points = cloud(1, 200)
    rows = [(i, *point) for i, point in enumerate(points.tolist())]
    frame = spark.createDataFrame(rows, "id long, x double, y double, z double")
    options = {"k": 6, "objective": "remote-clique", "effort": "fast", "partitions": 1}
    selector = DiversitySelector(featuresCol="point", coresetSize=12, **options)
    assembler = VectorAssembler(inputCols=["x", "y", "z"], outputCol="point")
    model = Pipeline(stages=[assembler, selector]).fit(frame)
    model.save(str(tmp_path / "model"))
    loaded = PipelineModel.load(str(tmp_path / "model"))

    assert loaded.stages[1].explainParams() == selector.explainParams()
    picks = loaded.transform(frame).collect()
    expected = select(points, coreset_size=12, **options).indices
    assert [row["id"] for row in picks] == expected.tolist()
    assert [row["pick_rank"] for row in picks] == [1, 2, 3, 4, 5, 6]
    assert np.array_equal([row["point"].toArray() for row in picks], points[expected])


def test_word_counts_give_one_document_of_each_topic(spark):
    topics = ["sea boat fish net", "goal ball team cup", "oven bread salt dough"]
    documents = [
        (topic, words.split() + words.split()[:repeated])
        for topic, words in enumerate(topics)
        for repeated in range(4)
    ]
    frame = spark.createDataFrame(documents, "topic int, words array<string>")
    counter = CountVectorizer(inputCol="words", outputCol="features")
    selector = DiversitySelector(k=2, metric="cosine", effort="fast")
    model = Pipeline(stages=[counter, selector]).fit(frame)
    picks = model.transform(frame, {selector.k: 3}).collect()
    assert sorted(row["topic"] for row in picks) == [0, 1, 2]
    assert [row["pick_distance"] for row in picks[1:]] == pytest.approx([np.pi / 2] * 2)


def test_params_have_accessors_and_the_defaults_of_select():
    selector = DiversitySelector().setK(np.int64(5)).setMemory("1m").setFeaturesCol("v")
    assert (selector.getK(), selector.getMemory(), selector.getFeaturesCol()) == (5, 2**20, "v")
    assert (selector.getObjective(), selector.getCoresetSize()) == ("remote-edge", None)
    assert selector.copy({selector.k: 7}).getK() == 7
    assert (selector.getK(), DiversitySelector().getK()) == (5, None)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"k": 0}, "k must be at least 1, not 0"),
        ({"metric": "cosin"}, "metric must be one of euclidean, cosine"),
        ({"coreset_size": 9}, "Did you mean 'coresetSize'"),
        ({"awayFrom": np.zeros((1, 2))}, "awayFrom must be a path"),
    ],
)
def test_a_wrong_param_is_refused_when_it_is_set(params, message):
    with pytest.raises(InputError, match=message):
        DiversitySelector(**params)


def test_a_stage_that_the_first_release_saved_opens_and_runs(spark):
    selector = DiversitySelector.load(str(Path(__file__).with_name("saved-stage-1")))
    assert (selector.getMetric(), selector.getObjective()) == ("manhattan", "remote-clique")
    assert (selector.getMemory(), selector.getSeed()) == (2**26, 7)
    points = [([0.0, 0.0],), ([1.0, 1.0],), ([9.0, 0.0],), ([0.0, 8.0],)]
    picks = selector.transform(spark.createDataFrame(points, "point array<double>")).collect()
    assert sorted(row["point"] for row in picks) == [[0, 0], [0, 8], [9, 0]]


def test_a_thinner_that_a_release_saved_opens_and_runs(spark):
    thinner = DiversityThinner.load(str(Path(__file__).with_name("saved-thinner-1")))
    assert (thinner.getMetric(), thinner.getMinDistance()) == ("manhattan", 3.0)
    assert (thinner.getScore(), thinner.getMemory(), thinner.getSeed()) == ("quality", 2**26, 7)
    rows = [([0.0, 0.0], 1.0), ([1.0, 1.0], 2.0), ([9.0, 0.0], 1.0)]
    frame = spark.createDataFrame(rows, "point array<double>, quality double")
    assert sorted(row["point"] for row in thinner.transform(frame).collect()) == [[1, 1], [9, 0]]
