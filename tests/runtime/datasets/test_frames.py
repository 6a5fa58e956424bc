"""The DataFrame API. These tests use no RDD, so they run on Spark Connect too."""

import datetime
import decimal
import random
import uuid

import numpy as np
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions
from scipy.spatial.distance import pdist

from diversity_spark import InputError, StreamSelector, evaluate, select
from diversity_spark.runtime.datasets.persisting import FrameOrigin, evaluated_once, origin_of
from diversity_spark.runtime.engines.spark.private_api import is_connect
from tests.cases import cloud

POINTS = cloud(1, 400)


@pytest.fixture(scope="module")
def frame(spark):
    rows = [(i, point, *point) for i, point in enumerate(POINTS.tolist())]
    return spark.createDataFrame(rows, "id long, v array<double>, x double, y double, z double")


@pytest.fixture
def no_cache(frame, monkeypatch):
    """As on a serverless platform."""

    def refuse(*_):
        raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported.")

    monkeypatch.setattr(type(frame), "persist", refuse)


def ids(picked):
    return [row["id"] for row in picked.rows.collect()]


@pytest.mark.parametrize("features", ["v", ["x", "y", "z"]])
def test_a_frame_gives_the_rows_that_an_array_gives(frame, features):
    picked = select(frame, 8, features=features, partitions=1)
    assert ids(picked) == select(POINTS, 8).indices.tolist()
    assert picked.rows.columns == [*frame.columns, "pick_rank", "pick_distance"]
    assert (picked.indices, picked.report["engine"]) == (None, "spark")
    assert evaluate(picked.rows, features=features)["remote-edge"] == pytest.approx(picked.value)


def test_ml_vectors_may_mix_dense_and_sparse(spark):
    points = cloud(2, 60) * np.arange(1, 4)
    vectors = [
        Vectors.sparse(3, {j: x for j, x in enumerate(point) if x})
        if i % 2
        else Vectors.dense(point)
        for i, point in enumerate(points.tolist())
    ]
    frame = spark.createDataFrame(list(enumerate(vectors)), ["id", "v"])
    rows = select(frame, 6, effort="fast", partitions=1).rows.collect()
    assert [row["id"] for row in rows] == select(points, 6, effort="fast").indices.tolist()
    assert [row["v"] for row in rows] == [vectors[row["id"]] for row in rows]


def test_every_column_comes_back_with_its_type(spark):
    schema = (
        "`a.b` float, `my col` int, pick_rank string, money decimal(20, 2), at timestamp, "
        "day date, tags map<string, int>, nest struct<p: array<string>>, raw binary"
    )
    moment, money = datetime.datetime(2020, 2, 29, 1, 2, 3, 4), decimal.Decimal("12.30")
    rows = [
        (0.0, 0, "NA", money, moment, moment.date(), {"a": 1}, (["x"],), bytearray(b"\0")),
        (3.0, 4, *[None] * 7),
    ]
    frame = spark.createDataFrame(rows, schema)
    with pytest.warns(UserWarning, match="input_pick_rank"):
        picked = select(frame, 2, features=["a.b", "my col"], partitioning="random", partitions=2)
    assert picked.value == 5
    back = sorted(picked.rows.collect(), key=lambda row: row[0])
    assert [tuple(row)[:-2] for row in back] == [tuple(row) for row in frame.collect()]
    assert [kind for _, kind in picked.rows.dtypes[:-2]] == [kind for _, kind in frame.dtypes]


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "three-round", "coreset_size": 30, "effort": "fast"},
        {"algorithm": "recursive", "memory": "12k"},
        {"algorithm": "randomized", "effort": "fast"},
    ],
    ids=lambda options: options["algorithm"],
)
@pytest.mark.usefixtures("no_cache")
def test_partitions_may_differ_between_rounds(frame, options):
    anywhere = functions.udf(
        lambda: random.SystemRandom().randrange(99), "int"
    ).asNondeterministic()
    restless = frame.select("id", "v").repartition(4, anywhere())
    picked = select(restless, 30, objective="remote-clique", **options)
    rows = ids(picked)
    assert len(set(rows)) == 30
    assert picked.value == pytest.approx(pdist(POINTS[rows]).sum())
    best = select(POINTS, 30, objective="remote-clique").value
    assert 0.8 * best <= picked.value
    assert best <= picked.upper_bound


@pytest.mark.usefixtures("no_cache")
def test_a_frame_that_changes_between_rounds_fails_clearly(spark, tmp_path):
    def shrinking(batches):
        # On every run, since Connect runs the frame once more to count its partitions.
        runs = len(list(tmp_path.iterdir()))
        (tmp_path / str(runs)).touch()
        return (batch[: len(batch) >> runs] for batch in batches)

    whole = spark.range(0, 2000, 1, 1).selectExpr("cast(id % 2 as double) as x")
    frame = whole.mapInArrow(shrinking, "x double")
    with pytest.raises(InputError, match="changed between passes"):
        select(frame, 8, features="x", objective="max-sum", algorithm="three-round", coreset_size=8)


def test_identical_rows_are_different_picks(spark):
    frame = spark.range(0, 50, 1, 2).selectExpr("cast(id % 2 as double) as x")
    with pytest.warns(UserWarning, match="fewer than k distinct"):
        picked = select(frame, 6, features="x", objective="max-sum", partitioning="random")
    assert sorted(row["x"] for row in picked.rows.collect()) == [0, 0, 0, 1, 1, 1]


