"""The greedy sweep that drops only copies, by a hash table, in constant time for each point."""

import sys

import numpy as np

from diversity_spark.compute.geometry.nets.states import KEPT, UNDECIDED, outcome
from diversity_spark.compute.kernels.hashing import MULTIPLIER
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.simd import prefetch
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Points

# The radius within which a point has only its copies: points with the very same values. It is the
# smallest number above 0, since at the radius 0 no point is near any other.
COPIES = sys.float_info.min

# A slot is prefetched this many points before it is needed, which hides most of its latency.
_AHEAD = 16


def sweep_copies(
    points: Points,
    hashes: np.ndarray,
    order: np.ndarray,
    groups: np.ndarray,
    states: np.ndarray,
    keepers: np.ndarray,
) -> None:
    """Do what `sweep.sweep` does at the radius `COPIES`, into `states` and `keepers`."""
    # Two rows with the same point have the same hash only if they have the same group too.
    hashes = (hashes + groups.astype(np.uint64)) * MULTIPLIER
    bits = len(order).bit_length() + 1
    homes = (hashes[order] >> np.uint64(64 - bits)).astype(np.int64)
    _sweep(points.view, order, hashes, homes, np.full(2**bits, -1), states, keepers)


@noalloc_kernel
def _sweep(
    view: View,
    order: np.ndarray,
    hashes: np.ndarray,
    homes: np.ndarray,
    table: np.ndarray,
    states: np.ndarray,
    keepers: np.ndarray,
) -> None:
    """The `table` has a slot for each distinct point: a kept copy, or else an undecided one."""
    for at, i in enumerate(order):
        prefetch(table, homes[min(at + _AHEAD, len(homes) - 1)])
        slot = homes[at]
        j = table[slot]
        while j >= 0 and (hashes[j] != hashes[i] or distance(view, i, view, j) > 0):
            slot = (slot + 1) & (len(table) - 1)
            j = table[slot]
        has_keeper = j >= 0 and states[j] == KEPT
        if states[i] != KEPT:
            keepers[i] = j if has_keeper else -1
            states[i] = outcome(states[i], has_keeper, j >= 0)
        if not has_keeper and (states[i] == KEPT or states[i] == UNDECIDED):
            table[slot] = i
