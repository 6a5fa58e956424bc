"""Loops over two points' coordinates: with SIMD if dense, and by merging indices if sparse."""

from collections.abc import Callable
from typing import Any

import numpy as np

from diversity_spark.compute.kernels.jit import inline_kernel
from diversity_spark.compute.kernels.simd import convert, load, load_first, splat, total
from diversity_spark.compute.metrics.metric import SparseView

# Up to this many axes are summed one by one, in order, and the box tree does the same.
FEW_AXES = 8
# More axes go into this many partial sums. Changing either number changes distances' last bits.
PARTIAL_SUMS = 16


def sum_over_axes(term: Callable[..., Any]) -> Callable[..., float]:
    """A kernel `(a, i, b, j, *rest)` that sums `term(a[i, axis], b[j, axis], *rest)` in float64.

    `term` is called with SIMD vectors. It must map two zeros to zero, since zeros pad the last
    vector.
    """
    term = inline_kernel(term)

    @inline_kernel
    def summed(a: np.ndarray, i: int, b: np.ndarray, j: int, *rest: float) -> float:
        left = a.shape[1]
        p, q, sums = i * left, j * left, splat(0.0, PARTIAL_SUMS)
        while left >= PARTIAL_SUMS:
            x, y = load(a, p, PARTIAL_SUMS), load(b, q, PARTIAL_SUMS)
            sums += term(convert(x, np.float64), convert(y, np.float64), *rest)
            p, q, left = p + PARTIAL_SUMS, q + PARTIAL_SUMS, left - PARTIAL_SUMS
        if left:
            x, y = load_first(a, p, PARTIAL_SUMS, left), load_first(b, q, PARTIAL_SUMS, left)
            sums += term(convert(x, np.float64), convert(y, np.float64), *rest)
        return total(sums)

    return summed


@inline_kernel
def next_pair(
    a: SparseView, p: int, p_stop: int, b: SparseView, q: int, q_stop: int
) -> tuple[float, float, int, int]:
    """Both rows' values at the next index that either holds, and the positions after it."""
    in_a = p < p_stop and (q == q_stop or a.indices[p] <= b.indices[q])
    in_b = q < q_stop and (p == p_stop or b.indices[q] <= a.indices[p])
    return a.values[p] if in_a else 0.0, b.values[q] if in_b else 0.0, p + in_a, q + in_b
