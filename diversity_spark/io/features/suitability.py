"""Warning when the metric seems not to suit the data, judged from a few rows of each batch.

There are two cases: one column makes up nearly all of the distance, or jaccard is used on counts.
"""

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

# Sampling more rows of each batch estimates the variances better, and slows every pass a little.
_ROWS = 128
# A column with this share of the variance leaves the others 1% of a typical distance.
_DOMINANT = 0.98
# Columns with such names share one unit, however little some of them vary.
_AXIS_WORDS = {
    *("x", "y", "z", "easting", "northing", "east", "north", "elevation", "altitude", "alt"),
    *("height", "depth", "latitude", "lat", "longitude", "lon", "lng", "long"),
}


@dataclass(frozen=True)
class MetricEvidence:
    """Evidence from sampled rows that the metric does not suit the data. It merges with `+`.

    `names` are the features, and `moments` estimates their spread. `counts` says that the values
    which jaccard reads as sets look like counts.
    """

    names: tuple[str, ...]
    moments: Moments | None = None
    counts: bool = False

    @classmethod
    def of(
        cls, features: Features, batch: pa.RecordBatch, points: Points, first: bool
    ) -> "MetricEvidence | None":
        """The evidence in a batch, whose points are `points`, or None if there is none.

        Looking for counts extracts rows a second time, so it is done only if the batch is the
        `first`.
        """
        names = features.names
        if features.metric == "jaccard":
            return cls(names, counts=True) if first and _has_counts(features, batch) else None
        if not len(points) or not _may_differ_in_unit(features, points):
            return None
        assert isinstance(points, Dense)
        # Sample at random, since a fixed stride may coincide with a pattern in the rows.
        few = points.values
        if len(few) > _ROWS:
            few = few[np.random.default_rng(0).integers(len(few), size=_ROWS)]
        moments = Moments.of(few)
        squares = moments.squares * (len(points) / len(few))
        return cls(names, replace(moments, count=len(points), squares=squares))

    def __add__(self, other: "MetricEvidence") -> "MetricEvidence":
        parts = [signs.moments for signs in (self, other) if signs.moments]
        moments = Moments.merged(parts) if parts else None
        return MetricEvidence(self.names, moments, self.counts or other.counts)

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
    # Columns that are named by numbers alone, as in a matrix or a spectrum, share one unit.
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
