"""Angles from cosines and from chords, for scalars and SIMD vectors alike.

The arc functions of the C math library do not vectorise, and their last bit differs between
systems, which would change the picks on tied data. The functions here use a polynomial instead, and
are right to within a few units in the last place.
"""

import math
from typing import Any

from diversity_spark.compute.kernels.jit import inline_kernel
from diversity_spark.compute.kernels.simd import root, where


@inline_kernel
def angle(cosine: Any, haversine: Any) -> Any:
    """The angle with this cosine. `haversine` is (1 − |cosine|) / 2, to full precision."""
    wide = abs(cosine) <= 0.5
    sine = where(wide, cosine, root(abs(haversine)))
    arc = sine + sine * _arcsine_excess(where(wide, cosine * cosine, haversine))
    return where(wide, math.pi / 2 - arc, where(cosine > 0.0, 2.0 * arc, math.pi - 2.0 * arc))


@inline_kernel
def angle_from_chords(apart: Any, together: Any) -> Any:
    """The angle between unit vectors u and v, from |u − v|² and |u + v|²."""
    return angle(0.25 * (together - apart), 0.25 * where(apart < together, apart, together))


@inline_kernel
def _arcsine_excess(z: Any) -> Any:
    """asin(s) / s − 1 for z = s² ≤ 1/4, interpolated at 12 Chebyshev nodes."""
    low = 0.1666666666666665 + z * 0.07500000000020764
    low += z * z * (0.044642857103423646 + z * 0.03038194736709848)
    middle = 0.02237204763174451 + z * 0.01735525995578633
    middle += z * z * (0.013929652902326613 + z * 0.011875494382636631)
    high = 0.007802949477356602 + z * 0.01603551434913387
    high += z * z * (-0.010749050339664517 + z * 0.028169218060851667)
    fourth = (z * z) * (z * z)
    return z * (low + fourth * (middle + fourth * high))


def mean_arc_bound(half_circle: float, k: int) -> float:
    """An upper bound on the mean arc among any k points of a sphere, with room for rounding.

    The angle between two directions is π times the chance that a random plane through the origin
    separates them, and no plane separates more than k²/4 pairs.
    """
    return half_circle * (k * k // 4) / math.comb(k, 2) * (1 + 1e-8)
