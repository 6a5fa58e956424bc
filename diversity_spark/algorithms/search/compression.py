"""A remote-edge search for many picks in few dimensions, by hard-sphere compression.

The picks are treated as spheres whose radius slowly grows, as in Monte Carlo methods for packing
spheres. Each pick in turn moves to a random nearby row whose distance to the neighbouring picks is
a little more than that between the closest two picks. If there is no such row, the pick moves to
the row that is farthest from its neighbours.

A pick with spare space thus moves at random and passes the space on to its neighbours, which no
exchange of a few picks can do.
"""

from typing import NamedTuple

import numpy as np

from diversity_spark.algorithms.search.rules import QuotaSlack, Rules, allows, record_swap
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.simd import load, store, unsigned, where
from diversity_spark.compute.metrics.points import Dense

_AXES, _LANES = 3, 16
# The number of rows that a pick can move to in one round, and the number of sweeps in a round. With
# more of either, the picks move farther in a round. That saves rounds, each of which costs a search
# of the k-d tree for every pick.
_MOVES, _SWEEPS = 32, 40
# For each number of dimensions, how many neighbouring picks a pick is compared with in a round.
_NEIGHBOURS = {1: 4, 2: 10, 3: 20}
# The picks aim to be farther apart than the closest pair, by the share `_GROWTH`. At the start of a
# round, a pick may give up about the share `_NOISE` of its clearance at random. Higher values pack
# more loosely, and get stuck less. From these values up to 0.1 and 0.04, the result in a square and
# in a ball changes by about 1%.
_GROWTH, _NOISE = 0.04, 0.015
# The search stops once this many rounds gain less than this factor. On patchy inputs that happens
# soon.
_IDLE_ROUNDS, _LEAST_GAIN = 5, 1.002
# The length of the table of random noise, which each move reads from a random position.
_DRAWS = 4096
# Lengths are clipped to this many times the closest pair's, so that their squares fit a float32.
_FARTHEST = 1e6
# The estimated work of putting a row in the k-d tree, of one round for one pick, and of each of
# that pick's neighbours in the round.
_ROW_WORK, _PICK_WORK, _NEIGHBOUR_WORK = 250, 12_000, 1600


class _Moves(NamedTuple):
    """The moves that the picks may make in one round. Lengths are in units of the closest pair.

    Move m takes pick p by `offsets[p, :, m]` to the pool's row `rows[p, m]`, whose squared cap is
    `limits[p, m]`. Move 0 is the pick's starting row. The picks `neighbours[p]` start at the
    offsets `apart[p]` from pick p.
    """

    rows: np.ndarray
    offsets: np.ndarray
    limits: np.ndarray
    neighbours: np.ndarray
    apart: np.ndarray


def compress(
    pool: Dense, picks: np.ndarray, rules: Rules, work: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Distinct rows within the quotas, usually farther apart than `picks`, and the work done.

    The pool must be `in_few_dimensions`, and the rules must have no fixed picks and no bonuses.
    """
    from scipy.spatial import KDTree

    values, k = pool.values.astype(np.float64), len(picks)
    count = min(_NEIGHBOURS[2 if pool.metric.takes_places else values.shape[1]], k - 1)
    index = KDTree(values, balanced_tree=False, compact_nodes=False)
    caps = np.full(len(pool), np.inf)
    if rules.caps is not None:
        caps = pool.metric.chord_range(np.maximum(rules.caps, 0))[0]
    slack, noise = rules.slack(picks, len(pool)), rng.gumbel(size=_DRAWS + _MOVES)
    best, records, spent = picks, [0.0] * _IDLE_ROUNDS, len(pool) * _ROW_WORK
    while True:
        at = values[picks]
        gaps, neighbours = KDTree(at).query(at, range(2, count + 2))
        unit = min(float(gaps.min()), float(caps[picks].min()))
        best = picks if unit > records[-1] else best
        records.append(max(unit, records[-1]))
        jammed = records[-1] < _LEAST_GAIN * records[-1 - _IDLE_ROUNDS]
        if spent >= work or jammed or not unit > 1e-100:
            return best, spent
        steps, rows = index.query(at, _MOVES - 1)
        # Within half the way to its nearest neighbour, so that no two picks can take one row.
        rows = np.column_stack([picks, np.where(2 * steps < gaps[:, :1], rows, picks[:, None])])
        moves = _Moves(
            rows,
            _in_units(values[rows] - at[:, None], unit).transpose(0, 2, 1).copy(),
            np.minimum(caps[rows] / unit, _FARTHEST).astype(np.float32) ** 2,
            neighbours,
            _in_units(values[picks[neighbours]] - at[:, None], unit),
        )
        made, moved = np.zeros(k, np.int64), np.zeros((k, _AXES), np.float32)
        scratch, draw = np.empty(_MOVES, np.float32), int(rng.integers(2**31))
        _move_picks(moves, slack, noise.astype(np.float32), draw, made, moved, scratch)
        picks, spent = rows[np.arange(k), made], spent + k * (_PICK_WORK + count * _NEIGHBOUR_WORK)


def _in_units(vectors: np.ndarray, unit: float) -> np.ndarray:
    padded = np.zeros((*vectors.shape[:2], _AXES), np.float32)
    padded[..., : vectors.shape[2]] = np.clip(vectors / unit, -_FARTHEST, _FARTHEST)
    return padded


@noalloc_kernel
def _move_picks(
    moves: _Moves,
    slack: QuotaSlack,
    noise: np.ndarray,
    draw: int,
    made: np.ndarray,
    moved: np.ndarray,
    clearances: np.ndarray,
) -> None:
    """Run one round's sweeps, in which each pick in turn chooses a move. Lengths are squared.

    `made[p]` is the move that pick p has chosen, and `moved[p]` is its offset from its start.
    """
    closest = 1.0
    for sweep in range(_SWEEPS):
        aim, least = np.float32(closest * (1 + _GROWTH) ** 2), np.inf
        # The last sweeps only break ties.
        temperature = np.float32(_NOISE * max(1 - sweep / (_SWEEPS - 3), 1e-3))
        for pick in range(len(made)):
            for lane in range(0, _MOVES, _LANES):
                first = pick * _AXES * _MOVES + lane
                x = load(moves.offsets, first, _LANES)
                y = load(moves.offsets, first + _MOVES, _LANES)
                z = load(moves.offsets, first + 2 * _MOVES, _LANES)
                clear = load(moves.limits, pick * _MOVES + lane, _LANES)
                for rank in range(moves.neighbours.shape[1]):
                    other = unsigned(moves.neighbours[pick, rank])
                    a = x - (moves.apart[pick, rank, 0] + moved[other, 0])
                    b = y - (moves.apart[pick, rank, 1] + moved[other, 1])
                    c = z - (moves.apart[pick, rank, 2] + moved[other, 2])
                    square = a * a + b * b + c * c
                    clear = where(square < clear, square, clear)
                store(clearances, lane, where(clear < aim, clear, aim))
            draw = (draw * 1103515245 + 12345) & (2**31 - 1)
            old, start, record = moves.rows[pick, made[pick]], (draw * _DRAWS) >> 31, -np.inf
            for move in range(_MOVES):
                noisy = clearances[move] + temperature * noise[unsigned(start + move)]
                if noisy > record and allows(slack, old, moves.rows[pick, move]):
                    made[pick], record = move, noisy
            record_swap(slack, old, moves.rows[pick, made[pick]])
            for axis in range(_AXES):
                moved[pick, axis] = moves.offsets[pick, axis, made[pick]]
            least = min(least, clearances[made[pick]])
        closest = max(closest, least)
