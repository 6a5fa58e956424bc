"""`away_from` and `min_distance`."""

import pickle
from contextlib import ExitStack

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

from diversity_spark import InputError, select
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.runtime.engines.broadcast import Broadcasts
from diversity_spark.runtime.engines.engine import Engine
from tests.algorithms import plain
from tests.verbs.select.conditions.brute import table_of

RNG = np.random.default_rng(0)
POINTS, OWNED = RNG.random((3000, 2)), RNG.random((400, 2))


def farthest_first_from(distances, gaps, k):
    picks, reached = [], []
    for _ in range(k):
        picks.append(int(np.argmax(gaps)))
        reached.append(gaps[picks[-1]])
        gaps = np.minimum(gaps, distances[picks[-1]])
    return picks, reached


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "haversine"])
def test_fast_is_farthest_first_from_the_owned_rows(metric):
    rows = plain.raw_rows(np.random.default_rng(1), 700, "wide", metric)
    distances = plain.matrix(rows, metric)
    picks, gaps = farthest_first_from(distances[100:, 100:], distances[100:, :100].min(axis=1), 30)
    picked = select(rows[100:], 30, metric=metric, away_from=rows[:100], effort="fast")
    assert picked.indices.tolist() == picks
    np.testing.assert_allclose(picked.rows["pick_distance"], gaps)
    assert picked.value == pytest.approx(gaps[-1])


def test_owned_rows_come_in_any_form(tmp_path):
    np.save(tmp_path / "owned.npy", OWNED)
    forms = [sparse.csr_array(OWNED), table_of(OWNED), tmp_path / "owned.npy", OWNED.tolist()]
    expected = select(table_of(POINTS), 8, away_from=OWNED, effort="fast").indices.tolist()
    for owned in forms:
        assert (
            select(table_of(POINTS), 8, away_from=owned, effort="fast").indices.tolist() == expected
        )


def test_owned_rows_beyond_the_memory_all_count(scanning):
    owned = np.random.default_rng(2).random((6000, 2))
    picked = select(POINTS, 5, away_from=owned, memory="32k", partitions=5, partitioning="random")
    best = np.sort(cdist(POINTS, owned).min(axis=1))[-5]
    assert picked.value == pytest.approx(cdist(POINTS[picked.indices], owned).min())
    assert picked.value == pytest.approx(best) == picked.upper_bound


def test_broadcasts_keep_large_values_out_of_tasks_and_clear_up():
    with ExitStack() as stack:
        load = Broadcasts(Engine(None, stack), 1000).put(POINTS, POINTS.nbytes)
        assert len(pickle.dumps(load)) < 1000
        np.testing.assert_array_equal(load(), POINTS)
    with pytest.raises(FileNotFoundError):
        load()


def test_owned_rows_that_do_not_fit_the_input():
    with pytest.raises(InputError, match="away_from: Its points have 3 values, and the input's"):
        select(POINTS, 3, away_from=np.ones((2, 3)))
    with pytest.raises(InputError, match="away_from: There is no column 'y'"):
        select({"x": [1, 2], "y": [3, 4]}, 1, features="x,y", away_from={"x": [1], "z": [2]})
    spoilt = np.vstack([OWNED, [np.nan, 0]])
    with pytest.warns(DiversityWarning, match="Skipped 1 of 401 away_from rows.*row 401"):
        select(POINTS, 3, away_from=spoilt, effort="fast")
    with pytest.raises(InputError, match="away_from: row 401 has a missing value"):
        select(POINTS, 3, away_from=spoilt, invalid="error")


def assert_net(points, picked, distance, owned=None):
    picks = points[picked.indices]
    assert pdist(picks).min() >= distance
    if owned is not None:
        assert cdist(picks, owned).min() >= distance
        picks = np.vstack([picks, owned])
    assert cdist(points, picks).min(axis=1).max() < distance
    assert picked.report["k"] == len(picked.indices)
    assert distance <= picked.value <= picked.upper_bound


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"partitions": 7, "effort": "best"},
        {"partitions": 7, "partitioning": "random"},
        {"partitions": 5, "partitioning": "adversarial", "algorithm": "three-round"},
        {"partitions": 9, "memory": "16k"},
        {"partitions": 3, "coreset_size": 20, "algorithm": "recursive"},
        {"k": 100_000},
    ],
)
def test_the_minimum_distance_holds_both_ways(options):
    assert_net(POINTS, select(POINTS, min_distance=0.06, **options), 0.06)


