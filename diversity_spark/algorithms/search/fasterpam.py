"""k-medoids by swaps: FasterPAM (Schubert and Rousseeuw, 2021), on neighbour lists.

One pass over a candidate's clients gives the gain of swapping that candidate with each pick, and a
swap that lowers the cost is made at once. `neighbour_lists.py` defines clients and candidates.

A client can be served only by the picks in its list, and no swap may leave it without one. So the
computed cost is never below the true cost, and the two are equal at the start. The true cost of
these clients therefore never ends above its starting value.
"""

from typing import NamedTuple

import numpy as np

from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.neighbour_lists import (
    ClientLists,
    NeighbourLists,
    by_candidate,
)
from diversity_spark.algorithms.search.rules import QuotaSlack, Rules, allows, record_swap
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.simd import unsigned

# A swap must gain this share of the cost, which is far above the rounding of the sums.
_LEAST_GAIN = 1e-9
# A descent ends after a sweep that lowers the cost by less than this share for each entry of the
# neighbour lists. That is about 0.02% with the longest lists. With short lists, it goes on until no
# swap gains. A descent usually takes under ten sweeps.
_GAIN_PER_ENTRY, _MOST_SWEEPS = 2.5e-11, 50
# The estimated work of the descent after a kick, for each entry of the neighbour lists, and the
# most kicks at an effort of 1.
_KICK_WORK, _MOST_KICKS = 80, 40
# A kick moves two picks, and one more for every `_PICKS_PER_MOVE` picks, up to `_MOST_MOVES`.
_PICKS_PER_MOVE, _MOST_MOVES = 25, 64


class _MedoidState(NamedTuple):
    """The picks, and each client's nearest two picks.

    A pick is known by its slot, from 0 to k − 1, and slot k stands for a client's cap. `slots` has
    each candidate's slot, or -1. Client j is at the distance `nearest[j]` from the pick in slot
    `owners[j]`, and at `second[j]` from the next pick. `losses[s]` is how much the cost would rise
    without the pick in slot s.
    """

    picks: np.ndarray
    slots: np.ndarray
    owners: np.ndarray
    nearest: np.ndarray
    second: np.ndarray
    losses: np.ndarray


def fasterpam(
    lists: NeighbourLists, picks: np.ndarray, count: int, rules: Rules, budget: Budget, seed: int
) -> np.ndarray:
    """Improve `picks`, which are positions among `count` candidates, within the `rules`.

    The search swaps for as long as swaps lower the cost. It then spends the budget on kicks, each
    of which is a few random swaps followed by another descent. The result costs no more than
    `picks`.
    """
    rng, k = np.random.default_rng(seed), len(picks)
    if not rules.fixed < k < count or not lists.weights.any():
        return picks
    lists = lists._replace(weights=lists.weights / lists.weights.max())
    # A client with no pick in its list costs more than all clients do with one.
    forbidden = 2 * lists.weights.sum() / np.maximum(lists.weights, 1e-200)
    lists = lists._replace(caps=np.minimum(lists.caps, forbidden))
    served = by_candidate(lists, count)
    best, least = _descend(lists, served, picks, rules, rng)
    affordable = budget.work() / (_KICK_WORK * lists.candidates.size)
    for _ in range(int(min(affordable, budget.effort * _MOST_KICKS)) if least else 0):
        found, cost = _descend(lists, served, _kicked(best, count, rules, rng), rules, rng)
        if cost < least * (1 - _LEAST_GAIN):
            best, least = found, cost
    return best


