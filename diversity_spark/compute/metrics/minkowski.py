"""Euclidean and Manhattan distance: the 2-norm and the 1-norm of a difference."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from diversity_spark.compute.kernels.jit import inline_kernel
from diversity_spark.compute.metrics.metric import (
    EUCLIDEAN,
    MANHATTAN,
    Distances,
    Metric,
    SparseView,
    View,
    frozen,
)
from diversity_spark.compute.metrics.points import Dense, Points, Sparse
from diversity_spark.compute.metrics.row_pairs import FEW_AXES, next_pair, sum_over_axes


class DenseEuclidean(NamedTuple):
    """The view of dense points under the Euclidean metric."""

    values: np.ndarray


class SparseEuclidean(NamedTuple):
    """The view of sparse points under the Euclidean metric."""

    offsets: np.ndarray
    indices: np.ndarray
    values: np.ndarray


class DenseManhattan(DenseEuclidean):
    """The same arrays as `DenseEuclidean`. A view's class tells a kernel the metric."""


class SparseManhattan(SparseEuclidean):
    """The same arrays as `SparseEuclidean`."""


def _distances(
    dense_view: type, sparse_view: type, term: Callable[..., Any], finish: Callable[..., float]
) -> Distances:
    """For each view, the distance that is `finish` of the sum of `term(x, y)` over the axes."""
    summed, term, finish = sum_over_axes(term), inline_kernel(term), inline_kernel(finish)

    def dense(a: View, i: int, b: View, j: int) -> float:
        if a.values.shape[1] > FEW_AXES:
            return finish(summed(a.values, i, b.values, j))
        total = 0.0
        for axis in range(a.values.shape[1]):
            total += term(np.float64(a.values[i, axis]), np.float64(b.values[j, axis]))
        return finish(total)

    def sparse(a: SparseView, i: int, b: SparseView, j: int) -> float:
        p, p_stop, q, q_stop = a.offsets[i], a.offsets[i + 1], b.offsets[j], b.offsets[j + 1]
        total = 0.0
        while p < p_stop or q < q_stop:
            x, y, p, q = next_pair(a, p, p_stop, b, q, q_stop)
            total += term(x, y)
        return finish(total)

    return {dense_view: dense, sparse_view: sparse}


class _Minkowski(Metric):
    # True of the p-norms from 1 to 2, and of no others (Schoenberg).
    negative_type = True
    takes_scaled = True

    def view(self, points: Points) -> tuple[np.ndarray, ...]:
        assert isinstance(points, Dense | Sparse)
        dense_view, sparse_view = self.distances
        if isinstance(points, Dense):
            return dense_view(*frozen(points.values))
        return sparse_view(*frozen(points.offsets, points.indices, points.values))


class Euclidean(_Minkowski):
    """The straight-line distance, √Σ(x − y)²."""

    name = "euclidean"
    norm = 2
    form = EUCLIDEAN
    distances = _distances(
        DenseEuclidean, SparseEuclidean, lambda x, y: (x - y) * (x - y), lambda s: math.sqrt(s)
    )


class Manhattan(_Minkowski):
    """The sum of the absolute differences, Σ|x − y|."""

    name = "manhattan"
    norm = 1
    form = MANHATTAN
    distances = _distances(DenseManhattan, SparseManhattan, lambda x, y: abs(x - y), lambda s: s)
