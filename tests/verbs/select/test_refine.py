"""Efforts, scans and engines, through `select`."""

import csv
import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from diversity_spark import select
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.algorithms.search import budget
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.verbs.select.refine import loop
from tests.algorithms import plain

SQUARE = np.random.default_rng(10).random((20_000, 2))


@pytest.fixture
def scanning(monkeypatch):
    """No input counts as small, and searches are short."""
    monkeypatch.setattr(loop, "_SMALL_ROWS", 0)
    monkeypatch.setattr(budget, "_NORMAL_WORK", 5e7)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_more_effort_is_never_worse_and_bounds_no_looser(name, scanning):
    options = {"objective": name, "partitions": 3, "coreset_size": 24}
    fast, normal, best = (select(SQUARE[:3000], 12, effort=e, **options) for e in loop.STAGES)
    assert fast.value < normal.value <= best.value <= best.upper_bound
    assert best.upper_bound <= normal.upper_bound < fast.upper_bound
    assert len(set(best.indices)) == 12
    assert OBJECTIVES[name].value(plain.as_points(SQUARE[best.indices])).value == pytest.approx(
        best.value
    )


@pytest.mark.parametrize(
    ("name", "k", "widest", "options"),
    [
        ("remote-edge", 9, 0.5, {}),
        ("remote-edge", 9, 0.5, {"memory": "32k", "partitions": 16}),
        ("remote-clique", 4, 4 + 2 * math.sqrt(2), {}),
        ("remote-clique", 4, 4 + 2 * math.sqrt(2), {"algorithm": "three-round"}),
        ("remote-cycle", 4, 4, {}),
    ],
)
def test_scans_find_rows_that_the_core_set_lacks(name, k, widest, options, monkeypatch):
    monkeypatch.setattr(loop, "_SMALL_ROWS", 0)
    picked = select(SQUARE, k, objective=name, coreset_size=2 * k, **options)
    assert picked.report["scans"] > 0
    assert 0.975 * widest < picked.value <= min(widest, picked.upper_bound)


@pytest.mark.parametrize("name", ["remote-edge", "remote-clique"])
def test_both_engines_scan_to_the_same_rows(name, scanning, spark, tmp_path):
    table = pd.DataFrame(SQUARE[:4000], columns=["x", "y"])
    table.to_parquet(tmp_path / "square.parquet", row_group_size=2000)
    options = {"features": ["x", "y"], "objective": name, "coreset_size": 16, "partitions": 2}
    path = str(tmp_path / "square.parquet")
    local, remote = (select(path, 7, engine=engine, **options) for engine in ("local", "spark"))
    assert local.report["scans"] > 0
    assert (local.rows, local.upper_bound) == (remote.rows, remote.upper_bound)


def test_scans_of_a_dataframe_pick_no_row_twice(scanning, spark):
    # Remote-clique would gladly take each corner several times over.
    table = pd.DataFrame(SQUARE[:2000], columns=["x", "y"]).assign(id=range(2000))
    options = {"features": ["x", "y"], "objective": "remote-clique", "coreset_size": 12}
    picked = select(spark.createDataFrame(table).repartition(2), 12, **options)
    assert len({row.id for row in picked.rows.collect()}) == 12
    assert picked.value == pytest.approx(select(table, 12, **options).value, rel=1e-3)


def test_the_edge_bound_is_tight_in_many_dimensions(scanning):
    points = np.random.default_rng(11).normal(size=(3000, 64))
    picked = select(points, 40, coreset_size=200)
    assert picked.value < picked.upper_bound < 1.2 * picked.value


@pytest.mark.parametrize("name", ["remote-edge", "remote-clique"])
def test_a_search_for_many_picks_holds_no_matrix_of_the_pool(name):
    objective, pool = OBJECTIVES[name], plain.as_points(SQUARE[:9000])
    start = objective.solve(pool, 1000)
    objective.improve(pool.take(slice(3000)), np.arange(100), Budget(0.01), 0)
    tracemalloc.start()
    picks = objective.improve(pool, start, Budget(0.2, memory=2**24), 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(pool) ** 2
    assert len(set(picks)) == 1000
    assert objective.value(pool.take(picks)) > objective.value(pool.take(start))


def test_no_published_optimum_is_above_its_bound(outside_data):
    with (outside_data / "optima.csv").open() as file:
        listed = [row for row in csv.DictReader(file) if int(row["n"]) <= 2000]
    for number, row in enumerate(listed):
        points = np.loadtxt(outside_data / "instances" / row["file"], delimiter=",", skiprows=1)
        effort = "fast" if number % 8 else "normal"
        picked = select(points[:, 1:], int(row["k"]), objective=row["objective"], effort=effort)
        last_digit = 10.0 ** -len(row["optimum"].partition(".")[2])
        assert picked.upper_bound >= float(row["optimum"]) * (1 - 2e-6) - last_digit, row


def test_a_search_that_cannot_afford_one_sweep_is_left_out(monkeypatch):
    points = np.random.default_rng(0).normal(size=(3000, 6))
    monkeypatch.setattr(budget, "MATRIX_POINTS", 10)
    monkeypatch.setattr(budget, "_NORMAL_WORK", 5e7)
    monkeypatch.setattr(budget, "_LONGEST_SWEEP", 0.004)
    fast, normal, best = (
        select(points, 20, effort=effort, coreset_size=3000) for effort in loop.STAGES
    )
    assert fast.indices.tolist() == normal.indices.tolist()
    assert normal.upper_bound == fast.upper_bound
    assert normal.value < best.value <= best.upper_bound <= normal.upper_bound
