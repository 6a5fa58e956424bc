"""`--scale`: standardising, range-scaling or whitening dense points."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.compute.kernels.blas import one_thread
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.metric import Faults, frozen
from diversity_spark.compute.metrics.points import LARGEST, Dense, Points
from diversity_spark.io.features.extraction import DENSE, SPARSE, Features
from diversity_spark.io.features.moments import Moments

STANDARD, RANGE, WHITEN = "standard", "range", "whiten"

# A direction with less than this share of the largest variance is only rounding error in the sums.
_LEAST_VARIANCE = 1e-12
# A direction with more variance than this is real, however few digits the values' type has.
_MOST_ROUNDING = 1e-6
# This many rows are whitened together, so that each row of the matrix is reused from the L1 cache.
_BAND = 8


@dataclass(frozen=True, eq=False)
class Scaling:
    """A fitted transform that takes a point x to (x − `center`) / `divisor`.

    Whitening then multiplies by the (d, d) `matrix`, and `rank` counts the independent directions
    in which the data varies. `rows` is the number of rows that it was fitted on, and `constant`
    marks the columns that had a single value.
    """

    method: str
    rows: int
    center: np.ndarray
    divisor: np.ndarray
    constant: np.ndarray
    matrix: np.ndarray | None = None
    rank: int | None = None

    @classmethod
    def fitted(cls, method: str, moments: Moments) -> "Scaling":
        """Fit a scaling to the moments of the input.

        Standardising takes the variance over n, as a z-score does. Whitening takes the covariance
        over n − 1, as numpy does.
        """
        rows, constant = int(moments.count), moments.span == 0
        if method == RANGE:
            center, spread = moments.low, moments.span
        else:
            center = moments.low + moments.mean * moments.span
            spread = moments.deviations(ddof=int(method == WHITEN))
        scaling = cls(method, rows, center, np.where(spread > 0, spread, 1.0), constant)
        if method != WHITEN:
            return scaling
        matrix, rank = _whitening(moments, scaling.divisor)
        return replace(scaling, matrix=matrix, rank=rank)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The scaled (n, d) `values` as float64. A row's result does not depend on other rows.

        An unusable row stays as it is, so that a message can name the column at fault.
        """
        matrix = np.empty((0, 0)) if self.matrix is None else self.matrix
        out, band = np.empty(values.shape), np.empty((_BAND, values.shape[1]))
        values, center, divisor, matrix = frozen(values, self.center, self.divisor, matrix)
        _scale(values, center, divisor, matrix, band, out)
        return out


def _whitening(moments: Moments, deviations: np.ndarray) -> tuple[np.ndarray, int]:
    """The inverse square root of the correlation matrix, and its rank.

    Of all whitenings it keeps each axis closest to its column (ZCA-cor, in Kessy, Lewin and
    Strimmer). Directions in which nothing varies but rounding are left out.
    """
    sizes = np.sqrt(np.diagonal(moments.squares))
    sizes = np.where(sizes > 0, sizes, np.inf)
    largest = np.maximum(np.abs(moments.low), np.abs(moments.high)) * (moments.span > 0)
    rounding = np.square(np.finfo(f"f{moments.value_bytes}").eps * largest / deviations)
    with one_thread():
        variances, axes = np.linalg.eigh(moments.squares / np.outer(sizes, sizes))
        noise = np.minimum(rounding @ np.square(axes), _MOST_ROUNDING)
        real = variances > noise + _LEAST_VARIANCE * variances[-1]
        return (axes[:, real] / np.sqrt(variances[real])) @ axes[:, real].T, int(real.sum())


@noalloc_kernel
def _scale(
    values: np.ndarray,
    center: np.ndarray,
    divisor: np.ndarray,
    matrix: np.ndarray,
    band: np.ndarray,
    out: np.ndarray,
) -> None:
    """Scale `values` into `out`. It avoids BLAS, whose rounding depends on a row's position."""
    count, width = values.shape
    for start in range(0, count, _BAND):
        stop = min(start + _BAND, count)
        for i in range(start, stop):
            for axis in range(width):
                band[i - start, axis] = (values[i, axis] - center[axis]) / divisor[axis]
                out[i, axis] = 0.0 if len(matrix) else band[i - start, axis]
        for source in range(len(matrix)):
            for i in range(start, stop):
                weight, row, along = band[i - start, source], out[i], matrix[source]
                for axis in range(width):
                    row[axis] += weight * along[axis]
        for i in range(start, stop):
            usable = True
            for axis in range(width):
                usable &= abs(values[i, axis]) < LARGEST
            for axis in range(0 if usable else width):
                out[i, axis] = values[i, axis]


@dataclass(frozen=True, kw_only=True)
class ScaledFeatures(Features):
    """Dense features whose points are transformed by `scaling` before their metric checks them."""

    scaling: Scaling

    def _raw(self, columns: list[pa.Array]) -> tuple[Points, Faults]:
        raw, faults = super()._raw(columns)
        assert isinstance(raw, Dense)
        return Dense(raw.metric, self.scaling.apply(raw.values)), faults


def scaled(features: Features, scaling: Scaling) -> ScaledFeatures:
    own = {field.name: getattr(features, field.name) for field in fields(Features)}
    if features.layout == SPARSE:
        own |= {"layout": DENSE, "dimensions": len(scaling.center)}
    return ScaledFeatures(**own, scaling=scaling)


def scaled_like(features: Features, like: Features) -> Features:
    """`features` with the scaling of `like`, if any, so a second table matches the input."""
    return scaled(features, like.scaling) if isinstance(like, ScaledFeatures) else features


def scale_facts(features: Features) -> dict[str, Any]:
    """A report's `scale` key; nothing for features that are not scaled."""
    if not isinstance(features, ScaledFeatures):
        return {}
    scaling = features.scaling
    facts = {
        "method": scaling.method,
        "rows": scaling.rows,
        "center": scaling.center.tolist(),
        "divisor": scaling.divisor.tolist(),
        "constant": np.flatnonzero(scaling.constant).tolist(),
    }
    if scaling.matrix is not None:
        facts |= {"matrix": scaling.matrix.tolist(), "rank": scaling.rank}
    return {"scale": facts}
