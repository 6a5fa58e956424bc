"""Signs that a distance does not suit the data, from a few rows of each batch of a pass."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.compute.metrics.points import Dense, Points, Sparse
from diversity_spark.io.features.columns import listed, words
from diversity_spark.io.features.extraction import COORDINATES, DENSE, SPARSE, Features
from diversity_spark.io.features.moments import Moments
from diversity_spark.io.features.scaling import ScaledFeatures

# More rows of a batch give surer shares, and slow every pass a little.
_ROWS = 128
# A column with this share of the variance leaves the others 1% of a typical distance.
_DOMINANT = 0.98
# Columns with such names share one unit, however little some of them vary.
_AXIS_WORDS = {
    *("x", "y", "z", "easting", "northing", "east", "north", "elevation", "altitude", "alt"),
    *("height", "depth", "latitude", "lat", "longitude", "lon", "lng", "long"),
}


@dataclass(frozen=True)
class Signs:
    """What some rows show: the `moments` of named columns, and whether sets had `counts`."""

    names: tuple[str, ...]
    moments: Moments | None = None
    counts: bool = False

    @classmethod
    def of(
        cls, features: Features, batch: pa.RecordBatch, points: Points, first: bool
    ) -> "Signs | None":
        """`points` are the batch's. Counts take a second reading, so only the `first` has it."""
        names = features.names
        if features.metric == "jaccard":
            return cls(names, counts=True) if first and _has_counts(features, batch) else None
        if not len(points) or not _may_differ_in_unit(features, points):
            return None
        assert isinstance(points, Dense)
        # At random, since a stride may keep step with the rows' own pattern.
        few = points.values
        if len(few) > _ROWS:
            few = few[np.random.default_rng(0).integers(len(few), size=_ROWS)]
        moments = Moments.of(few)
        squares = moments.squares * (len(points) / len(few))
        return cls(names, replace(moments, count=len(points), squares=squares))

    def __add__(self, other: "Signs") -> "Signs":
        parts = [signs.moments for signs in (self, other) if signs.moments]
        moments = Moments.merged(parts) if parts else None
        return Signs(self.names, moments, self.counts or other.counts)

    def warn(self) -> None:
        if self.counts:
            warning = (
                f"jaccard sees only which values of {listed(self.names)} are not zero, and they "
                "look like counts; --metric weighted-jaccard compares those."
            )
        elif (name := self._dominant()) is not None:
            warning = (
                f"Column {name[:40]!r} makes up nearly all of the distance, since it varies far "
                "more than the others; --scale standard puts them on one footing."
            )
        else:
            return
        warnings.warn(warning, DiversityWarning, stacklevel=2)

    def _dominant(self) -> str | None:
        if self.moments is None or np.count_nonzero(self.moments.span) < 2:
            return None
        deviations = self.moments.deviations()
        variances = np.square(deviations / deviations.max())
        return self.names[variances.argmax()] if 1 / variances.sum() >= _DOMINANT else None


def _may_differ_in_unit(features: Features, points: Points) -> bool:
    if features.layout != COORDINATES or isinstance(features, ScaledFeatures):
        return False
    if not (points.metric.norm and points.metric.takes_scaled) or features.dimensions < 2:
        return False
    # Names without a word are numbers, as of a matrix or a spectrum.
    return any(found and not _AXIS_WORDS & set(found) for found in map(words, features.names))


def _has_counts(features: Features, batch: pa.RecordBatch) -> bool:
    if features.layout not in (COORDINATES, DENSE, SPARSE):
        return False
    as_counts = replace(features, metric="weighted-jaccard", invalid="skip")
    with suppress(InputError):
        found = as_counts.extract(batch.slice(0, _ROWS), str)
        assert isinstance(found.points, Sparse)
        # Sets may be written with any one value for their members, such as 255.
        return len(np.unique(found.points.values)) > 1
    return False
