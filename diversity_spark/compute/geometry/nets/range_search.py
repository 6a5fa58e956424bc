"""Exact range searches: for each query point, the first of some other points that is nearer than r.

The query points, `rows`, and the `others` are both given as positions in one block of points. So
the block is prepared once, and then serves many searches.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeGuard

import numpy as np

from diversity_spark.compute.geometry.screens import Gaps, update_gaps
from diversity_spark.compute.geometry.screens.dense import FOLDED_ROWS, TILE, fold_products
from diversity_spark.compute.kernels.buffers import aligned
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.simd import bits, first_bit, load
from diversity_spark.compute.kernels.threads import bands, spread
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import COSINE, View
from diversity_spark.compute.metrics.points import Dense, Points

# Takes the positions of the points and of the others. Gives a position for each point, or -1.
Search = Callable[[np.ndarray, np.ndarray], np.ndarray]
# A `Projection` as kernels take it: the points' view, the radius, `values` and `halves`.
_Projected = tuple[View, float, np.ndarray, np.ndarray]
# A band of the other points: their projections in tiles, and their `halves`.
_Band = tuple[np.ndarray, np.ndarray]
# The query points that have no result yet, their places in `found`, and one tile's products.
_Scratch = tuple[np.ndarray, np.ndarray, np.ndarray]

# The axes of a projection are found from `_SAMPLE` points. The pairs among `_TRIED` points then
# show how many axes to keep.
_SAMPLE, _TRIED = 4096, 512
# The numbers of axes that are tried.
_WIDTHS = (16, 24, 32, 48, 64, 96, 128)
# One exact distance costs as much as this many full-width pairs in a matrix product.
_PRODUCTS_PER_DISTANCE = 20
# k-means cells are found on at least this many axes. With fewer axes, more near pairs end up in
# different cells.
_FEWEST_FOR_CELLS = 48
# A projection fails to rule out a pair within such a cell about this many times as often as a
# random pair.
_NEARER_IN_CELLS = 4
# The other points are laid out this many bytes at a time, so that they are read from the
# second-level cache. Query points that have found a near point are dropped after each such band.
_BAND_BYTES = 2**18
# A search of more than `_PAIRS_FOR_PARTS` pairs is cut into parts of about `_PART` query points,
# which can run on several cores. Each part lays out the other points again. The parts do not depend
# on the number of cores, so neither do the results.
_PAIRS_FOR_PARTS, _PART = 2**19, 4096
# Searches are divided among this many calls, so that no core waits long for another.
_CALLS = 8
# If a point is more than this many times the usual length, its square may overflow float32.
_LONGEST = 1e15


class BatchSearch(Protocol):
    """Runs several range searches in one call, and writes a result for each of `rows` to `found`.

    `spans` has shape (searches, 4). Each line holds one search's start and stop in `rows`, and then
    its start and stop in `others`. `found` comes in filled with -1.
    """

    def __call__(
        self, rows: np.ndarray, others: np.ndarray, spans: np.ndarray, found: np.ndarray
    ) -> None: ...


def all_pairs(searches: BatchSearch, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A `Search` that compares every one of `rows` with all the `others`."""
    is_small = len(rows) * len(others) < _PAIRS_FOR_PARTS or len(rows) < _PART // 8
    parts = 1 if is_small else 2 * (1 + len(rows) // (2 * _PART))
    ends = [len(rows) * part // parts for part in range(parts + 1)]
    spans = np.array([(*own, 0, len(others)) for own in itertools.pairwise(ends)])
    return in_spans(searches, rows, others, spans)


def in_spans(
    searches: BatchSearch, rows: np.ndarray, others: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """Run the searches in `spans` on the available cores. Gives each row a position, or -1."""
    found = np.full(len(rows), -1)
    batches = [spans[call::_CALLS].copy() for call in range(min(_CALLS, len(spans)))]
    spread(lambda own: searches(rows, others, own, found), batches)
    return found


def by_screens(points: Points, radius: float) -> BatchSearch:
    """A search for any metric, by farthest-first's screens, which stop at the first near point."""

    def searches(
        rows: np.ndarray, others: np.ndarray, spans: np.ndarray, found: np.ndarray
    ) -> None:
        for start, stop, first, last in spans.tolist():
            own, met = points.take(rows[start:stop]), others[first:last]
            state = Gaps.of(len(own), np.full(len(own), radius))
            update_gaps(own, np.arange(len(own)), points.take(met), state, radius)
            found[start:stop] = np.where(state.owners < 0, -1, met[state.owners])

    return searches


def can_project(points: Points) -> TypeGuard[Dense]:
    """Whether `Projection` can search these points."""
    return isinstance(points, Dense) and (points.metric.norm == 2 or points.metric.form == COSINE)


@dataclass(frozen=True, eq=False)
class Projection:
    """A search that rules out nearly all pairs on the points' first principal axes, in float32.

    A projection never lengthens a distance. So if two projections are more than r apart, by more
    than rounding can explain, then so are the two points. Every other pair is measured exactly.

    `values` has each point's projection p. `halves` has h = |p|²/2, less the point's share of r²/2
    and of the allowance for rounding. Two points can be near only if p·p' ≥ h + h'.
    """

    points: Dense
    radius: float
    values: np.ndarray
    halves: np.ndarray

    @classmethod
    def of(cls, points: Dense, radius: float, in_cells: bool = False) -> "Projection":
        count, width = points.values.shape
        chord = 2 * math.sin(min(radius, math.pi) / 2)
        if points.metric.form != COSINE:
            chord = float(points.metric.chord_range(radius)[1])
        sample = points.take(slice(None, None, 1 + count // _SAMPLE))
        middle, unit = frame_of(sample, chord)
        square = min(chord / unit, _LONGEST) ** 2
        axes = _principal_axes(in_units(sample, slice(None), middle, unit)[0], square, in_cells)
        kept = width if axes is None else axes.shape[1]
        # Twice the worst rounding of the projection and of the product, as a share of a square.
        error = (math.sqrt(kept) * width + kept + 16) * 2.0**-22
        table, halves = np.empty((count, kept), np.float32), np.empty(count, np.float32)

        def project(band: slice) -> None:
            values, squares = in_units(points, band, middle, unit)
            table[band] = projected = values if axes is None else values @ axes
            allowance = error * squares + square * (0.5 + 2 * error) + 1e-30
            halves[band] = (np.einsum("ij,ij->i", projected, projected) - allowance) / 2

        spread(project, bands(count, 1 + 2**18 // width))
        return cls(points, radius, table, halves)

    def __call__(
        self, rows: np.ndarray, others: np.ndarray, spans: np.ndarray, found: np.ndarray
    ) -> None:
        width, (most, most_met) = self.values.shape[1], (spans[:, 1::2] - spans[:, ::2]).max(axis=0)
        count = min(-(-most_met // TILE), 1 + _BAND_BYTES // (4 * TILE * width))
        band = aligned((count, width, TILE), np.float32), np.empty(count * TILE, np.float32)
        waiting, places = np.zeros((2, most + FOLDED_ROWS), np.int64)
        scratch = waiting, places, np.empty(FOLDED_ROWS * TILE, np.float32)
        search = self.points.view, self.radius, self.values, self.halves
        _search_spans(search, rows, others, spans, band, scratch, found)


def frame_of(points: Dense, no_spread: float) -> tuple[np.ndarray, float]:
    """The points' median, and their median distance from it, or `no_spread` if that is 0."""
    few = slice(None, None, 1 + len(points) // _TRIED)
    places = points.values[few] * _scales(points, few)[:, None]
    middle = np.median(places, axis=0)
    return middle, float(np.median(np.linalg.norm(places - middle, axis=1))) or no_spread


def in_units(
    points: Dense, band: slice, middle: np.ndarray, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """The points in `band` as float32 offsets from `middle` in `unit`s, and their squared lengths.

    A point that is too long for float32 gets values that make it count as possibly near to any
    point.
    """
    rows = points.view.values[band]
    values = np.empty(rows.shape, np.float32)
    _fill_units(rows, _scales(points, band), middle, 1 / unit, values)
    with np.errstate(over="ignore"):
        squares = np.einsum("ij,ij->i", values, values)
    too_long = ~(squares < _LONGEST**2)
    values[too_long], squares[too_long] = 0.0, 1e37
    return values, squares


def _scales(points: Dense, band: slice) -> np.ndarray:
    """The factor on each point's values after which Euclidean distance ranks pairs correctly."""
    return (
        points.view.scales[band].copy()
        if points.metric.form == COSINE
        else np.ones(len(points.values[band]))
    )


def _principal_axes(sample: np.ndarray, square: float, in_cells: bool) -> np.ndarray | None:
    """The principal axes, in the number that makes a search cheapest; None if that is all axes.

    The axes are orthonormal columns, from two rounds of subspace iteration (Halko, Martinsson and
    Tropp).
    """
    width, fewest = sample.shape[1], _FEWEST_FOR_CELLS if in_cells else 0
    if not (widths := [count for count in _WIDTHS if fewest <= count < width * 0.75]):
        return None
    lengths = np.linalg.norm(sample, axis=1, keepdims=True)
    clipped = sample / np.maximum(lengths, 1)
    axes = np.random.default_rng(0).standard_normal((width, widths[-1]))
    for _ in range(2):
        axes = np.linalg.qr((clipped.T @ (clipped @ axes.astype(np.float32))).astype(np.float64))[0]
    rotated = clipped @ axes.astype(np.float32)
    axes = (axes @ np.linalg.eigh((rotated.T @ rotated).astype(np.float64))[1][:, ::-1]).astype(
        np.float32
    )
    tried = sample[:: 1 + len(sample) // _TRIED]

    def passing(values: np.ndarray) -> float:
        halves = np.einsum("ij,ij->i", values, values) / 2 - square / 4
        return float(np.mean(values @ values.T >= halves + halves[:, None]))

    near, projected = passing(tried), tried @ axes
    pair_cost = _PRODUCTS_PER_DISTANCE * width * (_NEARER_IN_CELLS if in_cells else 1)
    costs = [count + pair_cost * (passing(projected[:, :count]) - near) for count in widths]
    return axes[:, : widths[int(np.argmin(costs))]].copy() if min(costs) < width else None


@noalloc_kernel
def _fill_units(
    rows: np.ndarray, scales: np.ndarray, middle: np.ndarray, per_unit: float, out: np.ndarray
) -> None:
    for i in range(len(rows)):
        row, line, scale = rows[i], out[i], scales[i]
        for axis in range(len(middle)):
            line[axis] = (row[axis] * scale - middle[axis]) * per_unit


@noalloc_kernel
def _search_spans(
    search: _Projected,
    rows: np.ndarray,
    others: np.ndarray,
    spans: np.ndarray,
    band: _Band,
    scratch: _Scratch,
    found: np.ndarray,
) -> None:
    for span in range(len(spans)):
        start, count = spans[span, 0], spans[span, 1] - spans[span, 0]
        for at in range(count):
            scratch[0][at], scratch[1][at] = rows[start + at], start + at
        _search(search, count, others[spans[span, 2] : spans[span, 3]], band, scratch, found)


@inline_kernel
def _search(
    search: _Projected,
    left: int,
    others: np.ndarray,
    band: _Band,
    scratch: _Scratch,
    found: np.ndarray,
) -> None:
    """Search `others` for the first `left` query points in `scratch`, and write to `found`."""
    (view, radius, values, halves), (tiles, floors), (rows, places, products) = (
        search,
        band,
        scratch,
    )
    for start in range(0, len(others), len(floors)):
        count = min(len(floors), len(others) - start)
        for j in range(len(floors)):
            floors[j] = halves[others[start + j]] if j < count else np.inf
            for axis in range(values.shape[1] if j < count else 0):
                tiles[j // TILE, axis, j % TILE] = values[others[start + j], axis]
        for top in range(0, left, FOLDED_ROWS):
            for tile in range((count + TILE - 1) // TILE):
                fold_products(values, rows[top:], 0, tiles, tile, products)
                theirs = load(floors, tile * TILE, TILE)
                for at in range(top, min(top + FOLDED_ROWS, left)):
                    possible = bits(
                        load(products, (at - top) * TILE, TILE) - theirs >= halves[rows[at]]
                    )
                    while possible and found[places[at]] < 0:
                        other = others[start + tile * TILE + first_bit(possible)]
                        possible &= possible - 1
                        if distance(view, rows[at], view, other) < radius:
                            found[places[at]] = other
        before, left = left, 0
        for at in range(before):
            rows[left], places[left] = rows[at], places[at]
            left += found[places[at]] < 0
