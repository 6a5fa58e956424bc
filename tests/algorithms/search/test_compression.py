"""Compression keeps the rules, and packs more tightly than farthest-first."""

import numpy as np
import pytest

from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.algorithms.search.compression import compress
from diversity_spark.algorithms.search.rules import NO_RULES, Rules
from tests.algorithms import plain

EDGE = OBJECTIVES["remote-edge"]


def compressed(rows, picks, rules=NO_RULES, metric="euclidean"):
    found, _ = compress(plain.as_points(rows, metric), picks, rules, 4e7, np.random.default_rng(0))
    assert len(set(found)) == len(picks)
    return found


def closest(rows, metric="euclidean"):
    return plain.value("remote-edge", plain.matrix(rows, metric), np.arange(len(rows)))


@pytest.mark.parametrize(
    ("width", "scale", "metric"),
    [(1, 1, "euclidean"), (2, 1e-40, "euclidean"), (3, 1e40, "euclidean"), (2, 80, "haversine")],
)
def test_compression_gains_on_farthest_first(width, scale, metric):
    rows = np.random.default_rng(width).uniform(-1, 1, (20_000, width)) * scale
    start = EDGE.solve(plain.as_points(rows, metric), 100)
    found = compressed(rows, start, metric=metric)
    # On a line, room is passed on only from neighbour to neighbour.
    assert closest(rows[found], metric) > (1.02 if width == 1 else 1.07) * closest(
        rows[start], metric
    )


def test_compression_keeps_quotas_and_caps():
    rng = np.random.default_rng(0)
    rows, groups = rng.random((20_000, 2)), rng.integers(3, size=20_000)
    allowed = np.flatnonzero(rows[:, 0] > 0.3)
    start = allowed[EDGE.solve(plain.as_points(rows[allowed]), 90)]
    counts = np.bincount(groups[start])
    rules = Rules(0, np.where(rows[:, 0] > 0.3, 1.0, -np.inf), groups, counts - 1, counts + 1)
    found = compressed(rows, start, rules)
    assert np.abs(np.bincount(groups[found]) - counts).max() <= 1
    assert rows[found, 0].min() > 0.3
    assert closest(rows[found]) > 1.07 * closest(rows[start])


def test_copies_and_far_clumps_do_no_harm():
    rng = np.random.default_rng(0)
    copies = np.repeat(rng.random((50, 2)), 100, axis=0)
    compressed(copies, np.arange(0, 5000, 50))
    clumps = rng.random((5000, 2)) + 1e12 * rng.integers(3, size=(5000, 1))
    start = EDGE.solve(plain.as_points(clumps), 70)
    assert closest(clumps[compressed(clumps, start)]) >= closest(clumps[start])
