"""The volume bound and the diameter bound, called directly so that no other bound hides them."""

import csv
import math
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from diversity_spark import select
from diversity_spark.algorithms.bounds.boxes import Boxes, BoxIndex, merge_by_cell
from diversity_spark.algorithms.bounds.clique_cover import clique_counts
from diversity_spark.algorithms.bounds.cover import Cover, closest_pair_bounds_from_counts
from diversity_spark.algorithms.bounds.volume import measure_volume
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search import budget
from diversity_spark.algorithms.search.budget import Budget, scaled_work
from diversity_spark.compute.block import Block
from diversity_spark.compute.metrics import METRICS
from diversity_spark.verbs.select.refine import loop
from diversity_spark.verbs.select.refine.spacing_bounds import CellScan, CliqueCoverScan
from tests.algorithms import plain

EDGE = OBJECTIVES["remote-edge"]
GOLDEN = (1 + math.sqrt(5)) / 2


def flat_rows(rng, n):
    width = int(rng.integers(1, 5))
    rows = rng.random((n, width))
    shape = rng.integers(6)
    if shape == 0:  # A line that follows no axis.
        rows = rows[:, :1] * rng.normal(size=width)
    elif shape == 1:  # Far clumps.
        rows += rng.normal(size=(3, width))[rng.integers(3, size=n)] * 10.0 ** rng.integers(1, 7)
    elif shape == 2:  # A lattice, with copies.
        rows = np.floor(3 * rows)
    elif shape == 3:  # A constant column.
        rows[:, 0] = 7
    return rows * 10.0 ** rng.integers(-6, 7) + rng.choice([0, 0, 5.4e6])


def places(rng, n):
    rows = rng.uniform(-1, 1, (n, 2)) * [90, 180]
    shape, size = rng.integers(5), 10.0 ** rng.integers(-4, 1)
    if shape == 0:  # Around both poles, and on one.
        rows[:, 0] = np.sign(rows[:, 0]) * (90 - size * np.abs(rows[:, 0]) / 9 * np.arange(n) / n)
    elif shape == 1:  # Across the date line.
        rows = rows * size / 9 + [rng.uniform(-70, 70), 180]
    elif shape == 2:
        rows = np.round(rows / 45) * 45
    return rows


def some_boxes(rng, points, scale):
    """In one of the forms that a run has: the rows, their cells, or a cover."""
    form = rng.integers(3)
    if form == 0:
        return Boxes.of(Cover.of_all(points))
    if form == 1:
        side = float(points.metric.chord_range(scale)[1]) * rng.uniform(0.1, 1)
        lows, highs, _, _ = merge_by_cell(points.values, points.values, side, len(points))
        return Boxes(points.metric, lows, highs, np.zeros(len(lows)))
    return Boxes.of(Cover.of_all(points).around(points.take(slice(2, None))))


def widest_apart(distances):
    """For j from 2 up, the best remote-edge value of j rows, over all subsets."""
    least = np.array([np.inf])
    for row in range(len(distances)):
        to_row = np.array([np.inf])
        for other in range(row):
            to_row = np.append(to_row, np.minimum(to_row, distances[row, other]))
        least = np.append(least, np.minimum(least, to_row))
    best = np.zeros(len(distances) + 1)
    np.maximum.at(best, np.bitwise_count(np.arange(len(least))), least)
    return best[2:]


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "haversine"])
def test_no_rows_beat_the_volume_bound(metric):
    rng, in_force = np.random.default_rng(len(metric)), 0
    for _ in range(400):
        n, k = 11, int(rng.integers(2, 12))
        rows = places(rng, n) if metric == "haversine" else flat_rows(rng, n)
        distances = plain.matrix(rows, metric)
        best = widest_apart(distances)
        if not best[k - 2]:
            continue
        boxes = some_boxes(rng, plain.as_points(rows, metric), best[k - 2])
        if room := measure_volume(boxes, k, rng.uniform(2, 8) * best[k - 2], 1.5, 1e6):
            apart = room.closest_pair_bounds(n)
            assert (apart >= best).all()
            in_force += int((apart < 2 * best).sum())
            # With the true spacings, the tree's bound has only its own argument to rest on.
            tree = plain.optimum("remote-tree", distances, k)
            assert room.tree_bound(best[: k - 1]) >= tree * (1 - 1e-9)
    assert in_force > 400


def lattice(basis, side):
    return np.array(list(product(range(side), repeat=len(basis)))) @ np.array(basis, float)


def as_places(vectors):
    x, y, z = np.array(vectors, float).T
    return np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))