def _kicked(picks: np.ndarray, count: int, rules: Rules, rng: np.random.Generator) -> np.ndarray:
    picks, slack = picks.copy(), rules.slack(picks, count)
    others = rng.permutation(np.setdiff1d(np.arange(count), picks))
    for entering in others[: min(2 + len(picks) // _PICKS_PER_MOVE, _MOST_MOVES)]:
        groups, new = slack.groups[picks], slack.groups[entering]
        free = (groups == new) | ((slack.spare[groups] > 0) & (slack.room[new] > 0))
        free[: rules.fixed] = False
        if free.any():
            picks[rng.choice(np.flatnonzero(free))] = entering
            slack = rules.slack(picks, count)
    return picks


def _descend(
    lists: NeighbourLists,
    served: ClientLists,
    picks: np.ndarray,
    rules: Rules,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """The picks that swaps lead to, and their cost."""
    k, clients, count = len(picks), len(lists.weights), len(served.starts) - 1
    slots = np.full(count, -1, np.int32)
    slots[picks] = np.arange(k)
    by_client = np.full(clients, k, np.uint32), np.zeros(clients), np.zeros(clients)
    state = _MedoidState(picks.astype(np.int64), slots, *by_client, np.zeros(k + 1))
    slack, order = rules.slack(picks, count), rng.permutation(count)
    scratch = np.zeros(k + 1), np.empty(k + 1, np.int32), np.full(k + 1, -1)
    _assign_all(lists, state)
    cost = float((lists.weights * state.nearest).sum())
    for _ in range(_MOST_SWEEPS):
        # Sums that were kept up through many swaps have gathered rounding errors.
        lost = lists.weights * (state.second - state.nearest)
        state.losses[:] = np.bincount(state.owners, lost, k + 1)
        cheapest = rules.fixed + np.argsort(state.losses[rules.fixed : k], kind="stable")
        ranking = cheapest, state.losses[cheapest]
        scratch[2][:] = -1
        least = _LEAST_GAIN * cost
        _sweep(lists, served, state, slack, rules.fixed, order, *ranking, least, *scratch)
        before, cost = cost, float((lists.weights * state.nearest).sum())
        if cost >= before * (1 - _GAIN_PER_ENTRY * lists.candidates.size):
            break
    return state.picks, cost


@noalloc_kernel
def _assign_all(lists: NeighbourLists, state: _MedoidState) -> None:
    for j in range(len(lists.weights)):
        _assign(lists, state, j)


@inline_kernel
def _assign(lists: NeighbourLists, state: _MedoidState, j: int) -> None:
    """Find client j's two nearest picks again."""
    state.losses[state.owners[j]] -= lists.weights[j] * (state.second[j] - state.nearest[j])
    owner, nearest, second = len(state.picks), lists.caps[j], lists.caps[j]
    for i in range(lists.candidates.shape[1]):
        slot, gap = state.slots[unsigned(lists.candidates[j, i])], lists.distances[j, i]
        if slot >= 0 and slot != owner and gap < second:
            if gap < nearest:
                owner, nearest, second = slot, gap, nearest
            else:
                second = gap
    state.owners[j], state.nearest[j], state.second[j] = owner, nearest, second
    state.losses[owner] += lists.weights[j] * (second - nearest)


@noalloc_kernel
def _sweep(
    lists: NeighbourLists,
    served: ClientLists,
    state: _MedoidState,
    slack: QuotaSlack,
    fixed: int,
    order: np.ndarray,
    cheapest: np.ndarray,
    first_losses: np.ndarray,
    least: float,
    refunds: np.ndarray,
    touched: np.ndarray,
    touched_by: np.ndarray,
) -> None:
    """Try each candidate in `order`, and make the swaps that gain more than `least`.

    `cheapest` has the slots by their `first_losses`, which they had before this sweep.
    """
    k, head = len(state.picks), 0
    for entering in order:
        if state.slots[entering] >= 0:
            continue
        gain, count = 0.0, 0
        for at in range(served.starts[entering], served.starts[entering + 1]):
            j, gap = served.clients[unsigned(at)], served.distances[unsigned(at)]
            if gap < state.second[j]:
                owner, weight, nearest = state.owners[j], lists.weights[j], state.nearest[j]
                if touched_by[owner] != entering:
                    touched_by[owner], touched[count], refunds[owner] = entering, owner, 0.0
                    count += 1
                gain += weight * max(nearest - gap, 0.0)
                refunds[owner] += weight * (state.second[j] - max(nearest, gap))
        best, price = -1, gain - least
        for at in range(count):
            slot = touched[at]
            loss = state.losses[slot] - refunds[slot]
            if fixed <= slot < k and loss < price and allows(slack, state.picks[slot], entering):
                best, price = slot, loss
        # A pick that shares no client with the candidate gets no refund, so among those picks only
        # the cheapest one that may leave has to be tried.
        while head < len(cheapest) and state.losses[cheapest[head]] > first_losses[head] + least:
            head += 1
        for at in range(head, len(cheapest)):
            if first_losses[at] >= price:
                break
            slot = cheapest[at]
            if state.losses[slot] < price and allows(slack, state.picks[slot], entering):
                best, price = slot, state.losses[slot]
        if best < 0:
            continue
        leaving = state.picks[best]
        record_swap(slack, leaving, entering)
        state.picks[best], state.slots[entering], state.slots[leaving] = entering, best, -1
        for moved in (leaving, entering):
            for at in range(served.starts[moved], served.starts[moved + 1]):
                if served.distances[at] <= state.second[served.clients[at]]:
                    _assign(lists, state, served.clients[at])
