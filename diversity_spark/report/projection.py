"""Placing points on a plane for the scatter chart: as they are, on a map, or by a projection."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from diversity_spark.compute.geometry.pairwise import pairwise
from diversity_spark.compute.metrics.points import Dense, Points, concat

# More landmarks steady the axes, and cost a distance for each point.
_PICK_LANDMARKS, _SAMPLE_LANDMARKS = 32, 128
# The rows that are projected at once. More take more memory, and fewer take more calls.
_ROWS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class Plane:
    """The picks and the sample as coordinates on a plane, each an array of shape (n, 2).

    `kind` is "line" for points of one dimension, "plain" for two, "map" for longitude and latitude,
    and "projection" for all others. `kept` is the share of the spread that a projection's two axes
    show.
    """

    kind: Literal["line", "plain", "map", "projection"]
    picks: np.ndarray
    sample: np.ndarray
    kept: float = 1.0


def flatten(picks: Points, sample: Points) -> Plane:
    """Place the picks and the sample on one plane, in the way that suits their points."""
    both, k = concat([picks, sample]), len(picks)
    if not isinstance(both, Dense) or (not both.metric.takes_places and both.values.shape[1] > 2):
        marks = concat([picks.take(slice(_PICK_LANDMARKS)), sample.take(slice(_SAMPLE_LANDMARKS))])
        xy, kept = _landmark_mds(both, marks)
        return Plane("projection", xy[:k], xy[k:], kept)
    if both.metric.takes_places:
        xy = _longitude_latitude(both.values)
        return Plane("map", xy[:k], xy[k:])
    xy = both.values.astype(np.float64)
    if xy.shape[1] == 2:
        return Plane("plain", xy[:k], xy[k:])
    # Golden-ratio steps lift the sample evenly off the line, so that its density shows.
    heights = np.arange(1, len(sample) + 1) * 0.6180339887 % 1 * 0.55
    return Plane("line", np.c_[xy[:k], np.full(k, 0.85)], np.c_[xy[k:], heights])


def _longitude_latitude(vectors: np.ndarray) -> np.ndarray:
    x, y, z = vectors.T
    longitude = np.degrees(np.arctan2(y, x))
    # A region that straddles the date line stays in one piece.
    if np.ptp(longitude % 360) < 180 < np.ptp(longitude):
        longitude %= 360
    return np.column_stack([longitude, np.degrees(np.arctan2(z, np.hypot(x, y)))])


def _landmark_mds(points: Points, landmarks: Points) -> tuple[np.ndarray, float]:
    """Landmark multidimensional scaling, and the share of the landmarks' spread that it keeps.

    It needs only distances, so it serves every metric and never makes a sparse point dense.
    """
    among = pairwise(landmarks, landmarks)
    unit = among.max() or 1.0  # Squares of very large or small distances would leave float64.
    squares = (among / unit) ** 2
    means = squares.mean(axis=0)
    spreads, axes = np.linalg.eigh(-0.5 * (squares - means - means[:, None] + means.mean()))
    total, spreads, axes = spreads.clip(0).sum(), spreads[:-3:-1], axes[:, :-3:-1]
    real = spreads > 1e-9 * total
    # An eigenvector's sign is arbitrary, and would flip the picture from one BLAS to another.
    signs = np.sign(axes[np.abs(axes).argmax(axis=0), [0, 1]])
    onto = -0.5 * axes * signs * real / np.sqrt(np.where(real, spreads, 1.0))
    parts = (
        points.take(slice(at, at + _ROWS_AT_ONCE)) for at in range(0, len(points), _ROWS_AT_ONCE)
    )
    xy = np.concatenate(
        [((pairwise(part, landmarks) / unit) ** 2 - means) @ onto for part in parts]
    )
    return xy * unit, float(spreads[real].sum() / total) if total else 1.0
