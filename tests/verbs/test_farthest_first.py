import numpy as np
import pytest
from scipy import sparse

from diversity_spark import InputError, farthest_first
from tests.cases import plain_farthest_first

POINTS = np.random.default_rng(0).normal(size=(200, 5))


def test_picks_and_distances():
    indices, distances = farthest_first(POINTS, 12)
    assert indices.tolist() == plain_farthest_first(POINTS, 12)
    assert distances[0] == np.inf
    earlier = POINTS[indices[:-1]] - POINTS[indices[-1]]
    assert distances[-1] == pytest.approx(np.linalg.norm(earlier, axis=1).min())


def test_start_and_points_on_a_line():
    indices, distances = farthest_first([0, 1, 4, 10], 3, start=2)
    assert (indices.tolist(), distances.tolist()) == ([2, 3, 0], [np.inf, 6, 4])


def test_every_layout_gives_the_same_picks():
    sets = POINTS > 0.3
    expected = farthest_first(sets, 9, "jaccard")
    stored_zeros = sparse.csr_array(np.ones(sets.shape))
    stored_zeros.data[:] = sets.ravel()
    for data, packed in ((np.packbits(sets, axis=1), True), (stored_zeros, False)):
        assert np.array_equal(farthest_first(data, 9, "tanimoto", packed_bits=packed), expected)
    assert stored_zeros.nnz == sets.size
    assert np.array_equal(farthest_first(np.asfortranarray(POINTS), 9), farthest_first(POINTS, 9))


@pytest.mark.parametrize(
    ("points", "options", "told"),
    [
        (POINTS, {"k": 0}, "from 1 to the 200 points, not 0"),
        (POINTS, {"k": 201}, "from 1 to the 200 points, not 201"),
        (POINTS, {"k": 2.5}, "whole number"),
        (POINTS, {"start": 200}, "from 0 to 199, not 200"),
        (POINTS, {"metric": "canberra"}, "one of euclidean"),
        (POINTS, {"metric": "haversine"}, "not 5 values a row"),
        (POINTS, {"metric": "jaccard", "packed_bits": True}, "uint8"),
        ([[1, 2], [np.nan, 0]], {}, "Row 1 .* NaN"),
        (np.ma.masked_equal([[1, 2], [3, 9]], 9), {}, "Row 1 .* missing"),
        ([[1, 2], [0, 0]], {"metric": "cosine"}, "Row 1 .* zero vector"),
        ([[1, 2], [3]], {}, "differ in length"),
        ([["a"], ["b"]], {}, "real numbers"),
        (np.empty((0, 3)), {}, "the 0 points"),
    ],
)
def test_bad_input(points, options, told):
    with pytest.raises(InputError, match=told):
        farthest_first(points, **{"k": 2} | options)
