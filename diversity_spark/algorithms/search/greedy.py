"""Greedy max-min selection: the paper's sequential solver for remote-edge, -tree and -cycle."""

import numpy as np

from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.metrics.points import Points


def greedy_max_min(points: Points, k: int, copies: np.ndarray) -> np.ndarray:
    """k positions by farthest-first from position 0. Position i may come up to `copies[i]` times.

    A second copy is at distance 0 from the first, so copies are taken only when no other point is
    left.
    """
    picks = farthest_first(points, k).indices
    return fill_with_copies(picks, k, copies - np.bincount(picks, minlength=len(copies)))


def fill_with_copies(picks: np.ndarray, k: int, spare: np.ndarray) -> np.ndarray:
    """Extend `picks` to k positions, with copies of the first positions that have any `spare`."""
    taken = np.diff(np.minimum(np.cumsum(spare), k - len(picks)), prepend=0)
    return np.concatenate([picks, np.repeat(np.arange(len(spare)), taken)])
