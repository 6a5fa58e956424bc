"""The distance between two points, for use inside kernels.

A kernel takes `points.view` and calls `distance`. numba compiles the kernel once for each class of
view, with that metric's code inlined. The two views in a call must have the same layout, which
`to_common_layout` ensures. Sums run in a fixed order, so a pair's distance has the same bits in
every kernel and on every machine.
"""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from diversity_spark.compute.kernels import jit
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.overlap import Overlap

_DISTANCES = {view: f for metric in METRICS.values() for view, f in metric.distances.items()}
_DIVISORS = {
    view: type(metric).divisor
    for metric in METRICS.values()
    if isinstance(metric, Overlap)
    for view in metric.distances
}


def distance(a: View, i: int, b: View, j: int) -> float:
    """The float64 distance from point `i` of view `a` to point `j` of view `b`."""
    return _called_from_python(a, i, b, j)


# No reference counts: they would cost more than a distance in few dimensions.
_SETTINGS: Any = {"_nrt": False, "error_model": "numpy", "forceinline": True}


@overload(distance, strict=False, jit_options=_SETTINGS)
def _compiled_distance(a: Any, i: Any, b: Any, j: Any) -> Callable[..., float]:
    return _DISTANCES[a.instance_class]


def divisor(view: View, apart: Any, shared: Any) -> Any:
    """The `divisor` of the view's metric, if that is an `Overlap`; else 1."""
    raise TypeError("Only kernels can call this.")


@overload(divisor, strict=False, jit_options=_SETTINGS)
def _compiled_divisor(view: Any, apart: Any, shared: Any) -> Callable[..., Any]:
    if (chosen := _DIVISORS.get(view.instance_class)) is None:
        return lambda view, apart, shared: 1.0
    return lambda view, apart, shared: chosen(apart, shared)


@jit.noalloc_kernel
def _called_from_python(a: View, i: int, b: View, j: int) -> float:
    return distance(a, i, b, j)
