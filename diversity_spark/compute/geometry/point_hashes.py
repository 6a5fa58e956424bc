"""A 64-bit hash of each point, independent of its layout, its precision and its position."""

import numpy as np

from diversity_spark.compute.kernels.hashing import MULTIPLIER
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.simd import popcount
from diversity_spark.compute.metrics.metric import frozen
from diversity_spark.compute.metrics.points import Bits, Dense, Points

_ONE = np.float64(1).view(np.uint64)


def point_hashes(points: Points) -> np.ndarray:
    """Each point's uint64 hash: the sum of a hash of each nonzero value with its column."""
    hashes = np.zeros(len(points), np.uint64)
    if isinstance(points, Dense):
        _hash_dense(hashes, *frozen(points.values))
    elif isinstance(points, Bits):
        _hash_bits(hashes, *frozen(points.words))
    else:
        rows = points.to_sparse()
        _hash_sparse(hashes, *frozen(rows.offsets, rows.indices, rows.values.view(np.uint64)))
    return hashes


@inline_kernel
def _term(index: int | np.int64, value: np.uint64) -> np.uint64:
    """`value` has the bits of a float64. Zero, with either sign, gives 0."""
    mixed = (value ^ (value >> np.uint64(32))) * MULTIPLIER + np.uint64(index)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(29))) * MULTIPLIER
    return mixed ^ (mixed >> np.uint64(32)) if value << np.uint64(1) else np.uint64(0)


@noalloc_kernel
def _hash_dense(hashes: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(hashes)):
        total = np.uint64(0)
        for axis in range(values.shape[1]):
            total += _term(axis, np.float64(values[i, axis]).view(np.uint64))
        hashes[i] = total


@noalloc_kernel
def _hash_sparse(
    hashes: np.ndarray, offsets: np.ndarray, indices: np.ndarray, values: np.ndarray
) -> None:
    for i in range(len(hashes)):
        for at in range(offsets[i], offsets[i + 1]):
            hashes[i] += _term(indices[at], values[at])


@noalloc_kernel
def _hash_bits(hashes: np.ndarray, words: np.ndarray) -> None:
    for i in range(len(hashes)):
        for place in range(words.shape[1]):
            word = words[i, place]
            while word:
                below = word - np.uint64(1)
                hashes[i] += _term(64 * place + np.int64(popcount(below & ~word)), _ONE)
                word &= below
