"""The volume bound: a packing argument that limits how many rows can be far apart.

Let V be the volume of all the space within some length of the input. That length is called the
reach. If j rows are pairwise r apart, and each has a volume v of that space to itself, then j·v ≤
V. So a count j with j·v > V proves that two of any j rows are closer than r.

V is estimated from above, with cells that are halved wherever the boundary of that space may cross
them. Nothing is assumed about the input's shape: `_share` proves v for each row on its own.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from diversity_spark.algorithms.bounds.boxes import Boxes, BoxIndex
from diversity_spark.algorithms.bounds.cover import ROUNDING, closest_pair_bounds_from_counts

# The values of t in `_share`. The lowest suits an input that fills a solid, and 1 suits scattered
# rows.
_TRUNCATIONS = np.array([[0.86603], [0.9], [0.95], [1.0]])
# Far more than a coordinate or a gap is rounded by, in a space whose rows span at most 2.
_SLACK = 1e-12
# The most times that a cell is halved. A smaller cell would be narrower than `_SLACK`.
_DEEPEST = 36
# Cells are no longer halved once their radius is below this share of the reach. A smaller share
# gives a tighter bound, and takes longer.
_FINE_ENOUGH = 0.002
# The distances that are tried start `_RANGE` times below the known bound. `_ROUGH_STEPS` distances
# are tried while the cells are halved, and `_FINE_STEPS` at the end. The bound can lose the step
# between two neighbouring distances.
_RANGE, _ROUGH_STEPS, _FINE_STEPS = 8, 256, 4096
# The number of values of R that `VolumeProfile.tree_bound` tries.
_TREE_RADII = 64
# The number of bins in a `VolumeProfile`. A reach is in effect rounded up by the width of one bin.
_BINS = 2**13
# The estimated work of opening a node of the R-tree, and of handling a cell.
_NODE_WORK, _CELL_WORK = 100, 200


def _share(t: np.ndarray, dimensions: int) -> np.ndarray:
    """The least share of a row's ball, of radius r / 2t, that is nearer to it than to other rows.

    The rows are Euclidean and pairwise at least r apart, and √3/2 < t ≤ 1. Seen from any point, two
    of any three rows are within 120° of each other. So no point is within r/√3 of three rows, and
    no point lies in three balls.

    The planes that bisect a row and its neighbours therefore cut disjoint caps from the row's ball,
    and the sectors that those caps span are disjoint too. Of each such sector, the row keeps the
    cone under the cap. The cone's share of the sector is smallest when the plane is nearest, which
    is at t radii. In two dimensions, t = √3/2 gives the hexagon of Thue's theorem.
    """
    if dimensions == 2:
        return np.asarray(np.sinc(2 * np.arccos(t) / np.pi))
    return t * (1 + t) / 2


class _Space(ABC):
    """The space in which the rows lie, and the way that it is divided into cells.

    A distance is in the metric's unit, and a reach is a length in the coordinates of `boxes`. The
    first cells are cubes with a half side of 1 around `roots`. They hold every point that is within
    `most_reach` of a row.
    """

    boxes: Boxes
    roots: np.ndarray
    most_reach: float

    @abstractmethod
    def cells(self, centers: np.ndarray, half: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each cell: a probe point, the cell's greatest distance from it, and its volume."""

    @abstractmethod
    def reach(self, radii: np.ndarray) -> np.ndarray:
        """The reach of a ball with each of `radii`, apart from rounding."""

    @abstractmethod
    def ball(self, reaches: np.ndarray) -> np.ndarray:
        """The volume within each reach of one point."""

    @abstractmethod
    def exclusive_volumes(self, apart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reaches, and the volume within each reach that a row has to itself.

        The rows are pairwise at least `apart` from each other. Both arrays have a column for each
        entry of `apart`, and a line for each value of t that applies.
        """


class _NormedSpace(_Space):
    """A normed space, moved and scaled so that the rows are within 1 of 0 on each axis."""

    most_reach = 3.0

    def __init__(self, boxes: Boxes, middle: np.ndarray, unit: float) -> None:
        lows, highs = (boxes.lows - middle) / unit, (boxes.highs - middle) / unit
        self.boxes = replace(boxes, lows=lows, highs=highs, margins=boxes.margins / unit)
        self.unit, self.dimensions, self.norm = unit, len(middle), boxes.metric.norm or 2
        self.roots = np.zeros((1, self.dimensions))

    def cells(self, centers: np.ndarray, half: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        span, each = 1 + self.most_reach, np.ones(len(centers))
        radius = span * half * self.dimensions ** (1 / self.norm)
        return span * centers, radius * each, (2 * span * half) ** self.dimensions * each

    def reach(self, radii: np.ndarray) -> np.ndarray:
        return radii / self.unit

    def ball(self, reaches: np.ndarray) -> np.ndarray:
        d, p = self.dimensions, self.norm
        return (2 * math.gamma(1 + 1 / p) * reaches) ** d / math.gamma(1 + d / p)

    def exclusive_volumes(self, apart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reaches = self.reach(apart / 2)[None]
        if self.norm != 2 or self.dimensions not in (2, 3):
            return reaches, self.ball(reaches)
        reaches = reaches / _TRUNCATIONS
        return reaches, _share(_TRUNCATIONS, self.dimensions) * self.ball(reaches)


class _Sphere(_Space):
    """The unit sphere. A reach is a chord, and a cell a range of latitudes and longitudes."""

    most_reach = math.inf

    def __init__(self, boxes: Boxes) -> None:
        self.boxes, self.roots = boxes, np.array([[0.0, -1.0], [0.0, 1.0]])

    def cells(self, centers: np.ndarray, half: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (latitude, longitude), angle = centers.T * (np.pi / 2), half * np.pi / 2
        ring = np.cos(latitude)
        probes = [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
        widest = np.cos(np.maximum(np.abs(latitude) - angle, 0))
        areas = 4 * angle * math.sin(angle) * (ring + _SLACK)
        return np.column_stack(probes), angle * np.hypot(1, widest), areas

    def reach(self, radii: np.ndarray) -> np.ndarray:
        return np.asarray(self.boxes.metric.chord_range(radii)[0])

    def ball(self, reaches: np.ndarray) -> np.ndarray:
        return np.pi * reaches**2  # Archimedes.

    def exclusive_volumes(self, apart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row gets a cap of arc c, where tan c = tan a / t and the rows are an arc 2a apart.

        A cap lies in a ball of radius sin c ≤ sin a / t, so no point is in three caps, as in
        `_share`. Project the cap from the sphere's center onto the tangent plane. The cap becomes a
        disc, and the bisectors become lines at t radii or more. The projection enlarges the outer
        parts most, and those are the parts that are cut off. So on the sphere a row keeps at least
        the share that it keeps in the plane.
        """
        sines = self.reach(apart) / 2
        reaches = 2 * np.sin(np.arctan2(sines, _TRUNCATIONS * np.sqrt(1 - sines**2)) / 2)
        return reaches, _share(_TRUNCATIONS, 2) * self.ball(reaches)


@dataclass(frozen=True, eq=False)
class VolumeProfile:
    """A histogram of the volume of a space's cells, by their least distance from a row.

    `volumes[b]` is the volume of the cells in bin b. The first bin also counts all nearer cells,
    and the last bin all farther cells. `least` is the least distance between rows that the bounds
    try.
    """

    space: _Space
    least: float
    volumes: np.ndarray

    def plus(self, gaps: np.ndarray, volumes: np.ndarray) -> "VolumeProfile":
        """The profile with further cells, given their distances from a row and their volumes."""
        return replace(self, volumes=self.volumes + np.bincount(self._bins(gaps), volumes, _BINS))

    def within(self, reaches: np.ndarray) -> np.ndarray:
        """An upper bound on the volume within each reach of the rows, if cells fill the space."""
        volumes = np.cumsum(self.volumes)[self._bins(reaches + _SLACK)]
        return np.where(reaches < self.space.most_reach, volumes * (1 + ROUNDING), np.inf)

    def _bins(self, gaps: np.ndarray) -> np.ndarray:
        step = max(self.space.reach(np.array(self.least * _RANGE**2 / 2)) / _BINS, _SLACK)
        return np.clip(gaps / step, 0, _BINS - 1).astype(np.int64)

    def most_rows(self, reaches: np.ndarray, own: np.ndarray) -> np.ndarray:
        """For each of some distances, an upper bound on how many rows can be that far apart.

        `reaches` and `own` are what `exclusive_volumes` returns for those distances.
        """
        with np.errstate(all="ignore"):
            return np.asarray(np.where(own > 0, self.within(reaches) / own, np.inf).min(axis=0))

    def closest_pair_bounds(self, k: int) -> np.ndarray:
        """For j from 2 to k, an upper bound on the closest distance among any j rows."""
        apart = np.geomspace(self.least, self.least * _RANGE**2, _FINE_STEPS)
        return closest_pair_bounds_from_counts(
            apart, self.most_rows(*self.space.exclusive_volumes(apart)), k
        )

    def tree_bound(self, apart: np.ndarray) -> float:
        """An upper bound on the length of the minimum spanning tree of any k rows.

        `apart` bounds the closest distance among any 2, 3, … k rows.

        Grow a ball around each of the k rows. At radius s, the balls form one connected piece more
        than the tree has links of length 2s or more. Each piece holds a ball, so by the
        isoperimetric inequality its volume grows at least as fast as a ball's. That holds on the
        sphere too, as long as there is another piece. So the volume V within R of the rows is at
        least the sum, over the links, of the volume of a ball of radius min(link / 2, R).

        Put any price on volume, as a Lagrange multiplier. The tree's length is then at most the
        price of V, plus for each link its length less the price of its ball. A link's term is
        largest either at some radius up to R, or at the greatest length that the link can have.
        `apart` limits that length, since the j longest links separate j + 1 rows.
        """
        radii = np.append(
            0.0, np.geomspace(self.least / 2, self.least * _RANGE**2 / 2, _FINE_STEPS)
        )
        reaches = self.space.reach(radii)
        balls, volumes, best = self.space.ball(reaches), self.within(reaches), math.inf
        for rho in range(2, len(radii), _FINE_STEPS // _TREE_RADII):
            # The price at which the best tree has equal links, whose balls fill the whole volume.
            equal = int(np.clip(np.searchsorted(balls, volumes[rho] / len(apart)), 2, rho))
            if (growth := balls[equal] - balls[equal - 1]) > 0:
                price = 2 * (radii[equal] - radii[equal - 1]) / growth
                short = (2 * radii[1 : rho + 1] - price * balls[:rho]).max()
                links = np.maximum(short, apart - price * balls[rho])
                best = min(best, float(price * volumes[rho] + links.sum()))
        return best * (1 + ROUNDING)


def measure_volume(
    boxes: Boxes, k: int, known: float, stretch: float, work: float
) -> VolumeProfile | None:
    """Measure the volume around `boxes`, with about `work`.

    `known` is a bound on the closest distance among any k rows. The result is None if volume cannot
    prove a bound that low. The profile is most exact for k rows, and for fewer rows that are up to
    `stretch` times as far apart.
    """
    space = _space_of(boxes)
    if space is None or not 0 < known < math.inf:
        return None
    index, tried = BoxIndex(space.boxes), np.geomspace(known / _RANGE, known, _ROUGH_STEPS)
    (reaches, own), centers, half = space.exclusive_volumes(tried), space.roots, 1.0
    corners = np.array(list(product((-1.0, 1.0), repeat=centers.shape[1])))
    # The cells that stay whole, by their least distance from a row, and by their most.
    settled = settled_at_most = VolumeProfile(space, tried[0], np.zeros(_BINS))
    for _ in range(_DEEPEST):
        probes, radii, volumes = space.cells(centers, half)
        gaps, nodes = index.gaps(probes)
        spent = nodes * _NODE_WORK + len(centers) * _CELL_WORK
        least, most, work = gaps - radii, gaps + radii, work - spent
        profile, optimistic = settled.plus(least, volumes), settled_at_most.plus(most, volumes)
        # Exact cells would give a bound between these two.
        proven, possible = (
            (each.most_rows(reaches, own) >= k).sum() for each in (profile, optimistic)
        )
        if possible == len(tried):
            return None
        low = reaches[:, max(possible - 1, 0)].min()
        high = reaches[:, min(proven, len(tried) - 1)].max() * stretch
        crossed = np.flatnonzero((least <= high) & (most >= low))
        affordable = max(0, int(work / spent * len(centers) / len(corners)))
        # Halving a cell gains most where the boundary of the measured volume is expected.
        misses = np.abs(gaps[crossed] - radii[crossed] / 2 - (low + high) / 2)
        halved = np.zeros(len(centers), np.bool_)
        halved[crossed[np.argsort(misses, kind="stable")[:affordable]]] = True
        if not halved.any() or radii.max() < _FINE_ENOUGH * low:
            break
        settled = settled.plus(least[~halved], volumes[~halved])
        settled_at_most = settled_at_most.plus(most[~halved], volumes[~halved])
        half /= 2
        centers = (centers[halved, None] + half * corners).reshape(-1, centers.shape[1])
        # Cells that could not be halved limit the precision, so no further round is paid for.
        work *= affordable >= len(crossed)
    return profile


def _space_of(boxes: Boxes) -> _Space | None:
    """The space of the boxes, without the axes on which all rows agree; None if no axis is left."""
    if boxes.metric.takes_places:
        return _Sphere(boxes)
    low, high, margin = boxes.lows.min(axis=0), boxes.highs.max(axis=0), boxes.margins.max()
    middle, varied = (low + high) / 2, (high > low) | (margin > 0)
    unit = float(np.maximum(high - middle, middle - low).max() + margin)
    if not unit > 1e-100:
        return None
    boxes = replace(boxes, lows=boxes.lows[:, varied], highs=boxes.highs[:, varied])
    return _NormedSpace(boxes, middle[varied], unit)
