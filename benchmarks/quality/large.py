"""Large inputs: the search's gain over the paper's solver, its cost, and how tight bounds are."""

import functools
import math
import sys
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from benchmarks import datasets, generated
from benchmarks.harness import Settings, Table, output_and_peak, timed, verdict
from diversity_spark import select
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.verbs.generate import SyntheticSource, generate, synthetic_points
from diversity_spark.verbs.select.selection import Selection

# The widest that k points in the unit square can be apart, where that is proven.
_IN_A_SQUARE = {5: math.sqrt(0.5), 9: 1 / 2, 16: 1 / 3, 25: 1 / 4, 36: 1 / 5}
_MOST_BYTES = 2 * 2**30
_MOST_BOUND = {"remote-edge": 1.55, "remote-clique": 1.02}

_COLUMNS = ["Case", "fast s", "normal s", "Value over fast's", "Bound / value, fast", "normal"]
_CHILD = """
import sys, numpy, diversity_spark
points = numpy.loadtxt(sys.argv[1], delimiter=",", skiprows=1)[:, 1:]
picked = diversity_spark.select(points, int(sys.argv[2]), objective=sys.argv[3])
print(picked.upper_bound / picked.value)
"""


def run(settings: Settings) -> None:
    for name, case in {
        "cost": _cost,
        "gains": _gains,
        "bounds": _bounds,
        "square": _square,
        "memory": _memory,
    }.items():
        if settings.wants(name):
            case(settings)


def _both(data: Any, k: int, **options: Any) -> list[tuple[float, Selection]]:
    """The better of two runs each, since the first may compile."""
    efforts = ("fast", "normal")
    return [timed(functools.partial(select, data, k, effort=e, **options), 2) for e in efforts]


def _row(table: Table, case: str, runs: list[tuple[float, Selection]], *more: str) -> None:
    (fast_seconds, fast), (seconds, normal) = runs
    ratios = normal.value / fast.value, *(run.upper_bound / run.value for run in (fast, normal))
    table.row(case, f"{fast_seconds:.1f}", f"{seconds:.1f}", *(f"{r:.3f}" for r in ratios), *more)


def _cost(settings: Settings) -> None:
    path = settings.work / "ball-20m-128.parquet"
    if not path.exists():
        generate(SyntheticSource(20_000_000, 3, 128), str(path))
    table = Table("20M × 3 Parquet, k=128", [*_COLUMNS, "Target", ""])
    for objective, most in _MOST_BOUND.items():
        runs = _both(str(path), 128, objective=objective)
        (fast_seconds, _), (seconds, normal) = runs
        met = seconds <= 3 * fast_seconds and normal.upper_bound <= most * normal.value
        _row(table, objective, runs, f"3× the time, bound {most}", verdict(met))


def _inputs(settings: Settings) -> Iterator[tuple[str, np.ndarray, str]]:
    yield "1M × 3", synthetic_points(1_000_000, 3, 128), "euclidean"
    if (glove := datasets.glove(settings)) is not None:
        yield "GloVe, cosine", glove, "cosine"


def _gains(settings: Settings) -> None:
    for name, points, metric in _inputs(settings):
        table = Table(f"{name}, k=128", _COLUMNS)
        for objective in OBJECTIVES:
            _row(table, objective, _both(points, 128, metric=metric, objective=objective))


def _bounds(settings: Settings) -> None:
    table = Table("Bounds of normal", ["Input", "Objective", "k", "Bound / value", "Target", ""])
    for name, points, metric in _inputs(settings):
        for (objective, most), k in product(_MOST_BOUND.items(), (100, 1000)):
            picked = select(points, k, metric=metric, objective=objective)
            ratio = picked.upper_bound / picked.value
            table.row(name, objective, k, f"{ratio:.4f}", most, verdict(ratio <= most))


def _square(settings: Settings) -> None:
    """Too many rows to gather, so this is the quality of the scans."""
    points = generated.square(2_000_000)
    columns = ["k", "fast", "normal", "Bound / value, normal"]
    table = Table("2M random points in a square: shares of the best in the whole square", columns)
    for k, widest in _IN_A_SQUARE.items():
        (_, fast), (_, normal) = _both(points, k, partitions=16)
        shares = fast.value / widest, normal.value / widest, normal.upper_bound / normal.value
        table.row(k, *(f"{share:.3f}" for share in shares))


def _memory(settings: Settings) -> None:
    table = Table(
        "Large k, in a process of its own", ["Case", "s", "Bound / value", "Peak MB", "Target", ""]
    )
    for name, k, objective in [
        ("pla33810.csv", 16_905, "remote-clique"),
        ("pla85900.csv", 42_950, "remote-clique"),
        ("pla85900.csv", 10_000, "remote-edge"),
    ]:
        if path := settings.outside(f"instances/{name}"):
            command = [sys.executable, "-c", _CHILD, str(path), str(k), objective]
            seconds, (printed, peak) = timed(functools.partial(output_and_peak, command))
            figures = f"{seconds:.1f}", f"{float(printed):.5f}", f"{peak / 2**20:.0f}"
            table.row(
                f"{name}, {objective}, k={k:,}", *figures, "2 GB", verdict(peak <= _MOST_BYTES)
            )
