"""The screen for dense points, which rules out centers by the keys of `products`.

A few points at a time are rounded into a small array, the stage, and are multiplied with a panel of
centers. A point is first measured against the panel's center with the lowest key. That distance
usually rules out all but a few of the others.
"""

import numpy as np

from diversity_spark.compute.geometry import products
from diversity_spark.compute.geometry.products import (
    ERROR,
    FIRST_CREDIT,
    PAIRS_PER_DISTANCE,
    Rounded,
    Rounding,
    Source,
    Staging,
    Tiles,
    keys_of,
    multiply,
    reach_of,
    round_points,
    within,
)
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.kernels.microkernel import TILE
from diversity_spark.compute.kernels.simd import bits, first_bit, load, lowest, splat, store, where
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Dense

# The most tiles in a panel. A larger panel needs fewer exact distances, but more room for its keys.
_PANEL_TILES = 32
# In farthest-first, a point meets about this share of the new centers before it is below the floor.
_SHARE_ABOVE_FLOOR = 0.25


def update_gaps(
    points: Dense, rows: np.ndarray, centers: Dense, first: int, floor: float, *state: np.ndarray
) -> None:
    """Update `state` as `screens.update_gaps` does. `centers[0]` has rank `first`."""
    views, source = (points.view, centers.view), products.source_of(points)
    # A point may fall below a floor after any tile, and is then left.
    panel = 1 if floor > 0 else min(_PANEL_TILES, -(-len(centers) // TILE))
    span = first, len(centers), floor

    def screen(own: np.ndarray, table: products.Table, stage: Staging) -> int:
        scratch = stage, np.empty(len(stage.positions)), panel
        return _screen(*views, source, own, *table, span, scratch, *state)

    products.search(centers, rows, screen, panel, 1, _SHARE_ABOVE_FLOOR if floor > 0 else 1.0)


@noalloc_kernel
def _screen(
    points: View,
    centers: View,
    source: Source,
    rows: np.ndarray,
    rounding: Rounding,
    tiles: Tiles,
    span: tuple[int, int, float],
    scratch: tuple[Staging, np.ndarray, int],
    gaps: np.ndarray,
    owners: np.ndarray,
    seen: np.ndarray,
) -> int:
    """Screen the points at `rows`, and return how many are done: fewer only if codes did not pay.

    `span` has the rank of the first center, the number of centers, and the floor. `scratch` has the
    stage, each staged point's reach, and the number of tiles in a panel.
    """
    (first, count, floor), ((stage, active, keys), reaches, most_pages) = span, scratch
    credit = FIRST_CREDIT * PAIRS_PER_DISTANCE
    for start in range(0, len(rows), len(active)):
        height = min(len(active), len(rows) - start)
        round_points(rounding, source, rows, start, height, stage)
        for r in range(height):
            reaches[r] = reach_of(rounding, gaps[rows[start + r]]) + stage.terms[r, ERROR]
        for panel in range(0, len(tiles.lines), most_pages):
            pages, busy = min(most_pages, len(tiles.lines) - panel), 0
            stop = min(count, (panel + pages) * TILE)
            for r in range(height):
                active[busy] = r
                busy += (gaps[rows[start + r]] >= floor) & (seen[rows[start + r]] < first + stop)
            for page in range(pages if busy else 0):
                multiply(rounding, stage, active, busy, tiles, panel + page, keys, page * TILE)
            credit += busy * pages * TILE
            for place in range(busy):
                r = active[place]
                i = rows[start + r]
                unseen, seen[i] = seen[i] - first, first + stop
                best = _lowest_key(rounding, stage, r, reaches[r], tiles, panel, pages, keys, place)
                # The turn before the first page is for the center with the lowest key.
                for page in range(-1, pages if best >= 0 else -1):
                    tile = panel + page if page >= 0 else best // TILE
                    own = load(keys, place * keys.shape[1] + (tile - panel) * TILE, TILE)
                    doubtful = within(rounding, own, reaches[r], tiles, tile)
                    if tile == best // TILE:
                        doubtful &= 1 << best % TILE if page < 0 else ~(1 << best % TILE)
                    while doubtful:
                        j = tile * TILE + first_bit(doubtful)
                        doubtful &= doubtful - 1
                        if j < unseen:
                            continue
                        gap = distance(points, i, centers, j)
                        if gap < gaps[i] or (gap == gaps[i] and first + j < owners[i]):
                            gaps[i], owners[i] = gap, first + j
                            reaches[r] = reach_of(rounding, gap) + stage.terms[r, ERROR]
                        else:
                            credit -= PAIRS_PER_DISTANCE
                if credit < 0 and rounding.has_codes:
                    return start
    return len(rows)


@inline_kernel
def _lowest_key(
    rounding: Rounding,
    stage: Rounded,
    r: int,
    reach: float,
    tiles: Tiles,
    panel: int,
    pages: int,
    keys: np.ndarray,
    place: int,
) -> int:
    """Turn the products at `place` into keys, and return the center with the lowest key.

    The result is -1 if the keys of a single tile rule out all of its centers.
    """
    least = splat(np.float32(np.inf), TILE)
    for page in range(pages):
        at = place * keys.shape[1] + page * TILE
        own = keys_of(load(keys, at, TILE), stage, r, tiles, panel + page)
        store(keys, at, own)
        least = where(own < least, own, least)
    if pages == 1 and not within(rounding, least, reach, tiles, panel):
        return -1
    key, page = lowest(least), 0
    lane = first_bit(bits(least == key))
    while keys[place, page * TILE + lane] != key:
        page += 1
    return (panel + page) * TILE + lane
