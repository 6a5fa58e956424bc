"""Branch and bound for an independent set: k vertices of a graph with no edge among them."""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from diversity_spark.compute.kernels.jit import noalloc_kernel

_FOUND, _NONE, _UNDECIDED = 0, 1, 2
# The estimated work of visiting a vertex and of taking a branch, besides the work on bit sets.
_VERTEX_WORK, _BRANCH_WORK = 15, 30
_lowest_bit: Any = trailing_zeros


def independent_set(
    close: np.ndarray, order: np.ndarray, k: int, work: float
) -> tuple[np.ndarray | None, bool, float]:
    """Search for k vertices with no edge among them, and give up after about `work`.

    `close` is the graph, as a symmetric boolean matrix that is true on its diagonal. The search is
    quickest if neighbours stand near each other in `order`.

    Returns the vertices or None, whether the search finished, and the work done. None from a
    finished search proves that there are no such vertices.
    """
    rows = _packed(close)
    needed = _packed(np.ones((1, len(close)), np.bool_))[0]
    spent = _drop_dominated(rows, needed)
    order = order[np.unpackbits(needed.view(np.uint8), bitorder="little")[order] > 0]
    if len(order) < k:
        return None, True, spent
    rows = _packed(close[order][:, order])
    left = np.repeat(_packed(np.ones((1, len(order)), np.bool_)), k + 2, axis=0)
    branches, counts = np.empty((k, len(order)), np.int16), np.zeros(k, np.int64)
    chosen = np.empty(k, np.int64)
    outcome, more = _branch(rows, left, branches, counts, chosen, float(work))
    return order[chosen] if outcome == _FOUND else None, outcome != _UNDECIDED, spent + more


def _packed(flags: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(flags), -(-flags.shape[1] // 64) * 64), np.bool_)
    padded[:, : flags.shape[1]] = flags
    return np.packbits(padded, axis=1, bitorder="little").view(np.int64)


@noalloc_kernel
def _drop_dominated(rows: np.ndarray, needed: np.ndarray) -> float:
    """Remove from `needed` each vertex v that a neighbour u can replace in any independent set.

    That is so if every other neighbour of u is also a neighbour of v. Returns the work done.
    """
    work, dropped = 0.0, True
    while dropped:
        dropped = False
        for u in range(len(rows)):
            for at in range(len(needed) if needed[u >> 6] >> (u & 63) & 1 else 0):
                word = rows[u, at] & needed[at]
                while word:
                    v, word = 64 * at + _lowest_bit(word), word & (word - 1)
                    extra = 0
                    for w in range(len(needed)):
                        extra |= rows[u, w] & needed[w] & ~rows[v, w]
                    work += _VERTEX_WORK + len(needed)
                    if not extra and v != u:
                        needed[at] &= ~(1 << (v & 63))
                        dropped = True
    return work


@noalloc_kernel
def _branch(
    rows: np.ndarray,
    left: np.ndarray,
    branches: np.ndarray,
    counts: np.ndarray,
    chosen: np.ndarray,
    limit: float,
) -> tuple[int, float]:
    """Search depth first, and return the outcome and the work done.

    `left[d]` is the bit set of the vertices that can follow the first d of `chosen`, and the last
    two sets in `left` are scratch. An independent set has at most one vertex of a clique. So if m
    more vertices are needed, one of them lies outside any m − 1 cliques, and the search branches
    only on the vertices outside those cliques.
    """
    k, words = len(chosen), rows.shape[1]
    uncovered, joinable = left[k], left[k + 1]
    depth, fresh, work = 0, True, 0.0
    while depth >= 0 and work < limit:
        if fresh:
            for w in range(words):
                uncovered[w] = left[depth, w]
            cliques = first = counts[depth] = 0
            while first < words:
                if not uncovered[first]:
                    first += 1
                    continue
                cliques += 1
                for w in range(first, words):
                    joinable[w] = uncovered[w]
                for at in range(first, words):
                    while joinable[at]:
                        bit = _lowest_bit(joinable[at])
                        uncovered[at] &= ~(1 << bit)
                        joinable[at] &= ~(1 << bit)
                        for w in range(at, words):
                            joinable[w] &= rows[64 * at + bit, w]
                        work += _VERTEX_WORK + words
                        if cliques >= k - depth:
                            branches[depth, counts[depth]] = 64 * at + bit
                            counts[depth] += 1
        fresh = counts[depth] > 0
        if not fresh:
            depth -= 1
            continue
        counts[depth] -= 1
        v = chosen[depth] = np.int64(branches[depth, counts[depth]])
        if depth == k - 1:
            return _FOUND, work
        left[depth, v >> 6] &= ~(1 << (v & 63))
        for w in range(words):
            left[depth + 1, w] = left[depth, w] & ~rows[v, w]
        depth, work = depth + 1, work + _BRANCH_WORK
    return _NONE if depth < 0 else _UNDECIDED, work