def test_bad_frames_get_one_clear_line(spark, frame):
    with pytest.raises(InputError, match="Did you mean 'x'"):
        select(frame, 2, features=["xx", "y"])
    with pytest.raises(InputError, match="0 usable rows"):
        select(frame.where("id < 0"), 2, features=["x", "y"])
    ragged = spark.range(0, 200, 1, 1).selectExpr("array_repeat(0.5d, if(id = 150, 3, 4)) as v")
    with pytest.raises(InputError, match=r"^partition 0, row 151 has 3 [^\n]*4[^\n]*$"):
        select(ragged, 2)


def counting(frame, folder):
    """The frame with a heavy column, and a function that tells how many rows it has computed."""

    def computed(batches):
        for batch in batches:
            (folder / uuid.uuid4().hex).write_text(str(len(batch)))
            yield batch

    heavy = frame.selectExpr("id", "v", "repeat(string(id), 300) as text")
    return heavy.mapInArrow(computed, heavy.schema), lambda: sum(
        int(path.read_text()) for path in folder.iterdir()
    )


@pytest.fixture
def persisted(frame, monkeypatch):
    """Every frame that is cached during the test."""
    frames, persist = [], type(frame).persist

    def noting(self, *level):
        frames.append(self)
        return persist(self, *level)

    monkeypatch.setattr(type(frame), "persist", noting)
    return frames


def is_cached(frame):
    return frame.storageLevel.useDisk or frame.storageLevel.useMemory


def test_a_frame_is_evaluated_once_and_its_text_stays_out_of_scans(frame, tmp_path, persisted):
    computed, count = counting(frame, tmp_path)
    picked = select(computed, 8, features="v", partitions=1, coreset_size=16)
    rows = picked.rows.collect()
    assert count() == len(POINTS)
    assert picked.report["scans"] > 0
    assert [row["id"] for row in rows] == select(POINTS, 8, coreset_size=16).indices.tolist()
    assert all(row["text"] == str(row["id"]) * 300 for row in rows)
    assert "text" not in picked._details.picks.rows.column_names
    assert persisted
    assert not any(map(is_cached, persisted))


def test_evaluate_and_a_stream_evaluate_a_frame_once(frame, tmp_path):
    computed, count = counting(frame.limit(40), tmp_path)
    evaluate(computed, features="v")
    assert count() == 40
    StreamSelector(5, features="v").update(computed, batch_id=0)
    assert count() == 80


def test_a_failure_releases_our_caches_and_not_the_users(spark, persisted):
    ragged = spark.range(0, 200, 1, 1).selectExpr("array_repeat(0.5d, if(id = 150, 3, 4)) as c0")
    users = ragged.select("*").cache()
    with pytest.raises(InputError, match="row 151"):
        select(users, 2)
    assert is_cached(users)
    assert not any(is_cached(each) for each in persisted if each is not users)
    users.unpersist()


def test_twins_get_their_own_heavy_columns_when_the_cache_is_lost(spark, monkeypatch):
    """Caching seems to work and keeps nothing, while the rows come in a new order each time."""
    anywhere = functions.udf(lambda: random.SystemRandom().randrange(99), "int")
    rows = spark.range(0, 40, 1, 1).repartition(2, anywhere.asNondeterministic()())
    frame = rows.selectExpr("double(id % 2) as x", "repeat(concat(id, ' '), 99) as text")
    monkeypatch.setattr(type(frame), "persist", lambda self, level: self)
    with pytest.warns(UserWarning, match="fewer than k distinct"):
        picked = select(frame, 6, features="x", objective="max-sum", partitioning="random")
    found = {int(row["text"].split()[0]): row["x"] for row in picked.rows.collect()}
    assert sorted(found.values()) == [0, 0, 0, 1, 1, 1]
    assert all(number % 2 == x for number, x in found.items())


@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_other_columns_may_hold_what_python_cannot(spark, effort):
    others = ["date'0001-01-01' as d", "timestamp'0001-01-01' as t", "array() as a", "null as n"]
    others += ["array(timestamp'0001-01-01') as ts", "repeat('x', 99) as text"]
    nested = "named_struct('v', array(double(id), 0d), 'at', timestamp'0001-01-01') as s"
    frame = spark.range(0, 9, 1, 1).selectExpr(nested, *others)
    rows = select(frame, 2, features="s.v", effort=effort).rows
    assert rows.dtypes[:-2] == frame.dtypes
    told = rows.selectExpr("s.v[0]", "string(d)", "string(t)", "size(a)").collect()
    assert list(map(tuple, told)) == [(x, "0001-01-01", "0001-01-01 00:00:00", 0) for x in (0, 8)]


def test_only_a_query_is_cached_whole(spark, frame, tmp_path, persisted):
    frame.write.parquet(str(tmp_path / "rows"))
    files = spark.read.parquet(str(tmp_path / "rows"))
    query, users = files.where("id > 1"), files.where("id > 2").cache()
    stream = spark.readStream.format("rate").load()
    # Connect shows no plan, so it cannot tell files from a query.
    of_files = FrameOrigin.QUERY if is_connect(spark) else FrameOrigin.FILES
    for data, origin in [
        (files.select("v"), of_files),
        (query, FrameOrigin.QUERY),
        (users, FrameOrigin.CACHE),
        (stream, FrameOrigin.NONE),
        (POINTS, FrameOrigin.NONE),
    ]:
        assert origin_of(data) is origin
        persisted.clear()
        with evaluated_once(data) as rows:
            assert (rows is not data) == bool(persisted) == (origin is FrameOrigin.QUERY)
    users.unpersist()
