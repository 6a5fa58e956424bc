"""Small inputs that trip other pickers, on both engines."""

import math
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse

from diversity_spark import InputError, evaluate, select


def column(*values):
    return np.array(values, float)[:, None]


@pytest.mark.parametrize(("points", "k"), [(column(0, 0, 1, 1), 4), (np.ones((5, 2)), 3)])
def test_too_few_distinct_points_still_give_k_rows(pick, points, k):
    with pytest.warns(UserWarning, match="fewer than k distinct points"):
        picked = pick(points, k)
    assert len(set(picked.indices)) == k
    assert picked.value == picked.upper_bound == 0


def test_tiny_distances_are_not_zero(pick):
    picked = pick(column(1, 2, 1e-13, 2e-13), 4)
    assert sorted(picked.indices) == [0, 1, 2, 3]
    assert picked.value == pytest.approx(1e-13, rel=1e-9, abs=0)


def test_ties_give_the_same_rows_every_time(pick):
    rows = pick(np.eye(10), 8).indices.tolist()
    assert len(set(rows)) == 8
    assert rows == select(np.eye(10), 8).indices.tolist()


def test_impossible_counts_are_refused_with_the_numbers(pick, tmp_path):
    with pytest.raises(InputError, match="at least 1, not 0"):
        pick(np.eye(3), 0)
    with pytest.raises(InputError, match="k is 5, but the input has 3 rows"):
        pick(np.eye(3), 5)
    for text in ("", "x,y\n"):
        (tmp_path / "empty.csv").write_text(text)
        with pytest.raises(InputError, match="0 rows"):
            pick(tmp_path / "empty.csv", 2, features="x,y")


def test_one_pick_has_value_zero(pick):
    picked = pick(np.eye(3), 1)
    assert (len(picked.rows), picked.value) == (1, 0)
    assert picked.rows["pick_distance"].to_pylist() == [None]


@pytest.mark.parametrize("partitioning", ["as-is", "random", "adversarial"])
def test_more_partitions_than_rows(pick, partitioning):
    assert pick(column(0, 7), 2, partitions=8, partitioning=partitioning).value == 7


def test_close_float32_rows_keep_their_distance(pick):
    points = np.array([[1.0] * 1000, [1.001] * 1000], np.float32)
    assert pick(points, 2).value == pytest.approx(0.0316, abs=1e-4)


def test_survey_coordinates_give_the_picks_that_they_give_at_the_origin(pick):
    points = np.random.default_rng(0).integers(0, 500, (300, 2)) / 128
    far = pick(points + 5_400_000, 10)
    assert far.indices.tolist() == select(points, 10).indices.tolist()


def test_unusable_rows_are_skipped_and_reported(pick):
    vectors = [[0.0], None, [1.0], [math.nan], [2.0], [math.inf], [3.0]]
    table = pa.table({"v": vectors})
    with pytest.warns(UserWarning, match="Skipped 3 of 7 rows") as caught:
        picked = pick(table, 4, partitions=2)
    # PySpark 3.5 leaves its sockets to the garbage collector.
    assert len([w for w in caught if w.category is not ResourceWarning]) == 1
    assert sorted(picked.indices) == [0, 2, 4, 6]
    assert (picked.report["rows_read"], picked.report["rows_skipped"]) == (7, 3)
    with pytest.raises(InputError, match=r"^[^\n]*row \d[^\n]*invalid='skip'\.$"):
        pick(table, 2, invalid="error")


def test_an_input_of_mostly_unusable_rows_is_refused():
    with pytest.raises(InputError, match="3 of 5 rows have no usable point"):
        select(column(0, 1, math.nan, math.nan, math.nan), 2)


def test_a_zero_vector_has_no_cosine(pick):
    with pytest.warns(UserWarning, match="zero vector"):
        picked = pick(np.array([[1.0, 0], [0, 0], [0, 2]]), 2, metric="cosine")
    assert picked.value == pytest.approx(math.pi / 2)


def test_empty_sets_are_equal_and_far_from_all_others(pick):
    sets = pa.table({"words": [[], [], ["a"]]})
    assert evaluate(sets[:2], metric="jaccard")["remote-edge"] == 0
    assert pick(sets, 2, metric="jaccard").value == 1


def test_an_error_inside_a_task_is_one_clear_line(pick):
    vectors = [[0.5] * 384] * 400 + [[0.5] * 383]
    with pytest.raises(InputError, match=r"^[^\n]*row 40[01][^\n]*383[^\n]*384[^\n]*$"):
        pick(pa.table({"v": vectors}), 2)


def test_sparse_rows_take_memory_by_their_values(pick):
    random = np.random.default_rng(0)
    where = (np.repeat(np.arange(1000), 10), random.integers(0, 2**31 - 1, 10_000))
    matrix = scipy.sparse.csr_array((random.random(10_000), where), shape=(1000, 2**31 - 1))
    select(matrix, 5, effort="fast")  # Compiling takes memory too.
    tracemalloc.start()
    picked = pick(matrix, 5, effort="fast")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(set(picked.indices)) == 5
    assert peak < 32 * 2**20


def test_the_date_line_is_no_wall(pick):
    places = pa.table({"lat": [0.0, 0.0], "lon": [179.9, -179.9]})
    assert pick(places, 2, metric="haversine").value == pytest.approx(22.2, abs=0.05)


def test_text_comes_back_as_written(pick, tmp_path):
    lines = ["country,zip,id,a.b,my col", "NA,01234,1234567890123456789,0,0", "FR,7,2,3,4"]
    (tmp_path / "in.csv").write_text("\n".join(lines))
    picked = pick(tmp_path / "in.csv", 2, features=["a.b", "my col"])
    first = picked.rows.sort_by("a.b").to_pylist()[0]
    assert (first["country"], first["zip"], first["id"]) == ("NA", "01234", "1234567890123456789")
    assert picked.value == 5


def test_an_input_column_named_pick_rank_is_kept(pick):
    table = pa.table({"x": [0.0, 1.0], "pick_rank": ["a", "b"], "input_pick_rank": [7, 8]})
    with pytest.warns(UserWarning, match="'pick_rank' comes back as 'input_input_pick_rank'"):
        rows = pick(table, 2, features="x").rows.sort_by("x")
    assert rows["input_input_pick_rank"].to_pylist() == ["a", "b"]
    assert rows["input_pick_rank"].to_pylist() == [7, 8]
    assert sorted(rows["pick_rank"].to_pylist()) == [1, 2]
