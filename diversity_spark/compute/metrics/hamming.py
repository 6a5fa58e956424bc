"""Hamming distance: how many bits differ."""

from typing import Any

from diversity_spark.compute.kernels.jit import inline_kernel
from diversity_spark.compute.metrics.metric import Faults
from diversity_spark.compute.metrics.overlap import BitRows, Overlap, SparseRows, overlap_distances
from diversity_spark.compute.metrics.points import Bits, Dense, Points, Sparse, rows_with


class BitStrings(BitRows):
    """The view of packed bits under the Hamming metric."""


class SparseBitStrings(SparseRows):
    """The view of sparse bits under the Hamming metric."""


@inline_kernel
def _one(apart: Any, shared: Any) -> float:
    return 1.0


class Hamming(Overlap):
    """The number of bits in which two rows differ. Every value must be 0 or 1."""

    name = "hamming"
    unit = "bits"
    divisor = staticmethod(_one)
    distances = overlap_distances(_one, BitStrings, SparseBitStrings)
    takes_packed_bits = True
    # It is the Manhattan distance between corners of a cube.
    negative_type = True

    def faults(self, raw: Points) -> Faults:
        if isinstance(raw, Bits):
            return {}
        assert isinstance(raw, Dense | Sparse)
        # Read as "not zero", bytes and embeddings would all be alike.
        odd = rows_with(raw, (raw.values != 0) & (raw.values != 1))
        return {"a value other than 0 or 1 (bytes of bits need --packed-bits)": odd}