ICOSAHEDRON = [
    np.roll([0, a, b * GOLDEN], turn) for a in (-1, 1) for b in (-1, 1) for turn in range(3)
]
HEXAGONAL = lattice([[1, 0], [0.5, math.sqrt(0.75)]], 30)


@pytest.mark.parametrize(
    ("rows", "metric", "most"),
    [
        (HEXAGONAL, "euclidean", 1.03),
        (lattice([[1, 1, 0], [1, 0, 1], [0, 1, 1]], 9), "euclidean", 1.35),
        (lattice([[1, 1], [1, -1]], 20), "manhattan", 1.05),
        (lattice([[1]], 200), "euclidean", 1.02),
        (np.column_stack([HEXAGONAL, np.full(900, 3.0)]), "euclidean", 1.03),
        (as_places(ICOSAHEDRON), "haversine", 1.06),
        (as_places([*np.eye(3), *-np.eye(3)]), "haversine", 1.12),
        (as_places([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]), "haversine", 1.15),
        (HEXAGONAL / 100 + [0, 179.8], "haversine", 1.03),
    ],
)
def test_the_densest_packings_are_just_within_the_volume_bound(rows, metric, most):
    """All rows are picked, so a density that is claimed too low would show here first."""
    k, distances = len(rows), plain.matrix(rows, metric)
    closest, tree = np.sort(distances)[:, 1].min(), minimum_spanning_tree(distances).sum()
    boxes = Boxes.of(Cover.of_all(plain.as_points(rows, metric)))
    room = measure_volume(boxes, k, 2 * closest, 1.0, 6e7)
    apart = room.closest_pair_bounds(k)
    assert closest <= apart[-1] <= most * closest
    assert tree <= room.tree_bound(np.full(k - 1, closest * 1.5))


def test_optimal_packings_in_a_square_are_within_the_volume_bound():
    root2, root3, root6 = np.sqrt([2, 3, 6])
    proven = {2: root2, 3: root6 - root2, 4: 1, 5: root2 / 2, 6: math.sqrt(13) / 6}
    proven |= {7: 4 - 2 * root3, 8: (root6 - root2) / 2, 9: 1 / 2, 14: 2 * (4 - root3) / 13}
    proven |= {16: 1 / 3, 18: math.sqrt(13) / 12, 20: (6 - root2) / 16, 25: 1 / 4, 36: 1 / 5}
    square = Boxes(METRICS["euclidean"], np.zeros((1, 2)), np.ones((1, 2)), np.zeros(1))
    for k, widest in proven.items():
        bound = measure_volume(square, k, 4 * widest, 1.0, 5e6).closest_pair_bounds(k)[-1]
        assert widest <= bound <= (1.25 if k > 8 else math.inf) * widest


def test_published_optima_are_within_both_bounds(outside_data):
    with (outside_data / "optima.csv").open() as file:
        listed = [row for row in csv.DictReader(file) if row["objective"] == "remote-edge"]
    for row in listed:
        table = pd.read_csv(outside_data / "instances" / row["file"])
        points, k = plain.as_points(table.to_numpy(float)[:, 1:]), int(row["k"])
        optimum = float(row["optimum"]) - 10.0 ** -len(row["optimum"].partition(".")[2])
        if points.values.shape[1] <= 4:
            room = measure_volume(Boxes.of(Cover.of_all(points)), k, 4 * optimum, 1.0, 4e6)
            assert optimum <= room.closest_pair_bounds(k)[-1] < math.inf, row
        if len(points) <= 2048:
            assert clique_counts(points, np.array([optimum]), 2048)[0] >= k, row


@pytest.mark.parametrize("norm", [1, 2])
def test_the_index_finds_the_nearest_box(norm):
    rng = np.random.default_rng(norm)
    for n, width in product([1, 8, 9, 700], [1, 2, 3, 4]):
        lows, probes = rng.normal(size=(n, width)), 2 * rng.normal(size=(50, width))
        highs, margins = lows + rng.random((n, width)) / 5, rng.random(n) / 5
        metric = METRICS["euclidean" if norm == 2 else "manhattan"]
        offsets = probes[:, None] - np.clip(probes[:, None], lows, highs)
        expected = (np.linalg.norm(offsets, norm, axis=2) - margins).min(axis=1)
        gaps, _ = BoxIndex(Boxes(metric, lows, highs, margins)).gaps(probes)
        assert gaps == pytest.approx(expected, abs=1e-12)


