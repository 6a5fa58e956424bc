"""Guided local search for k points of a threshold graph that are all more than a threshold apart.

Two picks that are too close are said to overlap, and the closer they are, the larger the overlap. A
pick that overlaps others moves to the point where its total overlap is least. Each pair that still
overlaps after the move gets a growing penalty, which drives the search out of local optima. The
same method is used to pack shapes.
"""

from typing import NamedTuple

import numpy as np

from diversity_spark.algorithms.search.rules import QuotaSlack, allows, record_swap
from diversity_spark.algorithms.search.threshold_graph import (
    ThresholdGraph,
    least_length,
    move_close_to_front,
)
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel

# Overlaps are integers, so that adding and removing a pick leaves no rounding error. A pair that
# overlaps counts `_TOUCHING`, which favours few overlaps. It counts a further `_PER_LENGTH` for
# each unit of length by which it is too close, which favours shallow overlaps.
_TOUCHING, _PER_LENGTH = 1000, 4096
# No overlap counts as deeper than this, which keeps the sums within 32 bits.
_DEEPEST = 2
# An overlap with a cap counts this many times, since a cap cannot move away as a pick can.
_CAP_WEIGHT = 16
# A flag that is added to the overlap at each picked point.
_TAKEN = 2**30

# A pick keeps penalties for this many other picks. Each further penalty slows every move.
_PENALTIES_PER_PICK = 6
# The share by which a penalty grows at each move that leaves its pair overlapping. Faster growth
# escapes from a local optimum sooner, but searches less around it.
_GROWTH = 0.6
# The factor by which a pick's penalties shrink at each of its moves. With a smaller factor the
# search forgets earlier local optima sooner, and may return to them.
_DECAY = 0.99
# A pick with a higher penalty than this jumps to a random point. A lower limit breaks up more good
# arrangements.
_STUCK_PENALTY = 200.0
# The number of points that a move looks at, which must be a power of two. A larger window finds
# better moves, but leaves work for fewer of them.
_WINDOW = 2048
# The estimated work of a move, besides the work on its window and its neighbour lists.
_MOVE_WORK = 600


class _PenaltyState(NamedTuple):
    """The state of one guided local search. A slot is an index into `picks`.

    - `slots[i]` is the slot of the pick at point i, or -1.
    - `overlaps[i]` is the total overlap that a pick would have at point i.
    - The points that a pick at point i would overlap come first in the graph's list for i, and end
      at `ends[i]`. That entry is -1 until it is first needed.
    - The pick in slot s counts its overlap with the pick in slot `partners[s, f]` a further
      `penalties[s, f]` times.
    - `queue` is a ring buffer of the slots that may overlap, and `queued` marks those slots.
    """

    threshold: float
    picks: np.ndarray
    slots: np.ndarray
    overlaps: np.ndarray
    ends: np.ndarray
    partners: np.ndarray
    penalties: np.ndarray
    queue: np.ndarray
    queued: np.ndarray


def guided_local_search(
    graph: ThresholdGraph,
    picks: np.ndarray,
    slack: QuotaSlack,
    threshold: float,
    moves: int,
    rng: np.random.Generator,
) -> tuple[float, int]:
    """Move `picks` in place until all are more than `threshold` apart, or `moves` are used up.

    `slack` is updated with each move. Returns the least length among the picks, which is infinite
    if the graph lists no pair of them, and the work done.
    """
    k, n = len(picks), len(graph.caps)
    slots = np.full(n, -1)
    depths = np.clip(threshold - graph.caps, 0, _DEEPEST)
    weights = _CAP_WEIGHT * (_TOUCHING + _PER_LENGTH * depths)
    overlaps = (weights * (graph.caps <= threshold)).astype(np.int32)
    penalties = np.zeros((k, _PENALTIES_PER_PICK), np.int64), np.zeros((k, _PENALTIES_PER_PICK))
    queue = rng.permutation(k), np.ones(k, np.bool_)
    state = _PenaltyState(
        float(threshold), picks, slots, overlaps, np.full(n, -1), *penalties, *queue
    )
    work = _move_picks(graph, state, slack, moves, int(rng.integers(2**31)))
    return least_length(graph, picks, slots >= 0), work


