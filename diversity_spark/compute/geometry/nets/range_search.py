"""Exact range searches: for each query point, the first of some other points that is nearer than r.

The query points, `rows`, and the `others` are given as positions in blocks of points, or both in
the same block. So a block is prepared once, and then serves many searches. A search that is given
a `NearestSoFar` goes on to the nearest point, which it writes there, and itself returns only -1.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from diversity_spark.compute.geometry import products
from diversity_spark.compute.geometry.nets.projection import Projected, Projection
from diversity_spark.compute.geometry.products import (
    ERROR,
    FIRST_CREDIT,
    PAIRS_PER_DISTANCE,
    Rounded,
    Rounding,
    Tiles,
    chord_of,
    keys_of,
    lay_out,
    multiply,
    within,
)
from diversity_spark.compute.geometry.screens import Gaps, update_gaps
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.microkernel import ROWS, TILE
from diversity_spark.compute.kernels.simd import bits, first_bit, load, prefetch
from diversity_spark.compute.kernels.threads import spread
from diversity_spark.compute.labels import by_label
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Dense, Points

# Takes the positions of the points and of the others. Gives a position for each point, or -1.
Search = Callable[[np.ndarray, np.ndarray], np.ndarray]

# The other points are laid out this many bytes at a time, so that they are read from the
# second-level cache.
_BAND_BYTES = 2**18
# The number of query points that meet a tile while it is in the first-level cache.
_HEIGHT = 16 * ROWS
# A search of more than `_PAIRS_FOR_PARTS` pairs is cut into parts of about `_PART` query points,
# which can run on several cores. Each part lays out the other points again. The parts do not depend
# on the number of cores, so neither do the results.
_PAIRS_FOR_PARTS, _PART = 2**19, 4096
# Searches are divided among this many calls, so that no core waits long for another.
_CALLS = 8
# A point whose error is above this share of the radius has keys that say little about its pairs.
_COARSE = 0.25


class BatchSearch(Protocol):
    """Runs several range searches in one call, and writes a result for each of `rows` to `found`.

    `spans` has shape (searches, 4). Each line holds one search's start and stop in `rows`, and then
    its start and stop in `others`. `found` comes in filled with -1.
    """

    def __call__(
        self, rows: np.ndarray, others: np.ndarray, spans: np.ndarray, found: np.ndarray
    ) -> None: ...


class NearestSoFar(NamedTuple):
    """For each query point, the `gaps` that another point must be below, and their `owners`.

    A gap is at most the radius. An owner is the position of an other point, or -1. `shares` are
    the shares of the radius's reach that the gaps still need, or more.
    """

    gaps: np.ndarray
    owners: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, gaps: np.ndarray) -> "NearestSoFar":
        """The state before a search, which lowers `gaps` in place."""
        return cls(gaps, np.full(len(gaps), -1), np.ones(len(gaps)))


def all_pairs(searches: BatchSearch, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A `Search` that compares every one of `rows` with all the `others`."""
    is_small = len(rows) * len(others) < _PAIRS_FOR_PARTS or len(rows) < _PART // 8
    parts = 1 if is_small else 2 * (1 + len(rows) // (2 * _PART))
    ends = [len(rows) * part // parts for part in range(parts + 1)]
    spans = np.array([(*own, 0, len(others)) for own in itertools.pairwise(ends)])
    return _in_spans(searches, rows, others, spans)


def in_cells(
    searches: BatchSearch, rows: np.ndarray, homes: np.ndarray, met: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Compare each of `rows` with the points that its cell lists. Gives it a position, or -1.

    `homes` are the rows' cells, and cell c lists `met[starts[c] : starts[c + 1]]`.
    """
    places, found = by_label(np.arange(len(rows)), homes), np.full(len(rows), -1)
    own = np.r_[0, np.cumsum(np.bincount(homes, minlength=len(starts) - 1))]
    spans = np.column_stack([own[:-1], own[1:], starts[:-1], starts[1:]])
    spans = spans[(np.diff(own) > 0) & (np.diff(starts) > 0)]
    found[places] = _in_spans(searches, rows[places], met, spans)
    return found


def _in_spans(
    searches: BatchSearch, rows: np.ndarray, others: np.ndarray, spans: np.ndarray
) -> np.ndarray:
    """Run the searches in `spans` on the available cores. Gives each row a position, or -1."""
    found = np.full(len(rows), -1)
    batches = [spans[call::_CALLS].copy() for call in range(min(_CALLS, len(spans)))]
    spread(lambda own: searches(rows, others, own, found), batches)
    return found


def by_screens(points: Points, radius: float, nearest: NearestSoFar | None = None) -> BatchSearch:
    """A search for any metric, by farthest-first's screens."""

    def searches(
        rows: np.ndarray, others: np.ndarray, spans: np.ndarray, found: np.ndarray
    ) -> None:
        for start, stop, first, last in spans.tolist():
            own, met = rows[start:stop], others[first:last]
            state = Gaps.of(len(own), nearest.gaps[own] if nearest else np.full(len(own), radius))
            floor = 0.0 if nearest else radius
            update_gaps(points.take(own), np.arange(len(own)), points.take(met), state, floor)
            owners = np.where(state.owners < 0, -1, met[state.owners])
            if nearest:
                nearest.gaps[own] = state.gaps
                nearest.owners[own[owners >= 0]] = owners[owners >= 0]
            else:
                found[start:stop] = owners

    return searches


class _Sides(NamedTuple):
    """The query `points` and the `others`, rounded alike, and the `reach` of the radius."""

    rounding: Rounding
    points: Rounded
    others: Rounded
    reach: float


# The views of the query points and of the others, the form of their metric, the radius, and the
# state of a search for the nearest point. That is empty if the first near point will do.
_Exact = tuple[View, View, int, float, NearestSoFar]


class Queries:
    """Dense query `points`, which are prepared once for searches among any other points.

    Nearly all pairs are ruled out by the keys of `products`, which are those of a `projection` if
    there is one. The searches start with codes where they suit, and change to float32 for good once
    codes rule out too little.
    """

    def __init__(self, points: Dense, radius: float, projection: Projection | None = None) -> None:
        self._points, self._radius, self._projection = points, radius, projection
        self._has_codes, self._own = products.suit_codes(points), self._project(points)
        self._rounded: dict[bool, tuple[Rounding, Rounded]] = {}

    def projected(self, points: Dense) -> Projected:
        """The `points` as the keys see them. They may be the query points."""
        return self._own if points is self._points else self._project(points)

    def among(
        self, others: Dense, theirs: Projected | None = None, nearest: NearestSoFar | None = None
    ) -> BatchSearch:
        """The search whose other points are positions in `others`, of the same precision.

        A caller that has them `projected` already gives that as `theirs`.
        """
        theirs = theirs or self.projected(others)
        sides_with = functools.cache(functools.partial(self._sides, theirs))
        nearest = nearest or NearestSoFar.of(np.empty(0))
        exact = self._points.view, others.view, others.metric.form, self._radius, nearest
        sides_with(self._has_codes)

        def searches(
            rows: np.ndarray, others: np.ndarray, spans: np.ndarray, found: np.ndarray
        ) -> None:
            most, most_met = (spans[:, 1::2] - spans[:, ::2]).max(axis=0)
            while True:
                sides = sides_with(self._has_codes)
                fitting = TILE * (1 + _BAND_BYTES // (4 * TILE * sides.rounding.words))
                band = products.room_for_tiles(sides.rounding, min(most_met, fitting))
                scratch = band, np.empty((2, most), np.int64), products.room_for_keys(_HEIGHT, 1)
                if _search_spans(exact, sides, rows, others, spans, scratch, found):
                    return
                self._has_codes = False

        return searches

    def _project(self, points: Dense) -> Projected:
        if self._projection is None:
            return Projected(points, np.zeros(1, np.float32))
        return self._projection.apply(points)

    def _sides(self, theirs: Projected, has_codes: bool) -> _Sides:
        if has_codes not in self._rounded:
            rounding = products.rounding_for(self._own.points, has_codes)
            self._rounded[has_codes] = rounding, _rounded(rounding, self._own)
        rounding, points = self._rounded[has_codes]
        others = points if theirs is self._own else _rounded(rounding, theirs)
        radius = self._projection.reach if self._projection else self._radius
        return _Sides(rounding, points, others, products.reach_of(rounding, radius))


def _rounded(rounding: Rounding, projected: Projected) -> Rounded:
    rounded = products.rounded(rounding, projected.points)
    with np.errstate(over="ignore"):
        rounded.terms[:, ERROR] += projected.errors * np.float64(rounding.scale)
    return rounded


@noalloc_kernel
def _search_spans(
    exact: _Exact,
    sides: _Sides,
    rows: np.ndarray,
    others: np.ndarray,
    spans: np.ndarray,
    scratch: tuple[Tiles, np.ndarray, np.ndarray],
    found: np.ndarray,
) -> bool:
    """Run the searches, and return whether they are done: they are not if codes did not pay.

    `scratch` has a band of the other points; the query points that have no result yet, and their
    places in `found`; and the products with one tile.
    """
    (band, waiting, sums), rounding = scratch, sides.rounding
    price = PAIRS_PER_DISTANCE * exact[0].values.shape[1] // (4 * rounding.words) + 1
    credit = FIRST_CREDIT * price
    for span in range(len(spans)):
        left = 0
        for at in range(spans[span, 0], spans[span, 1]):
            waiting[0, left], waiting[1, left] = rows[at], at
            left += found[at] < 0
        for start in range(spans[span, 2], spans[span, 3], TILE * len(band.lines)):
            met = others[start : min(start + TILE * len(band.lines), spans[span, 3])]
            lay_out(rounding, sides.others, met, band)
            before, left = left, 0
            for top in range(0, before, _HEIGHT):
                own, places = waiting[0, top : min(top + _HEIGHT, before)], waiting[1, top:]
                count, pairs, wasted = _search_band(
                    exact, sides, own, places, met, band, sums, found
                )
                for at in range(count):
                    waiting[0, left + at], waiting[1, left + at] = own[at], places[at]
                left, credit = left + count, credit + pairs - price * wasted
                if credit < 0 and rounding.has_codes:
                    return False
            if not left:
                break
    return True


@inline_kernel
def _search_band(
    exact: _Exact,
    sides: _Sides,
    rows: np.ndarray,
    places: np.ndarray,
    others: np.ndarray,
    band: Tiles,
    sums: np.ndarray,
    found: np.ndarray,
) -> tuple[int, int, int]:
    """Search one band for a few `rows`, and move those that found nothing to the front.

    Returns their number, the number of pairs, and how many exact distances only rounding called
    for.
    """
    view, others_view, form, radius, (gaps, owners, shares) = exact
    rounding, points, _, whole_reach = sides
    count, pairs, wasted = len(rows), 0, 0
    for i in rows:
        prefetch(points.terms, 3 * i)
        for byte in range(0, points.codes.shape[1], 64):
            prefetch(points.codes, i * points.codes.shape[1] + byte)
    for tile in range((len(others) + TILE - 1) // TILE):
        multiply(rounding, points, rows, count, band, tile, sums, 0)
        pairs, has_found = pairs + count * TILE, False
        for at in range(count):
            i = rows[at]
            reach = whole_reach * shares[i] if len(shares) else whole_reach
            keys = keys_of(load(sums, at * TILE, TILE), points, i, band, tile)
            doubtful = within(
                rounding, keys, np.float32(reach) + points.terms[i, ERROR], band, tile
            )
            while doubtful:
                lane = first_bit(doubtful)
                doubtful &= doubtful - 1
                j = others[tile * TILE + lane]
                gap = distance(view, i, others_view, j)
                if not len(gaps) and gap < radius:
                    found[places[at]], has_found = j, True
                    break
                if len(gaps) and gap < gaps[i]:
                    gaps[i], owners[i] = gap, j
                    shares[i] = chord_of(form, gap) / chord_of(form, radius)
                    continue
                # A pair that a projection lets through would pass in float32 too.
                is_coarse = points.terms[i, ERROR] > _COARSE * whole_reach
                wasted += is_coarse | bits(keys > reach * reach) >> lane & 1
        if has_found:
            before, count = count, 0
            for at in range(before):
                rows[count], places[count] = rows[at], places[at]
                count += found[places[at]] < 0
            if not count:
                break
    return count, pairs, wasted
