"""`scale` against scipy and numpy, and the warnings about a distance that does not suit."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist, pdist
from scipy.stats import zscore

from diversity_spark import InputError, StreamSelector, assign, evaluate, select, thin
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.io.features.moments import Moments
from diversity_spark.io.features.scaling import Scaling

pytestmark = pytest.mark.filterwarnings("error::diversity_spark.common.errors.DiversityWarning")

RNG = np.random.default_rng
MIXED = RNG(0).normal(size=(400, 3)) @ [[1, 50, 0], [0, 20, 0.01], [3, 0, 0.02]] + [40, 5e4, 0]
NAMES = ["age", "salary", "share"]
PEOPLE = pd.DataFrame({"age": RNG(1).uniform(20, 70, 300), "salary": RNG(2).normal(5e4, 9e3, 300)})


def distances(method, a, b, fitted_on=MIXED):
    if method == "whiten":
        return cdist(a, b, "mahalanobis", VI=np.linalg.inv(np.cov(fitted_on.T)))
    divisor = fitted_on.std(axis=0) if method == "standard" else np.ptp(fitted_on, axis=0)
    return cdist(a / divisor, b / divisor)


def least(table):
    return table[np.triu_indices(len(table), 1)].min()


methods = pytest.mark.parametrize("method", ["standard", "range", "whiten"])


@methods
def test_select_measures_scaled_points_and_gives_the_rows_as_they_were(method):
    frame = pd.DataFrame(MIXED, columns=NAMES)
    picked = select(frame, 6, features=NAMES, scale=method, partitions=3, effort="fast")
    rows = MIXED[picked.indices]
    assert picked.value == pytest.approx(least(distances(method, rows, rows)), rel=1e-9)
    assert np.array_equal(picked.rows[NAMES], rows)
    fitted = picked.report["scale"]
    points = (rows - fitted["center"]) / fitted["divisor"] @ fitted.get("matrix", np.eye(3))
    assert pdist(points).min() == pytest.approx(picked.value)
    assert (fitted["method"], fitted["rows"], fitted["constant"]) == (method, 400, [])
    everything = evaluate(MIXED[:9], scale=method)["remote-edge"]
    assert everything == pytest.approx(least(distances(method, MIXED[:9], MIXED[:9], MIXED[:9])))


@methods
def test_other_tables_get_the_scale_of_the_input(method):
    others = MIXED[:5] * 1.001
    gaps = distances(method, MIXED, others)
    assigned = assign(MIXED, others, scale=method)
    assert assigned["nearest_pick"].to_pylist() == (gaps.argmin(axis=1) + 1).tolist()
    assert assigned["nearest_distance"].to_numpy() == pytest.approx(gaps.min(axis=1))
    for owned in (others, sparse.csr_array(others)):
        picked = select(MIXED, 1, scale=method, away_from=owned, effort="fast")
        assert picked.value == pytest.approx(gaps.min(axis=1).max())
    picked = select(MIXED, 4, scale=method, include=MIXED[[77, 3]], effort="fast")
    assert picked.indices[:2].tolist() == [77, 3]


@methods
def test_thin_keeps_scaled_rows_apart(method):
    radius = 0.1 if method == "range" else 0.5
    thinned = thin(MIXED, min_distance=radius, scale=method, away_from=MIXED[:5])
    kept = MIXED[thinned.indices]
    assert least(distances(method, kept, kept)) >= radius
    assert distances(method, kept, MIXED[:5]).min() >= radius
    assert distances(method, MIXED, np.vstack([kept, MIXED[:5]])).min(axis=1).max() < radius
    assert thinned.report["scale"]["method"] == method


def test_a_dataframe_is_fitted_by_its_tasks(spark):
    frame = spark.createDataFrame(pd.DataFrame(MIXED, columns=NAMES)).repartition(3)
    picked = select(frame, 5, features=NAMES, scale="whiten")
    rows = picked.rows.toPandas()[NAMES].to_numpy()
    assert picked.value == pytest.approx(least(distances("whiten", rows, rows)), rel=1e-9)
    assert (
        select(MIXED, 5, scale="whiten", engine="spark", partitions=3).report["scale"]
        == (select(MIXED, 5, scale="whiten", engine="local", partitions=3).report["scale"])
    )
    with pytest.warns(DiversityWarning, match="'salary' makes up"):
        select(spark.createDataFrame(PEOPLE), 3, features="*", effort="fast")


@pytest.mark.parametrize(("shift", "unit"), [(1e15, 1), (0, 1e-200), (0, 1e145)])
def test_moments_merge_without_loss_at_any_size(shift, unit):
    small = RNG(0).integers(0, 50, (1000, 3)).astype(float)
    small = small[np.argsort(small[:, 0])]
    parts = np.split(small * unit + shift, [1, 8, 500])
    merged = Moments.merged([Moments.of(part, pairs=True) for part in parts])
    assert merged.deviations() / unit == pytest.approx(small.std(axis=0), rel=1e-12)
    points = Scaling.fitted("whiten", merged).apply(np.vstack(parts)[::25])
    inverse = np.linalg.inv(np.cov(small.T))
    assert pdist(points) == pytest.approx(pdist(small[::25], "mahalanobis", VI=inverse), rel=1e-9)


@pytest.mark.parametrize("values", [MIXED, MIXED.astype(np.float32), MIXED + 1e9])
def test_constant_and_collinear_columns_add_nothing_to_whitening(values):
    wider = np.column_stack([values, np.full(400, 0.1, values.dtype), values[:, 0] + values[:, 1]])
    picked = select(wider, 6, scale="whiten", effort="fast")
    rows = values[picked.indices].astype(float)
    expected = least(distances("whiten", rows, rows, values.astype(float)))
    assert picked.value == pytest.approx(expected, rel=1e-3)
    assert (picked.report["scale"]["rank"], picked.report["scale"]["constant"]) == (3, [3])


@methods
def test_one_row_and_equal_rows_have_no_spread(method):
    assert select(MIXED[:1], 1, scale=method).value == 0
    assert evaluate(np.full((4, 2), 0.1), scale=method)["remote-clique"] == 0


def test_equal_rows_get_equal_points_wherever_they_stand():
    values = RNG(0).normal(size=(101, 37))
    scaling = Scaling.fitted("whiten", Moments.of(values, pairs=True))
    alone = [scaling.apply(row[None])[0] for row in values]
    assert np.array_equal(scaling.apply(values), alone)


def test_a_zero_row_has_a_direction_once_centered():
    values = np.vstack([np.zeros(3), MIXED[:7]])
    angles = np.arccos(1 - pdist(zscore(values), "cosine"))
    found = evaluate(values, metric="cosine", scale="standard")
    assert found["remote-clique"] == pytest.approx(angles.sum())


def test_unusable_rows_are_left_out_of_the_fit_and_named_as_before():
    frame = pd.DataFrame(np.vstack([MIXED, [1, np.nan, 1e9]]), columns=NAMES)
    with pytest.warns(DiversityWarning, match="NaN in column 'salary'") as told:
        fitted = select(frame, 3, features="*", scale="whiten", effort="fast").report["scale"]
    assert len(told) == 1
    assert fitted["center"] == pytest.approx(MIXED.mean(axis=0))
    with pytest.raises(InputError, match="2 of 2 rows have no usable point"):
        select(np.full((2, 2), np.nan), 1, scale="range")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (MIXED, {"metric": "jaccard"}, "is for euclidean, cosine and manhattan, not jaccard"),
        (sparse.csr_array(MIXED), {}, "is for dense columns"),
        (np.ones((2, 400)), {"memory": "1m"}, "scale='whiten' needs memory='5038k'"),
    ],
)
def test_what_cannot_be_scaled_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        select(data, 2, scale="whiten", **options)


def test_a_stream_refuses_it_by_name():
    with pytest.raises(InputError, match="stream cannot honour scale="):
        StreamSelector(3, scale="standard")
    stream = StreamSelector(3, features="*")
    stream.update(PEOPLE)
    assert len(stream.result().rows) == 3


@pytest.mark.parametrize(
    "run",
    [
        lambda data, **options: select(data, 3, effort="fast", **options),
        lambda data, **options: thin(data, keep=5, **options),
        lambda data, **options: assign(data, data[:3], **options),
        lambda data, **options: evaluate(data[:8], **options),
    ],
    ids=["select", "thin", "assign", "evaluate"],
)
def test_every_verb_warns_once_of_a_distance_that_does_not_suit(run):
    with pytest.warns(DiversityWarning, match="'salary' makes up .* scale='standard'") as told:
        run(PEOPLE, features=["age", "salary"])
    assert len(told) == 1
    run(PEOPLE, features=["age", "salary"], scale="standard")
    with pytest.warns(DiversityWarning, match="metric='weighted-jaccard'"):
        run(RNG(0).poisson(1, (30, 9)), metric="tanimoto")


def test_no_warning_where_the_distance_suits():
    flat = RNG(0).random((3000, 3))
    scan = pd.DataFrame(flat * [5000, 20, 1], columns=["X", "Y", "Z"])
    # Sorted, so that `first` hardly varies within any one batch.
    ordered = pa.table({"first": np.sort(flat[:, 0]), "second": flat[:, 1]})
    ordered = pa.Table.from_batches(ordered.to_batches(100))
    for data in (scan, ordered, PEOPLE.assign(age=30.0)):
        select(data, 3, features="*", effort="fast")
    select(PEOPLE.to_numpy(), 3, effort="fast")
    evaluate(255 * (flat[:5] < 0.5), metric="jaccard")


def test_counts_are_one_set_but_two_histograms():
    counts = [[1, 2, 1, 0], [1, 12, 1, 0]]
    with warnings.catch_warnings(action="ignore"):
        assert evaluate(counts, metric="tanimoto")["remote-edge"] == 0
    assert evaluate(counts, metric="weighted-jaccard")["remote-edge"] == 10 / 14
