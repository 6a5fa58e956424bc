"""Choosing medoids one at a time, for the representative objective.

`seed_order` draws the first picks at random, as k-means++ does. `greedy_order` orders the final
picks by greedy facility location, so that each prefix represents the rows well.
"""

import heapq
import math

import numpy as np

from diversity_spark.algorithms.search.neighbour_lists import (
    REACH,
    ClientLists,
    NeighbourLists,
    by_candidate,
    discount_self,
    list_neighbours,
)
from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.kernels.jit import kernel
from diversity_spark.compute.metrics.points import Points

# Seeds are drawn in batches, each of which adds this share to their number. Larger batches take
# fewer calls, but more of their seeds fall near each other.
_SEED_GROWTH = 1 / 8
# Each stage makes the order `_STAGE_GROWTH` times as long. The first orders `_FIRST_STAGE` picks.
_STAGE_GROWTH, _FIRST_STAGE = 4, 8
# For each pick that is in order when a stage ends, the stage uses this many clients and this many
# candidates. It never uses fewer than `_FEWEST_CLIENTS` clients.
_CLIENTS_PER_PICK, _CANDIDATES_PER_PICK, _FEWEST_CLIENTS = 32, 64, 2048


def seed_order(rows: Block, fixed: int, k: int, rng: np.random.Generator) -> np.ndarray:
    """An order of all the rows, whose first k are the starting picks.

    The first `fixed` rows stay first. Each further seed is drawn with a weight of its distance to
    the earlier seeds, as in k-means++. The other rows follow in the order of their last draw.
    """
    gaps = _gaps(rows, rows.points.take(slice(fixed)))
    taken, waiting = [np.arange(fixed)], np.arange(fixed, len(rows))
    while (count := len(rows) - len(waiting)) < k:
        sizes = np.where(np.isinf(gaps[waiting]), 1.0, gaps[waiting])
        waiting = waiting[np.argsort(-sizes / (1 - rng.random(len(waiting))), kind="stable")]
        seeds, waiting = np.split(waiting, [min(k - count, 1 + int(count * _SEED_GROWTH))])
        gaps = np.minimum(gaps, nearest(rows.points, rows.points.take(seeds))[1])
        taken.append(seeds)
    return np.concatenate([*taken, waiting])


def greedy_order(
    picks: Points, fixed: int, clients: Block, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """An order of the picks: the first `fixed`, then each time the one that lowers the cost most.

    Early picks serve many clients and late picks few. So the order is built in stages, and each
    stage has neighbour lists of the length that it needs.
    """
    order, waiting = np.arange(fixed), rng.permutation(np.arange(fixed, len(picks)))
    shuffled = rng.permutation(len(clients))
    while len(waiting):
        goal = min(len(picks), max(_FIRST_STAGE, _STAGE_GROWTH * len(order)))
        few = shuffled[: max(_FEWEST_CLIENTS, _CLIENTS_PER_PICK * goal)]
        rows, offered = clients.take(few), waiting[: _CANDIDATES_PER_PICK * goal]
        length = math.ceil(REACH * len(offered) / max(len(order), REACH))
        rows = Block(rows.points, rows.ids, tags={GAP: _gaps(rows, picks.take(order))})
        lists = list_neighbours(rows, weights[few], picks.take(offered), order[:0], length)
        discount_self(lists, weights[few] * len(clients) / len(few))
        # With no pick and no --away-from row, a client starts at its farthest candidate's distance.
        lists = lists._replace(caps=np.where(np.isinf(lists.caps), 1.0, lists.caps))
        chosen = _lazy_greedy(lists, by_candidate(lists, len(offered)), goal - len(order))
        order, waiting = np.append(order, offered[chosen]), np.delete(waiting, chosen)
    return order


def _gaps(rows: Block, picks: Points) -> np.ndarray:
    """Each row's distance to the nearest pick or --away-from row."""
    return np.minimum(nearest(rows.points, picks)[1], rows.tags.get(GAP, np.inf))


@kernel
def _lazy_greedy(lists: NeighbourLists, served: ClientLists, count: int) -> np.ndarray:
    """Choose `count` candidates by Minoux's lazy greedy algorithm.

    A candidate's saving only shrinks. So if its recomputed saving still beats the stale savings of
    all others, it is the best candidate.
    """
    gaps, chosen = lists.caps.copy(), np.empty(count, np.int64)
    heap = [(-np.inf, c) for c in range(len(served.starts) - 1)]
    for rank in range(count):
        while True:
            c, saving = heapq.heappop(heap)[1], 0.0
            for at in range(served.starts[c], served.starts[c + 1]):
                j = served.clients[at]
                saving += lists.weights[j] * max(gaps[j] - served.distances[at], 0.0)
            if not heap or (-saving, c) <= heap[0]:
                break
            heapq.heappush(heap, (-saving, c))
        chosen[rank] = c
        for at in range(served.starts[c], served.starts[c + 1]):
            gaps[served.clients[at]] = min(gaps[served.clients[at]], served.distances[at])
    return chosen
