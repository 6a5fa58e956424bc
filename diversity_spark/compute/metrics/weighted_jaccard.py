"""Weighted Jaccard distance for counts: 1 − Σmin / Σmax, or 0 if both rows are all zero.

It equals the Jaccard distance between the areas under two histograms, so it has all the properties
of the Jaccard distance. Counts are mostly zero, and are always held as sparse rows.
"""

from diversity_spark.compute.metrics.jaccard import Jaccard, union
from diversity_spark.compute.metrics.metric import Faults
from diversity_spark.compute.metrics.overlap import SparseRows, overlap_distances
from diversity_spark.compute.metrics.points import Dense, Points, Sparse, rows_with


class Counts(SparseRows):
    """The view of sparse counts under weighted Jaccard."""


class WeightedJaccard(Jaccard):
    """The Jaccard distance between rows of counts, none of which may be negative."""

    name = "weighted-jaccard"
    distances = overlap_distances(union, Counts)
    takes_sets = False
    takes_packed_bits = False

    def faults(self, raw: Points) -> Faults:
        assert isinstance(raw, Dense | Sparse)
        return {"a value below 0, which is no count": rows_with(raw, raw.values < 0)}
