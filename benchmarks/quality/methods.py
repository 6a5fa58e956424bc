"""The ways of solving one instance. Each gives its `share` of the optimum and its `seconds`."""

import functools
from typing import Any

import numpy as np

from benchmarks.harness import timed
from benchmarks.quality.instances import EDGE, Instance
from benchmarks.quality.kept import Figures
from diversity_spark import select
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense

_MOST_POINTS_IN_A_MATRIX = 3000


def ours(instance: Instance, **options: Any) -> Figures:
    """Also the bound over the value. Raises if the bound is below the published optimum."""
    points, objective = instance.points, instance.objective
    _warm_up(objective, points.shape[1])
    seconds, picked = timed(lambda: select(points, instance.k, objective=objective, **options))
    if not instance.allows(picked.upper_bound):
        raise AssertionError(f"The bound {picked.upper_bound} is false for {instance.name}.")
    return {
        "share": instance.share_of(np.asarray(picked.indices)),
        "seconds": seconds,
        "bound": picked.upper_bound / picked.value,
        "optimal": picked.report["optimal"],
    }


@functools.cache
def _warm_up(objective: str, dimensions: int) -> None:
    """Kernels are loaded, or compiled, before any clock runs."""
    points = np.random.default_rng(0).random((2500, dimensions))
    for rows in (100, len(points)):
        select(points[:rows], 3, objective=objective, effort="fast" if rows > 100 else "normal")
    if dimensions == 2:
        select(np.random.default_rng(0).random((20_000, 2)), 5, objective=objective)


def greedy(instance: Instance) -> Figures:
    points = Dense(METRICS["euclidean"], instance.points)
    seconds, walk = timed(lambda: farthest_first(points, instance.k), repeats=2)
    return {"share": instance.share_of(walk.indices), "seconds": seconds}


def max_div(instance: Instance, seconds: float) -> Figures:
    """Its search gets all of `seconds`; its set-up comes on top."""
    points, is_edge = instance.points - instance.points.mean(axis=0), instance.objective == EDGE
    lazy = len(points) > _MOST_POINTS_IN_A_MATRIX
    _warm_up_max_div(is_edge, lazy)
    took, picks = timed(lambda: _max_div(points, instance.k, is_edge, lazy, seconds))
    return {"share": instance.share_of(picks), "seconds": took}


@functools.cache
def _warm_up_max_div(is_edge: bool, lazy: bool) -> None:
    for _ in range(2):
        _max_div(np.random.default_rng(0).random((300, 2)), 10, is_edge, lazy, 0.3)


def _max_div(points: np.ndarray, k: int, is_edge: bool, lazy: bool, seconds: float) -> np.ndarray:
    import max_div

    metrics = max_div.DiversityMetric
    metric = metrics.MIN_SEPARATION if is_edge else metrics.MEAN_PAIRWISE_DISTANCE
    problem = max_div.MaxDivProblem.new(points, k=k, diversity_metric=metric)
    builder = max_div.MaxDivSolverBuilder(problem).with_preset(max_div.seconds(seconds))
    if lazy:
        builder = builder.with_distance_storage(max_div.DistanceStorage.LAZY)
    return np.asarray(builder.build().solve(verbosity=0).i_selected)
