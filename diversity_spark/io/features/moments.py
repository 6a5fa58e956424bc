"""The range, mean and spread of each column, in a form that merges (Chan, Golub and LeVeque)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from diversity_spark.compute.kernels.blas import one_thread


@dataclass(frozen=True, eq=False)
class Moments:
    """The minimum, maximum, mean and sums of squares of d columns over `count` rows.

    `low` and `high` are in the columns' own units. `mean` and `squares` are computed after mapping
    each column's range to [0, 1], so that no digit is lost far from zero and no square overflows. A
    constant column has exactly 0 in both.

    `squares` sums the products of deviations from the mean: of each column with itself, with shape
    (d,), or of every pair of columns, with shape (d, d). `value_bytes` is the size of the narrowest
    float type that the values came in.
    """

    count: float
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    value_bytes: int

    @classmethod
    def of(cls, values: np.ndarray, pairs: bool = False) -> "Moments":
        """The moments of a finite (n, d) matrix, n >= 1. `pairs` asks for (d, d) squares."""
        # numpy reduces along the contiguous axis fastest, and that should be the longer one.
        rows = np.array(values, np.float64, order="F" if values.shape[1] < _WIDE else "C")
        low, high = rows.min(axis=0), rows.max(axis=0)
        rows -= low
        rows /= _or_one(high - low)
        rows -= (mean := rows.mean(axis=0))
        with one_thread():
            squares = rows.T @ rows if pairs else np.einsum("ij,ij->j", rows, rows)
        return cls(len(rows), low, high, mean, squares, values.itemsize)

    @classmethod
    def merged(cls, parts: Sequence["Moments"]) -> "Moments":
        low = np.min([part.low for part in parts], axis=0)
        high = np.max([part.high for part in parts], axis=0)
        span, counts = _or_one(high - low), [part.count for part in parts]
        means = [(part.low - low + part.mean * part.span) / span for part in parts]
        mean, squares = np.average(means, axis=0, weights=counts), np.zeros_like(parts[0].squares)
        product = np.outer if squares.ndim == 2 else np.multiply
        for part, its_mean in zip(parts, means, strict=True):
            shrink, shift = part.span / span, its_mean - mean
            squares += part.squares * product(shrink, shrink) + part.count * product(shift, shift)
        return cls(sum(counts), low, high, mean, squares, min(part.value_bytes for part in parts))

    @property
    def span(self) -> np.ndarray:
        return np.asarray(self.high - self.low)

    def deviations(self, ddof: int = 0) -> np.ndarray:
        """Each column's standard deviation, in its own unit. `ddof` is as in numpy."""
        own = np.diagonal(self.squares) if self.squares.ndim == 2 else self.squares
        return np.asarray(np.sqrt(own / max(self.count - ddof, 1)) * self.span)


# From this many columns on, rows are long enough for numpy's inner loop.
_WIDE = 32


def _or_one(span: np.ndarray) -> np.ndarray:
    return np.where(span > 0, span, 1.0)
