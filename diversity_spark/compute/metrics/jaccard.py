"""Jaccard distance: the share of their union that two sets do not share; 0 if both are empty."""

from typing import Any

from diversity_spark.compute.kernels.jit import inline_kernel
from diversity_spark.compute.metrics.overlap import BitRows, Overlap, SparseRows, overlap_distances


class BitSets(BitRows):
    """A view's class is what tells a kernel the metric."""


class SparseSets(SparseRows):
    pass


@inline_kernel
def union(apart: Any, shared: Any) -> Any:
    return apart + shared


class Jaccard(Overlap):
    name = "jaccard"
    divisor = staticmethod(union)
    distances = overlap_distances(union, BitSets, SparseSets)
    takes_sets = True
    takes_packed_bits = True
    negative_type = True

    def mean_bound(self, k: int) -> float:
        return 1.0

    def distance_at(self, similarity: float) -> float:
        return 1 - similarity
