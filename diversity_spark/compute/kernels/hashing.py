"""Integer hashes. They are the same on every machine, and no defence against chosen keys."""

import numpy as np

from diversity_spark.compute.kernels.jit import inline_kernel

# 2⁶⁴ over the golden ratio. The top bits of its multiples separate nearby keys best (Knuth).
MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@inline_kernel
def fibonacci_hash(key: int | np.integer) -> np.uint64:
    """A uint64 whose top bits depend on all bits of `key`."""
    return np.uint64(key) * MULTIPLIER


def splitmix64(steps: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The output of the generator SplitMix64 after each number of `steps` from a uint64 `state`."""
    mixed = steps.astype(np.uint64) * MULTIPLIER + state
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))
