"""All that a k-medoids search knows of the distances: each client's nearest candidates.

A client is a weighted row whose distance to the nearest pick counts, and a candidate is a row that
may be picked. Only a candidate that is nearer than a client's second pick can matter to it, and
there are about two of those for each candidate a pick. So short lists stand in for the matrix.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.geometry.pairwise import BAND_ENTRIES
from diversity_spark.compute.geometry.several_nearest import several_nearest
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.points import Points

# A list has this many times the candidates that there are for each pick. Twice as many gain under
# 0.05% on text embeddings, for twice the memory.
REACH = 4
# It also has this many of the nearest picks, wherever they are.
LISTED_PICKS = 4
# With fewer rows for each pick, a search has little to choose from.
ROWS_A_PICK = 4
# An entry's position and distance, by client and again by candidate.
_ENTRY_BYTES, _MOST_ENTRIES, _FEWEST_ENTRIES = 16, 2**23, 2**16
# Clients measured at once, at least: each call lays the candidates out anew.
BAND_CLIENTS = 4096


def most_entries(memory: int) -> int:
    """How many entries all the lists of a search may have together."""
    return min(_MOST_ENTRIES, max(_FEWEST_ENTRIES, memory // _ENTRY_BYTES))


def most_rows(k: int, memory: int) -> int:
    """How many rows may be both the clients and the candidates of a search."""
    entries = most_entries(memory)
    return max(math.isqrt(entries * max(k, REACH) // REACH), ROWS_A_PICK * k)


def list_length(candidates: int, k: int) -> int:
    return min(candidates, max(REACH * candidates // k, 16))


class NeighbourLists(NamedTuple):
    """Client j is `distances[j, i]` from the candidate `candidates[j, i]`, which may come twice.

    It never counts as farther than its cap, the distance to the nearest --away-from row. Each
    client has its own unit, so that any distance fits a float32, and its weight is per that unit.
    """

    candidates: np.ndarray
    distances: np.ndarray
    weights: np.ndarray
    caps: np.ndarray

    @staticmethod
    def join(parts: Sequence["NeighbourLists"]) -> "NeighbourLists":
        return NeighbourLists(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def list_neighbours(
    clients: Block, weights: np.ndarray, candidates: Points, picks: np.ndarray, length: int
) -> NeighbourLists:
    """Each client's `length` nearest candidates, and its nearest `picks`, which are positions."""
    caps, parts = clients.tags.get(GAP, np.full(len(clients), np.inf)), []
    picked, step = candidates.take(picks), max(BAND_CLIENTS, BAND_ENTRIES // length)
    for start in range(0, len(clients), step):
        band = slice(start, start + step)
        points = clients.points.take(band)
        found, gaps = several_nearest(points, candidates, length)
        if len(picks) and length < len(candidates):
            places, more = several_nearest(points, picked, LISTED_PICKS)
            found, gaps = (
                np.hstack([found, picks.astype(np.int32)[places]]),
                np.hstack([gaps, more]),
            )
        units = gaps.max(axis=1)
        units[units == 0] = 1.0
        distances = (gaps / units[:, None]).astype(np.float32)
        parts.append(NeighbourLists(found, distances, weights[band] * units, caps[band] / units))
    return NeighbourLists.join(parts)


def discount_self(lists: NeighbourLists, counts: np.ndarray) -> None:
    """Where a client is itself a candidate, keep that from serving all the rows that it stands for.

    Of `counts[j]` rows only one is at distance 0. The others are taken to be as far as the next
    candidate. In many dimensions a search would otherwise pick rows for having been sampled. A
    point that several clients share is a real duplicate, and stays as it is.
    """
    clients, places = np.nonzero(lists.distances == 0)
    selves = lists.candidates[clients, places]
    pairs = np.unique(np.column_stack([selves, clients]), axis=0)
    shared = np.bincount(pairs[:, 0])[selves] > 1
    alone = ~shared & (counts[clients] > 1)
    clients, places = clients[alone], places[alone]
    lists.distances[clients, places] = 1.0
    nexts = lists.distances.min(axis=1)[clients]
    lists.distances[clients, places] = (1 - 1 / counts[clients]) * nexts


class ClientLists(NamedTuple):
    """The lists turned round: from `starts[c]` to `starts[c + 1]`, those that have candidate c."""

    starts: np.ndarray
    clients: np.ndarray
    distances: np.ndarray


def by_candidate(lists: NeighbourLists, count: int) -> ClientLists:
    """For `count` candidates. Each has a client once, and its clients in order."""
    size = lists.candidates.size
    entries = np.empty(size, np.uint32), np.empty(size, np.float32)
    served = ClientLists(np.zeros(count + 1, np.int64), *entries)
    _transpose(lists, served, np.empty(count, np.int64), np.empty(count, np.int64))
    return served


@noalloc_kernel
def _transpose(
    lists: NeighbourLists, served: ClientLists, last: np.ndarray, ends: np.ndarray
) -> None:
    clients, length = lists.candidates.shape
    for c in range(len(last)):
        last[c] = -1
    for j in range(clients):
        for i in range(length):
            c = lists.candidates[j, i]
            served.starts[c + 1] += last[c] != j
            last[c] = j
    for c in range(len(last)):
        served.starts[c + 1] += served.starts[c]
        last[c], ends[c] = -1, served.starts[c]
    for j in range(clients):
        for i in range(length):
            c = lists.candidates[j, i]
            if last[c] != j:
                served.clients[ends[c]], served.distances[ends[c]] = j, lists.distances[j, i]
                ends[c] += 1
                last[c] = j
