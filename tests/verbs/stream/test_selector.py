import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist

from diversity_spark import InputError, StreamSelector
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense
from diversity_spark.verbs.generate import synthetic_points
from tests.verbs.stream.days import day


def fed(data, step, **options):
    selector = StreamSelector(**options)
    for start in range(0, data.shape[0], step):
        selector.update(data[start : start + step])
    return selector


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_bound_holds_against_brute_force(objective):
    goal = OBJECTIVES[objective]
    for seed in range(3):
        values = np.random.default_rng(seed).normal(size=(13, 2))
        points = Dense(METRICS["euclidean"], values)
        best = max(goal.value(points.take(np.array(c))).value for c in combinations(range(13), 4))
        picked = fed(values, 5, k=4, coreset_size=4, objective=objective).result()
        assert len(set(picked.indices)) == 4
        assert picked.value == pytest.approx(goal.value(points.take(picked.indices)).value)
        assert best / 3 <= picked.value <= best * (1 + 1e-9) <= picked.upper_bound * (1 + 2e-9)


@pytest.mark.parametrize("metric", METRICS)
def test_batches_and_saving_change_nothing(metric, tmp_path):
    rng = np.random.default_rng(0)
    values = rng.uniform(-80, 80, (900, 2))
    if metric == "weighted-jaccard":
        values = np.abs(values)
    if metric in ("jaccard", "hamming"):
        values = rng.random((900, 70)) < 0.2
    options = {"k": 5, "metric": metric, "coreset_size": 20, "effort": "fast"}
    whole = fed(values, 900, **options).result()
    fed(values[:333], 37, **options).save(tmp_path)
    resumed = StreamSelector.load(tmp_path)
    resumed.update(values[333:])
    cut = resumed.result()
    assert cut.rows.equals(whole.rows)
    assert cut.upper_bound == whole.upper_bound
    assert cut.rows["row"].to_pylist() == cut.indices.tolist()
    assert cut.rows["features"].to_pylist() == values[cut.indices].tolist()


def test_sparse_batches(tmp_path):
    matrix = sparse.random_array((500, 2**20), density=2e-5, format="csr", rng=0)
    matrix += sparse.csr_array((np.ones(500), np.arange(500) % 7, np.arange(501)), matrix.shape)
    fed(matrix, 120, k=4, metric="cosine", coreset_size=16).save(tmp_path)
    picked = StreamSelector.load(tmp_path).result()
    assert picked.value == pytest.approx(np.pi / 2)
    assert len(set(picked.indices % 7)) == 4


def test_reaches_the_planted_points():
    values = synthetic_points(100_000, 3, 8)
    planted = values[np.linalg.norm(values, axis=1) > 0.9]
    picked = fed(values, 30_000, k=8).result()
    assert picked.value == pytest.approx(pdist(values[picked.indices]).min())
    assert picked.value >= max(pdist(planted).min(), 0.85)


def test_memory_does_not_grow_with_the_stream():
    selector, sizes = StreamSelector(k=3, coreset_size=16, objective="remote-clique"), []
    for number in range(120):
        labels = pa.array([f"{number}-{row}" * 9 for row in range(300)])
        points = np.random.default_rng(number).random(300) + number
        columns = {"x": points[:, None].tolist(), "label": labels.dictionary_encode()}
        selector.update(pa.table(columns | {"view": labels.cast(pa.string_view())}))
        sizes.append(len(pickle.dumps(selector)))
    assert max(sizes[60:]) < 1.5 * max(sizes[10:30])
    rows = selector.result().rows
    assert rows["label"].to_pylist() == rows["view"].to_pylist()
    assert pa.types.is_dictionary(rows["label"].type)