def test_cells_hold_every_row_and_merge_in_any_grouping():
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(size=(3000, 3)), [[1e140, -1e140, 0]]])
    block = Block(plain.as_points(rows), np.arange(len(rows)))
    scan = CellScan(Problem.plain(EDGE, 10), 0.0, 1e-3, 200)
    whole = scan.over_block(block)
    parts = [scan.over_block(block.take(cut)) for cut in np.split(block.ids, [0, 5, 100, 2000])]
    merged = scan.merge([scan.merge(parts[:3]), scan.merge(parts[3:])])
    assert 25 < len(whole.rows) <= 200
    assert ((rows[:, None] >= whole.lows) & (rows[:, None] <= whole.highs)).all(2).any(1).all()
    assert merged.rows.ids.tolist() == whole.rows.ids.tolist()
    assert (merged.lows.tolist(), merged.highs.tolist()) == (
        whole.lows.tolist(),
        whole.highs.tolist(),
    )


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "haversine", "cosine", "jaccard"])
def test_no_rows_beat_the_diameter_bound(metric):
    rng, tight = np.random.default_rng(len(metric)), 0
    for _ in range(300):
        rows = plain.raw_rows(rng, 11, rng.choice(plain.SHAPES), metric)
        distances = plain.matrix(rows, metric)
        best, diameters = widest_apart(distances), np.unique(distances) * (1 + 1e-12) + 1e-14
        counts = clique_counts(plain.as_points(rows, metric), diameters, rng.choice([1, 4, 11]))
        apart = closest_pair_bounds_from_counts(diameters, counts, 11)
        assert (apart >= best).all()
        tight += int((apart < 1.01 * best).sum())
    assert tight > 600


def test_the_nearest_neighbour_tour_bounds_every_tour():
    rng = np.random.default_rng(0)
    for _ in range(200):
        k, distances = int(rng.integers(2, 7)), plain.matrix(flat_rows(rng, 7))
        bound = OBJECTIVES["remote-cycle"].spacing_bound(widest_apart(distances)[: k - 1], None)
        assert plain.optimum("remote-cycle", distances, k) <= bound * (1 + 1e-12)


@pytest.fixture
def scanning(monkeypatch):
    """No input counts as small, and searches are short."""
    monkeypatch.setattr(loop, "_SMALL_ROWS", 0)
    monkeypatch.setattr(budget, "_NORMAL_WORK", 1e8)


def planted(rng, centers, copies, spread):
    """Rows around `centers`, and then those, whose value the optimum cannot be below."""
    noise = spread * rng.normal(size=(copies * len(centers), centers.shape[1]))
    return np.vstack([np.repeat(centers, copies, axis=0) + noise, centers])


@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_a_scanned_input_gets_the_volume_bound(effort, scanning):
    rows = planted(np.random.default_rng(0), lattice([[1, 0], [0.5, math.sqrt(0.75)]], 12), 60, 0.2)
    picked = select(rows, 144, partitions=3, effort=effort)
    assert 1 <= picked.upper_bound < (1.5 if effort == "fast" else 1.2)


def test_an_input_in_many_blocks_gets_the_diameter_bound(scanning):
    rng = np.random.default_rng(0)
    topics = planted(rng, 3 * rng.normal(size=(10, 24)), 29, 1.0)
    rows = rng.permutation(planted(rng, topics, 9, 0.6))
    options = {"partitions": 3, "memory": "400k"}
    fast, normal = (select(rows, 250, effort=effort, **options) for effort in ("fast", "normal"))
    assert normal.report["scans"] == 3
    assert normal.value < normal.upper_bound < min(1.35 * normal.value, 0.8 * fast.upper_bound)


def test_rows_near_those_to_keep_away_from_give_no_room(scanning):
    rows = np.random.default_rng(0).random((20_000, 2))
    picked = select(rows, 50, away_from=rows[rows[:, 0] < 0.7][:2000])
    assert cdist(rows[picked.indices], rows[rows[:, 0] < 0.7][:2000]).min() >= picked.value
    assert picked.value < picked.upper_bound < 1.45 * picked.value


def test_small_regions_still_give_a_bound_where_no_other_is_as_good(monkeypatch):
    rng, within = np.random.default_rng(0), CliqueCoverScan.within
    rows = rng.normal(size=(12_000, 32)) * 0.85 ** np.arange(32)
    picks = plain.as_points(rows[:100])

    def region_rows(effort, high):
        scan = within(Budget(effort), picks, len(rows), 1.0, high)
        return scan and scan.region_rows

    assert region_rows(1.0, 1.2) == region_rows(1.0, 2.0) == 2048
    assert (region_rows(0.1, 1.2), region_rows(0.1, 2.0)) == (None, 480)
    assert 240 < region_rows(0.02, 2.0) < 480
    assert region_rows(0.002, 2.0) is None
    with scaled_work(0.1):
        picked = select(rows, k=100)
        monkeypatch.setattr(CliqueCoverScan, "within", lambda *_: None)
        assert picked.upper_bound < 0.9 * select(rows, k=100).upper_bound