@pytest.mark.parametrize(
    ("metric", "distance"), [("euclidean", 2.2), ("cosine", 0.9), ("jaccard", 0.21)]
)
@pytest.mark.parametrize("owned", [0, 20])
def test_an_input_that_fits_gets_the_net_of_plain_farthest_first(metric, distance, owned, caplog):
    rows = np.random.default_rng(3).normal(size=(5000, 8))
    rows = np.hstack([rows > 0, rows > 0.5, rows < 9]) if metric == "jaccard" else rows
    given, rows = rows[:owned], rows[owned:]
    caplog.set_level("DEBUG", "diversity_spark.common.progress")
    picked = select(rows, metric=metric, min_distance=distance, away_from=given if owned else None)

    def distances(centers):
        found = cdist(rows, centers, metric).min(axis=1, initial=np.inf)
        return np.arccos(1 - found) if metric == "cosine" and len(centers) else found

    gaps, reached = distances(given), picked.rows["pick_distance"].fill_null(np.inf).to_numpy()
    for pick, gap in zip(picked.indices, reached, strict=True):
        assert gaps[pick] == pytest.approx(gaps.max()) == gap
        gaps = np.minimum(gaps, distances(rows[pick : pick + 1]))
    assert gaps.max() < distance <= picked.value == reached[-1]
    covered = [r.progress[1] for r in caplog.records if r.progress[0].startswith("Picking")]
    assert covered == sorted(covered)
    assert len(set(covered)) >= 3


def test_picks_of_several_rounds_are_in_farthest_first_order():
    picked = select(POINTS, min_distance=0.02, partitions=7, partitioning="random")
    assert picked.report["scans"] > 0
    distances = cdist(POINTS[picked.indices], POINTS[picked.indices])
    order, gaps = farthest_first_from(distances, np.full(len(distances), np.inf), len(distances))
    assert order == list(range(len(distances)))
    np.testing.assert_allclose(picked.rows["pick_distance"][1:], gaps[1:])


def test_a_row_at_exactly_the_distance_is_picked():
    grid = np.indices((12, 12)).reshape(2, -1).T.astype(float)
    assert len(select(grid, min_distance=1, partitions=3).indices) == 144
    assert_net(grid, select(grid, min_distance=5, partitions=3), 5)


def test_the_minimum_distance_with_included_and_owned_rows():
    owned, given = OWNED[:30], {"min_distance": 0.05, "partitions": 4}
    far = np.flatnonzero(cdist(POINTS, owned).min(axis=1) > 0.05)[[5, 0]]
    picked = select(POINTS, away_from=owned, include=POINTS[far], **given)
    assert_net(POINTS, picked, 0.05, owned)
    assert picked.indices[:2].tolist() == far.tolist()
    nearest = min(pdist(POINTS[picked.indices]).min(), cdist(POINTS[picked.indices], owned).min())
    assert picked.value == pytest.approx(nearest)


def test_a_cap_is_searched_only_where_it_holds_picks_back():
    net = select(POINTS, min_distance=0.2)
    count = len(net.indices)
    assert_net(POINTS, select(POINTS, count, min_distance=0.2), 0.2)
    fast, normal = (select(POINTS, 8, min_distance=0.2, effort=e) for e in ("fast", "normal"))
    assert len(normal.indices) == 8
    assert 0.2 <= fast.value < normal.value <= fast.upper_bound


def test_the_bound_is_for_as_many_rows_as_were_picked():
    for seed in range(20):
        points = np.random.default_rng(seed).random((13, 2))
        picked = select(points, min_distance=0.2 + seed / 20, partitions=1 + seed % 3)
        best = plain.optimum("remote-edge", cdist(points, points), len(picked.indices))
        assert picked.upper_bound >= best * (1 - 1e-12)
        assert picked.upper_bound <= 3.001 * picked.value


def test_the_bound_is_never_beyond_the_metrics_reach():
    sets = np.random.default_rng(0).random((300, 12)) < 0.5
    picked = select(sets[20:], metric="jaccard", away_from=sets[:20], min_distance=0.5)
    assert picked.value <= picked.upper_bound <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"include": [4, 5]}, "include row 2 is 1 from an earlier one, which is below"),
        ({"away_from": np.arange(0, 101, 2)}, "Every row is nearer than min_distance=2"),
        ({"memory": "1k"}, "takes more than 32 picks. Raise the distance"),
    ],
)
def test_a_minimum_distance_that_cannot_be_kept(options, message):
    with pytest.raises(InputError, match=message):
        select(np.arange(101), min_distance=2, **options)
