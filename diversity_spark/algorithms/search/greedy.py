"""Greedy max-min selection: the paper's sequential solver for remote-edge, -tree and -cycle."""

import numpy as np

from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.metrics.points import Points


def greedy_max_min(points: Points, k: int, copies: np.ndarray) -> np.ndarray:
    """Farthest-first from position 0. A second copy is at distance 0, so it comes last."""
    picks = farthest_first(points, k).indices
    return fill_with_copies(picks, k, copies - np.bincount(picks, minlength=len(copies)))


def fill_with_copies(picks: np.ndarray, k: int, spare: np.ndarray) -> np.ndarray:
    """`picks`, made up to k from the first positions that have `spare` copies."""
    taken = np.diff(np.minimum(np.cumsum(spare), k - len(picks)), prepend=0)
    return np.concatenate([picks, np.repeat(np.arange(len(spare)), taken)])
