"""Grouping positions by an integer label, such as each row's cluster or its target partition."""

from collections.abc import Iterator

import numpy as np

from diversity_spark.compute.kernels.jit import noalloc_kernel


def by_label(order: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The positions in `order`, stably sorted by their labels, which are integers from 0."""
    # numpy sorts 16-bit keys by radix.
    keys = labels.astype(np.min_scalar_type(labels.max(initial=0)))[order]
    return order[np.argsort(keys, kind="stable")]


def split_by_label(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label that occurs, from the lowest, with the ascending positions that have it."""
    order = by_label(np.arange(len(labels)), labels)
    parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return ((int(labels[part[0]]), part) for part in parts if len(part))


def first_of_each(owners: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The positions of the first `room[c]` rows of each cluster c. `room` is reduced in place."""
    chosen = np.zeros(len(owners), bool)
    _mark_first(owners, room, chosen)
    return np.flatnonzero(chosen)


@noalloc_kernel
def _mark_first(owners: np.ndarray, room: np.ndarray, chosen: np.ndarray) -> None:
    for i in range(len(owners)):
        if room[owners[i]] > 0:
            room[owners[i]] -= 1
            chosen[i] = True
