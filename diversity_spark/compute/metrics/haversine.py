"""Great-circle distance in km, from latitude and longitude in degrees.

Places become unit vectors, so the distance is the angle between them times the Earth's radius.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from diversity_spark.compute.metrics.angle import angle_from_chords, mean_arc_bound
from diversity_spark.compute.metrics.metric import (
    HAVERSINE,
    Distances,
    Faults,
    Lengths,
    Metric,
    frozen,
)
from diversity_spark.compute.metrics.points import Dense, Points

# The mean radius of the WGS 84 ellipsoid.
EARTH_RADIUS_KM = 6371.0088


class Places(NamedTuple):
    """The view of places: `values` has a unit vector for each, (n, 3)."""

    values: np.ndarray


def _distance(a: Places, i: int, b: Places, j: int) -> float:
    apart = together = 0.0
    for axis in range(3):
        x, y = a.values[i, axis], b.values[j, axis]
        apart += (x - y) * (x - y)
        together += (x + y) * (x + y)
    return EARTH_RADIUS_KM * angle_from_chords(apart, together)


class Haversine(Metric):
    """The great-circle distance between two places on the Earth, in km."""

    name = "haversine"
    unit = "km"
    distances: ClassVar[Distances] = {Places: _distance}
    takes_sparse = False
    takes_places = True
    negative_type = True
    norm = 2
    form = HAVERSINE

    def faults(self, raw: Points) -> Faults:
        assert isinstance(raw, Dense)
        latitude, longitude = raw.values.T
        # Longitudes run from -180 to 180 or from 0 to 360.
        off = (np.abs(latitude) > 90) | (longitude < -180) | (longitude > 360)
        return {"a place off the globe": off}

    def prepare(self, raw: Points) -> Dense:
        assert isinstance(raw, Dense)
        latitude, longitude = raw.values.astype(np.float64).T
        # One place gets one vector: at the poles, and on either side of the date line.
        longitude = np.radians(np.where(longitude >= 180, longitude - 360, longitude))
        ring = np.where(np.abs(latitude) == 90, 0.0, np.cos(np.radians(latitude)))
        axes = [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(np.radians(latitude))]
        return Dense(raw.metric, np.column_stack(axes))

    def view(self, points: Points) -> Places:
        assert isinstance(points, Dense)
        return Places(*frozen(points.values))

    def mean_bound(self, k: int) -> float:
        return mean_arc_bound(np.pi * EARTH_RADIUS_KM, k)

    def chord_range(self, distance: Lengths) -> tuple[Lengths, Lengths]:
        chord = 2 * np.sin(np.minimum(distance / EARTH_RADIUS_KM, np.pi) / 2)
        # The vectors' lengths are 1 only to within rounding.
        return np.maximum(chord - 1e-14, 0), chord + 1e-14
