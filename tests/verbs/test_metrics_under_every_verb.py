"""`hamming` and `weighted-jaccard` from each kind of input through each verb."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from diversity_spark import (
    InputError,
    StreamSelector,
    assign,
    evaluate,
    farthest_first,
    select,
    thin,
)
from tests.algorithms import plain

BITS = np.random.default_rng(0).random((300, 24)) < 0.4
COUNTS = np.random.default_rng(0).poisson(0.8, (300, 12)).astype(float)
PACKED = np.packbits(BITS, axis=1)

CASES = {
    "booleans": (BITS, {"metric": "hamming"}, 6),
    "bytes": (PACKED, {"metric": "hamming", "packed_bits": True}, 6),
    "binary": (pa.table({"hash": [row.tobytes() for row in PACKED]}), {"metric": "hamming"}, 6),
    "counts": (COUNTS, {"metric": "weighted-jaccard"}, 0.5),
    "sparse counts": (sparse.csr_array(COUNTS), {"metric": "weighted-jaccard"}, 0.5),
}


@pytest.fixture(params=CASES.values(), ids=CASES)
def case(request):
    data, options, radius = request.param
    rows = BITS.astype(float) if options["metric"] == "hamming" else COUNTS
    return data, options, radius, plain.matrix(rows, options["metric"])


def test_select_stream_and_evaluate(case, tmp_path):
    data, options, _, distances = case
    stream = StreamSelector(2, state=tmp_path / "state", **options)
    stream.update(data)
    for picked in (select(data, 2, **options), StreamSelector.load(tmp_path / "state").result()):
        assert picked.value == pytest.approx(plain.value("remote-edge", distances, picked.indices))
        assert picked.upper_bound >= distances.max()
        assert evaluate(picked.rows, **options)["remote-edge"] == picked.value


def test_representative_picks_with_counts_and_without_outliers(case):
    data, options, _, distances = case
    picked = select(data, 4, objective="representative", counts=True, **options)
    to_picks = distances[:, picked.indices]
    assert picked.value == pytest.approx(to_picks.min(axis=1).mean())
    assert picked.rows["pick_count"].to_pylist() == np.bincount(to_picks.argmin(axis=1)).tolist()
    assert select(data, 4, outliers=9, effort="fast", **options).report["rows_outlying"] == 9


def test_thin(case):
    data, options, radius, distances = case
    kept = thin(data, min_distance=radius, **options).indices
    assert plain.value("remote-edge", distances, kept) >= radius
    assert distances[:, kept].min(axis=1).max() < radius
    assert len(thin(data, keep=20, **options).indices) == 20


def test_assign(case):
    data, options, _, distances = case
    assigned = assign(data, data[:7], **options)
    assert assigned["nearest_pick"].to_pylist() == (distances[:, :7].argmin(axis=1) + 1).tolist()
    assert assigned["nearest_distance"].to_numpy() == pytest.approx(distances[:, :7].min(axis=1))


def test_a_similarity_is_for_counts_and_not_for_bits():
    by_similarity = thin(COUNTS, metric="weighted-jaccard", max_similarity=0.75).indices
    assert np.array_equal(
        by_similarity, thin(COUNTS, metric="weighted-jaccard", min_distance=0.25).indices
    )
    with pytest.raises(InputError, match="hamming"):
        thin(BITS, metric="hamming", max_similarity=0.75)


def test_values_that_are_no_bits_or_no_counts_are_refused():
    with pytest.raises(InputError, match=r"other than 0 or 1 .*packed_bits=True"):
        select(PACKED, 2, metric="hamming")
    with pytest.raises(InputError, match="below 0"):
        farthest_first(-COUNTS, 2, "weighted-jaccard")


def test_l1_and_l2_are_other_names():
    assert evaluate([[0, 0], [3, 4]], metric="l1")["remote-edge"] == 7
    assert evaluate([[0, 0], [3, 4]], metric="L2")["remote-edge"] == 5
