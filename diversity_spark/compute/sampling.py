"""Bottom-k sampling: a seeded random sample that can be drawn in parts and merged.

Each row gets a random key that depends only on the row and the seed, and the sample is the k rows
with the lowest keys. A row that is among the lowest k of the whole input is also among the lowest k
of its own part. So a sample of the parts' samples is the sample of the whole, however the rows were
cut into parts and in whatever grouping the parts are merged.
"""

import numpy as np

from diversity_spark.compute.block import Block
from diversity_spark.compute.identity import scramble


def uniform_sample(block: Block, k: int, seed: int) -> Block:
    """The bottom-k sample of a block, in key order. A row's key is a seeded hash of its id.

    To merge samples, join them and sample again with the same `k` and `seed`.
    """
    return block.take(bottom_k(scramble(block.ids, seed), k))


def bottom_k(keys: np.ndarray, k: int) -> np.ndarray:
    """The positions of the `k` lowest keys, or of all if there are fewer, in key order.

    Of equal keys, the one at the lower position comes first.
    """
    lowest = _up_to_kth(keys, k)
    order = np.argsort(keys[lowest])
    in_order = keys[lowest[order]]
    # A stable sort is several times slower, and random keys seldom tie.
    if (in_order[1:] == in_order[:-1]).any():
        order = np.argsort(keys[lowest], kind="stable")
    return lowest[order[:k]]


def bottom_k_distinct(keys: np.ndarray, k: int) -> np.ndarray:
    """As `bottom_k`, but a key that repeats counts once, at its first position."""
    # The lowest 2k keys are enough, unless most of them are repeats.
    lowest = _up_to_kth(keys, 2 * k)
    firsts = lowest[np.unique(keys[lowest], return_index=True)[1]]
    if len(firsts) < k:
        firsts = np.unique(keys, return_index=True)[1]
    return firsts[:k]


def kth_lowest(keys: np.ndarray, k: int) -> np.number:
    """The highest key that a bottom-k sample admits. `k` is from 1 to the number of keys."""
    return np.partition(keys, k - 1)[k - 1]


def _up_to_kth(keys: np.ndarray, k: int) -> np.ndarray:
    """The positions, in rising order, of the `k` lowest keys and of any that tie with the kth."""
    if len(keys) <= k:
        return np.arange(len(keys))
    return np.flatnonzero(keys <= kth_lowest(keys, k))
