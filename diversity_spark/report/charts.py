"""The geometry of the HTML report's two charts: the scatter of picks, and the curve by rank.

Marks and labels are placed in per cent of the frame, so that they keep their size on any screen.
SVG paths use a frame of `GRID` by `GRID` units, and stretch with the frame.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diversity_spark.report.projection import Plane

GRID = 1000
# Width over height; page.css gives the frames the same shapes.
ASPECT = 2.0
# Equal scales show true distances, but flatten a cloud that is more lopsided than this to a line.
_MOST_STRETCH = 8
# Finer dots and curves make a larger page; these are about as fine as a screen shows.
_CELLS, _CURVE_POINTS = 500, 400
# With more picks, a linear scale would squeeze the curve's steep start into the axis.
_LINEAR_RANKS = 200


class Tick(NamedTuple):
    """A label on an axis, `at` per cent of the way along it."""

    at: float
    label: str


@dataclass(frozen=True)
class Axis:
    """The range of values that one axis of a chart shows."""

    low: float
    high: float

    @classmethod
    def around(cls, values: np.ndarray) -> "Axis":
        low, high = float(values.min()), float(values.max())
        # Never narrower than float64 can tell apart.
        margin = max(0.06 * (high - low), 1e-14 * abs(high)) if high > low else abs(high) / 2 or 1.0
        return cls(low - margin, high + margin)

    @property
    def span(self) -> float:
        return self.high - self.low

    def widened(self, span: float) -> "Axis":
        extra = max(span - self.span, 0) / 2
        return Axis(self.low - extra, self.high + extra)

    def percent(self, values: np.ndarray) -> np.ndarray:
        return (values - self.low) / self.span * 100

    def ticks(self, step: float | None = None, least_step: float = 0.0) -> list[Tick]:
        """Ticks at the multiples of `step`, or by default at up to about five round numbers."""
        if step is None:
            power = 10.0 ** math.floor(math.log10(self.span / 5))
            step = max(
                least_step, next(m * power for m in (1, 2, 5, 10) if m * power * 5.5 >= self.span)
            )
        values = np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1) * step
        return [Tick(float(self.percent(value)), _label(value, step)) for value in values]


def _label(value: float, step: float) -> str:
    if 1e-5 <= step < 1e8 and abs(value) < 1e12:
        text = f"{value:,.{max(0, -math.floor(math.log10(step) + 1e-9))}f}"
    else:
        text = f"{value:.15g}" if abs(value) > 1e3 * step else f"{value:.4g}"
    return "−" + text[1:] if value < 0 else text


@dataclass(frozen=True, eq=False)
class Chart:
    """What a template needs to draw one chart.

    `marks` has the shape (n, 2), in per cent from the top left, while `y_ticks` count from the
    bottom. `paths` are SVG path data. `stretched` says that the two axes of a scatter have
    different scales.
    """

    x_ticks: list[Tick]
    y_ticks: list[Tick]
    marks: np.ndarray
    paths: list[str]
    stretched: bool = False


def scatter(plane: Plane) -> Chart:
    """The picks as marks, and the sample as three paths of dots, from sparse to dense."""
    both = np.concatenate([plane.picks, plane.sample])
    x, y = Axis.around(both[:, 0]), Axis.around(both[:, 1])
    stretched = False
    if plane.kind == "line":
        y, ticks = Axis(-0.06, 1.06), (x.ticks(), list[Tick]())
    elif plane.kind == "map":
        x, y, ticks = _map_frame(x, y)
    else:
        lopsided = not 1 / _MOST_STRETCH < x.span / y.span / ASPECT < _MOST_STRETCH
        stretched = plane.kind == "plain" and lopsided
        if not stretched:
            x, y = x.widened(y.span * ASPECT), y.widened(x.span / ASPECT)
        ticks = (x.ticks(), y.ticks()) if plane.kind == "plain" else ([], [])
    placed = np.column_stack([x.percent(both[:, 0]), 100 - y.percent(both[:, 1])])
    k = len(plane.picks)
    return Chart(*ticks, placed[:k], _shaded(placed[k:]), stretched)


def _map_frame(x: Axis, y: Axis) -> tuple[Axis, Axis, tuple[list[Tick], list[Tick]]]:
    # A degree of longitude shrinks towards the poles.
    shape = ASPECT / max(math.cos(math.radians((y.low + y.high) / 2)), 0.2)
    x, y = x.widened(y.span * shape), y.widened(x.span / shape)
    if x.span > 270:
        x, y = (Axis(0, 360) if x.low + x.high > 180 else Axis(-180, 180)), Axis(-90, 90)
        across, up = x.ticks(90), y.ticks(30)
    else:
        across, up = x.ticks(), y.ticks()
    meridians = [Tick(at, _compass(x.low + at / 100 * x.span, "WE")) for at, _ in across]
    latitudes = [(at, y.low + at / 100 * y.span) for at, _ in up]
    parallels = [Tick(at, _compass(deg, "SN")) for at, deg in latitudes if abs(deg) < 90.001]
    return x, y, (meridians, parallels)


def _compass(degrees: float, sides: str) -> str:
    degrees = round((degrees + 180) % 360 - 180, 7)
    return f"{abs(degrees):.10g}°{sides[degrees > 0] if degrees % 180 else ''}"


def _shaded(placed: np.ndarray) -> list[str]:
    """Three paths of dots, for the sparse, the middling and the dense cells of a grid.

    A cell gets one dot however many points it holds, which bounds the size of the page.
    """
    sides = np.array([_CELLS, _CELLS / ASPECT])
    cells, counts = np.unique(np.rint(placed / 100 * sides), axis=0, return_counts=True)
    shades = np.digitize(counts, [2, 4])
    return [dots(cells[shades == shade] / sides * 100) for shade in range(3)]


def dots(placed: np.ndarray) -> str:
    """A path of strokes of no length, which round caps draw as dots."""
    cells = np.unique(np.rint(placed * GRID / 100).astype(np.int64), axis=0)
    steps = np.diff(cells, axis=0, prepend=[[0, 0]])
    return "".join(f"m{dx} {dy}h0" for dx, dy in steps.tolist())


def curve(distances: np.ndarray) -> Chart | None:
    """Chart `distances` against pick rank, skipping NaN; None if fewer than two are left.

    With many picks, the ranks are on a log scale and only some of them are drawn.
    """
    ranks = np.flatnonzero(np.isfinite(distances)) + 1
    if len(ranks) < 2:
        return None
    k = len(distances)
    # Similarities, which may stand in for the distances, can be below 0.
    low, high = (1.08 * float(end(distances[ranks - 1], initial=0.0)) for end in (np.min, np.max))
    y = Axis(low, high if high > low else 1.0)
    if k <= _LINEAR_RANKS:
        x = Axis.around(ranks)
        across, x_ticks = x.percent(ranks), x.ticks(least_step=1)
    else:
        ranks = ranks[np.unique(np.geomspace(1, len(ranks), _CURVE_POINTS).round().astype(int)) - 1]
        x = Axis(0.0, 1.03 * math.log10(k))
        across = x.percent(np.log10(ranks))
        x_ticks = [Tick(100 * n / x.span, f"{10**n:,}") for n in range(int(x.high) + 1)]
    placed = np.column_stack([across, 100 - y.percent(distances[ranks - 1])])
    line = "M" + "L".join(f"{a:.1f} {b:.1f}" for a, b in placed * GRID / 100)
    marks = placed if k <= _LINEAR_RANKS // 2 else placed[:0]
    return Chart([tick for tick in x_ticks if tick.label != "0"], y.ticks(), marks, [line])