@noalloc_kernel
def _move_picks(
    graph: ThresholdGraph, state: _PenaltyState, slack: QuotaSlack, moves: int, draw: int
) -> int:
    picks, queue, queued = state.picks, state.queue, state.queued
    k, n, work = len(picks), len(state.overlaps), 0
    for slot in range(k):
        work += _toggle_pick(graph, state, slot, -1.0)
    head, tail, waiting = 0, 0, k
    while waiting and moves:
        slot = queue[head]
        head, waiting, queued[slot] = head + 1 if head + 1 < k else 0, waiting - 1, False
        if state.overlaps[picks[slot]] == _TAKEN:
            continue
        moves -= 1
        draw = (draw * 1103515245 + 12345) & (2**31 - 1)
        old, anywhere = picks[slot], (draw * n) >> 31
        stuck = _decay(state.penalties[slot])
        work += _MOVE_WORK + min(n, _WINDOW) // 3 + 2 * _toggle_pick(graph, state, slot, 1.0)
        point = _least_overlap(graph, state, slack, old, draw)
        if stuck and state.slots[anywhere] < 0 and allows(slack, old, anywhere):
            point = anywhere
        picks[slot] = point
        record_swap(slack, old, point)
        _toggle_pick(graph, state, slot, -1.0)
        # The picks that it overlaps now, and then itself, get another turn.
        for at in range(graph.starts[point], state.ends[point] + 1):
            other = state.slots[graph.others[at]] if at < state.ends[point] else slot
            if other >= 0 and other != slot:
                # A random rate, so that two picks do not push each other to and fro in step.
                rate = 1 + _GROWTH * (0.5 + (((draw >> 8) + 61 * other) & 127) / 128)
                _penalise(state, slot, other, rate)
                _penalise(state, other, slot, rate)
            if other >= 0 and not queued[other]:
                queue[tail], queued[other] = other, True
                tail, waiting = tail + 1 if tail + 1 < k else 0, waiting + 1
    return work


@inline_kernel
def _toggle_pick(graph: ThresholdGraph, state: _PenaltyState, slot: int, sign: float) -> int:
    """Take the pick in `slot` out of the overlaps and add its penalties; a `sign` of -1 undoes it.

    With the pick taken out, `overlaps` holds what that pick would pay at each point. Returns the
    work.
    """
    work, point = 0, state.picks[slot]
    for f in range(-1, _PENALTIES_PER_PICK):
        source = point if f < 0 else state.picks[state.partners[slot, f]]
        weight = -1.0 if f < 0 else state.penalties[slot, f]
        work += _add_overlap(graph, state, source, sign * weight)
    state.overlaps[point] -= int(sign) * _TAKEN
    state.slots[point] = slot if sign < 0 else -1
    return work


@inline_kernel
def _decay(penalties: np.ndarray) -> bool:
    """Lower the penalties. True if one had grown so large that the pick must be stuck."""
    stuck = False
    for f in range(len(penalties)):
        stuck |= penalties[f] > _STUCK_PENALTY
        penalties[f] = max(0.0, (1 + penalties[f]) * _DECAY - 1) * (penalties[f] <= _STUCK_PENALTY)
    return stuck


@inline_kernel
def _least_overlap(
    graph: ThresholdGraph, state: _PenaltyState, slack: QuotaSlack, old: int, draw: int
) -> int:
    """The allowed point with the least overlap, for the pick at `old`.

    If the points are many, only the neighbours of `old` and a random window of others are tried.
    """
    overlaps, new = state.overlaps, old
    start = (draw * (len(overlaps) + _WINDOW)) >> 31
    start = max(0, min(start - _WINDOW, len(overlaps) - _WINDOW))
    window, salt, least = overlaps[start : start + _WINDOW], (draw >> 8) & (_WINDOW - 1), 2**62
    for at in range(len(window)):
        # A minimum that carries its position vectorises, and the salt breaks ties at random.
        least = min(least, int(window[at]) * _WINDOW + (at ^ salt))
    best = start + ((least & (_WINDOW - 1)) ^ salt)
    if allows(slack, old, best):
        new = best if overlaps[best] < overlaps[old] else old
    else:
        for x in range(start, start + len(window)):
            if overlaps[x] < overlaps[new] and allows(slack, old, x):
                new = x
    for at in range(graph.starts[old], state.ends[old] if len(overlaps) > _WINDOW else 0):
        x = int(np.int64(graph.others[at]))
        if overlaps[x] < overlaps[new] and allows(slack, old, x):
            new = x
    return new


@inline_kernel
def _add_overlap(graph: ThresholdGraph, state: _PenaltyState, point: int, weight: float) -> int:
    """Add `weight` times the overlap with a pick at `point` to the overlaps. Returns the work."""
    if not weight:
        return 0
    start, others, lengths = graph.starts[point], graph.others, graph.lengths
    if state.ends[point] < 0:
        state.ends[point] = move_close_to_front(graph, point, state.threshold)
    overlaps, others, lengths = state.overlaps, others[start : state.ends[point]], lengths[start:]
    base, slope = weight * (_TOUCHING + _PER_LENGTH * state.threshold), weight * _PER_LENGTH
    deepest = state.threshold - _DEEPEST
    for at in range(len(others)):
        overlaps[others[at]] += np.int32(base - slope * max(lengths[at], deepest))
    return 15 + 3 * len(others)


@inline_kernel
def _penalise(state: _PenaltyState, slot: int, other: int, rate: float) -> None:
    """Raise the penalty of `slot` for `other`; a new one takes the place of the smallest."""
    partners, penalties, at = state.partners[slot], state.penalties[slot], 0
    for f in range(len(partners)):
        if partners[f] == other:
            at = f
            break
        if penalties[f] < penalties[at]:
            at = f
    before = penalties[at] if partners[at] == other else 0.0
    partners[at], penalties[at] = other, min(2 * _STUCK_PENALTY, (1 + before) * rate - 1)