def test_pandas_rows_keep_their_index_and_types(tmp_path):
    frame = pd.DataFrame(
        {
            "x": [0.0, 1.0, 5.0, 9.0],
            "big": pd.array([2**62 + 1, 1, None, 2], "Int64"),
            "kind": pd.Categorical(list("abca")),
            "when": pd.date_range("2024-01-01", periods=4, tz="UTC"),
            7: [True, False, True, False],
        },
        index=pd.Index(list("pqrs"), name="key"),
    )
    fed(frame, 3, k=3, features="x").save(tmp_path)
    rows = StreamSelector.load(tmp_path).result().rows
    assert sorted(rows.index) == ["p", "r", "s"]
    pd.testing.assert_frame_equal(rows.iloc[:, :-2], frame.loc[rows.index], check_categorical=False)


def test_fewer_rows_than_k():
    selector = StreamSelector(k=5)
    selector.update(np.empty((0, 2)))
    selector.update([])
    with pytest.raises(InputError, match="0 usable rows"):
        selector.result()
    selector.update([[0, 0], [3, 4]])
    with pytest.warns(DiversityWarning, match="k is 5, but the stream has had 2"):
        assert selector.result().value == 5


@pytest.mark.parametrize("objective", ["remote-edge", "remote-tree"])
def test_fewer_distinct_points_than_k(objective):
    with pytest.warns(DiversityWarning, match="fewer than k distinct"):
        picked = fed(np.ones((5, 2)), 2, k=3, objective=objective).result()
    assert (len(set(picked.indices)), picked.value) == (3, 0)


def test_skipped_rows_are_judged_over_the_whole_stream():
    selector = fed(np.array([[np.nan], [0], [np.inf], [1], [7]]), 1, k=2)
    with pytest.warns(DiversityWarning, match="Skipped 2 of 5 rows.* row 0 "):
        assert sorted(selector.result().indices) == [1, 4]
    selector.update(np.full((4, 1), np.nan))
    with pytest.raises(InputError, match="6 of 9 rows"):
        selector.result()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.append_column("more", t["id"]), "it adds 'more'"),
        (lambda t: t.drop_columns("id"), "it lacks 'id'"),
        (lambda t: t.set_column(0, "id", pa.array(range(400))), "'id' is int64, not string"),
        (lambda t: t.set_column(1, "features", pa.array([[1.0]] * 400)), "row 400 .* has 1 value"),
        (lambda t: pa.concat_tables([t, t[:1].set_column(1, t.field(1), [[[np.nan] * 3]])]), "NaN"),
    ],
)
def test_a_refused_batch_changes_nothing(change, message):
    selector = StreamSelector(k=3, invalid="error")
    selector.update(day(0))
    before = selector.result()
    with pytest.raises(InputError, match=message):
        selector.update(change(day(1)))
    assert selector.result().rows.equals(before.rows)
    assert selector.result().report["rows_read"] == 400


def test_columns_may_come_in_another_order_or_be_all_null():
    selector = StreamSelector(k=2, features="x")
    selector.update({"x": [0], "note": [None]})
    selector.update({"note": ["b"], "x": [2.5]})
    rows = selector.result().rows.select(["x", "note"]).sort_by("x")
    assert rows.to_pydict() == {"x": [0, 2.5], "note": [None, "b"]}


def test_a_batch_with_an_id_counts_once_but_the_id_alone_drops_nothing():
    selector = StreamSelector(k=2)
    for number, batch_id in [(0, 0), (0, 0), (1, 1), (0, 0), (2, 0)]:
        selector.update(day(number), batch_id)
    assert selector.result().report["rows_read"] == 1200


def test_outgrowing_the_memory_is_an_error():
    selector = StreamSelector(k=40, objective="remote-clique", memory="8k")
    with pytest.raises(InputError, match=r"outgrown memory='8k'.*passes=2"):
        selector.update(np.random.default_rng(0).random((5000, 3)))


@pytest.mark.parametrize("option", [{"passes": 2}, {"follow": True}, {"group_by": "id"}])
def test_refuses_by_name(option):
    with pytest.raises(InputError, match=f"{next(iter(option))}="):
        StreamSelector(k=2, **option)


def test_a_pandas_column_cannot_pass_for_the_index():
    frame = pd.DataFrame({"x": [1.0, 2.0], "__index_level_0__": [7, 8]})
    with pytest.raises(InputError, match="as the index is; rename it"):
        StreamSelector(k=2, features="x").update(frame)
