"""Bounds against brute force, through the real core-sets, solvers and scans."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from diversity_spark.algorithms.coresets.coreset import union
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder
from diversity_spark.algorithms.objectives import OBJECTIVES, bipartition, cycle
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search import budget
from diversity_spark.compute.block import Block, Pool
from diversity_spark.compute.identity import extend_by_id
from diversity_spark.compute.metrics import METRICS
from diversity_spark.verbs.select.refine.loop import refine
from tests.algorithms import plain


@dataclass
class Parts:
    """A dataset of partitions of two blocks each. Its rows may claim to be large, to be scanned."""

    parts: list
    usable_rows: int
    row_bytes: int
    memory = 2**28
    input = SimpleNamespace(extend=extend_by_id)

    @classmethod
    def of(cls, whole, partitions, row_bytes):
        cuts = [cut for cut in np.array_split(np.arange(len(whole)), partitions) if len(cut)]
        parts = [[whole.take(c) for c in np.array_split(cut, 2) if len(c)] for cut in cuts]
        return cls(parts, len(whole), row_bytes)

    def scan(self, work, label):
        return work.on_driver([work.over_partition(blocks)[0] for blocks in self.parts])


@pytest.fixture
def little_search(monkeypatch):
    """A bound must hold however poor the picks are."""
    monkeypatch.setattr(budget, "_NORMAL_WORK", 1e7)


def random_case(rng, objective, metric):
    n = int(rng.integers(2, 13))
    k = int(rng.integers(1, min(n, 6) + 1))
    rows = plain.raw_rows(rng, n, rng.choice(plain.SHAPES), metric)
    whole = Block(plain.as_points(rows, metric), np.arange(n))
    dataset = Parts.of(whole, int(rng.integers(1, 6)), rng.choice([16, 2**24]))
    delegates = objective.needs_delegates
    recipe = CoreSetBuilder(
        int(rng.integers(1, k + 3)), int(rng.integers(1, k + 1)) if delegates else 1, delegates
    )
    parts = [recipe.reduce(blocks, hold_bytes=0) for blocks in dataset.parts]
    coreset = recipe.merge(parts) if rng.random() < 0.3 else union(parts)
    if len(coreset) >= k and rng.random() < 0.7:
        picks = coreset.block.take(objective.solve(coreset.block.points, k))
    else:
        picks = whole.take(rng.permutation(n)[:k])
    return plain.matrix(rows, metric), coreset, picks, dataset if rng.random() < 0.75 else None


def check(objective, metric, effort, rng):
    distances, coreset, picks, dataset = random_case(rng, objective, metric)
    k, name = len(picks), objective.name
    answer = refine(Problem.plain(objective, k), coreset, Pool.of(picks), dataset, effort, 0, 2**28)
    best, true = plain.optimum(name, distances, k), plain.value(name, distances, answer.picks.ids)
    # Parallel vectors are about 1e-16 apart, by a different amount in each computation.
    noise = 1e-14 if metric == "cosine" else 0
    assert len(set(answer.picks.ids)) == k
    assert best <= answer.upper_bound + noise
    assert answer.value <= answer.upper_bound
    assert true * answer.upper_bound >= answer.value * best * (1 - 1e-12) - noise
    assert (
        true >= plain.value(name, distances, picks.ids) * (1 - 1e-9) - noise
        or not answer.value_is_exact
    )
    if answer.value_is_exact:
        assert answer.value == pytest.approx(true, rel=1e-9, abs=noise)
    if answer.optimal:
        assert true == pytest.approx(best, rel=2e-7, abs=noise)
    if effort == "fast":
        assert (answer.picks.ids.tolist(), answer.scans) == (picks.ids.tolist(), 0)
    return answer


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("name", OBJECTIVES)
def test_no_k_rows_beat_the_bound(name, metric, little_search):
    rng = np.random.default_rng([len(name), len(metric)])
    for effort in ["fast"] * 80 + ["normal"] * 18 + ["best"] * 2:
        check(OBJECTIVES[name], metric, effort, rng)


@pytest.mark.parametrize("module", [cycle, bipartition])
def test_the_share_is_true_when_the_value_is_a_poor_guess(module, monkeypatch):
    monkeypatch.setattr(module, "EXACT_POINTS", 2)
    monkeypatch.setattr(bipartition, "_change_sides", lambda *_: None)
    monkeypatch.setattr(
        bipartition, "_random_cuts", lambda k, *_: np.resize([1.0, -1.0], (1, k + k % 2))
    )
    monkeypatch.setattr(cycle.tsp, "_nearest_neighbour_tour", lambda *_: None)
    monkeypatch.setattr(cycle.tsp, "shorten", lambda d, _, t, *__: d[t, np.roll(t, 1)].sum())
    objective, rng = (
        OBJECTIVES["remote-" + module.__name__.split(".")[-1]],
        np.random.default_rng(0),
    )
    answers = [check(objective, "euclidean", "fast", rng) for _ in range(200)]
    assert sum(not answer.value_is_exact for answer in answers) > 50
