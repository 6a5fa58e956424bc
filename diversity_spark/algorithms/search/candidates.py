"""A stratified sample of the points that could replace a pick.

A point is a candidate to replace its nearest pick. Its clearance is its distance to the nearest of
the other picks. Each pick's candidates are divided at random into strata of very unequal size, and
each stratum has one slot, which keeps the candidate with the highest clearance.

The large strata give the very best candidates. The small strata give candidates farther from the
best place, which a search needs when several picks have to move together.
"""

from dataclasses import dataclass, replace

import numpy as np

from diversity_spark.compute.geometry.nearest import two_nearest
from diversity_spark.compute.geometry.neighbours import nearest_neighbours
from diversity_spark.compute.geometry.products import is_wide
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Points, to_common_layout

# A clearance is measured to this many of the nearest other picks. A larger number is more accurate
# in many dimensions, and slower.
_NEIGHBOURS = 128
# The most random strata that are drawn. The points take these draws in turn, over and over.
_DRAWS = 2**16
# About how many points the smallest stratum has. With fewer points, some slots would stay empty.
_SMALLEST_STRATUM = 2


@dataclass(frozen=True, eq=False)
class CandidateSampler:
    """Chooses candidates around fixed `picks`, with `strata` slots for each pick.

    `neighbours[p]` lists the picks nearest to pick p. `draws` is a random sequence of strata, which
    the points take in turn.
    """

    picks: Points
    neighbours: np.ndarray
    strata: int
    draws: np.ndarray

    @classmethod
    def around(
        cls, picks: Points, strata: int, rows: int, rng: np.random.Generator
    ) -> "CandidateSampler":
        """A sampler whose strata suit an input of about `rows` points in all."""
        least = max(_SMALLEST_STRATUM * strata * len(picks) / rows, 16 * strata / _DRAWS)
        odds = np.geomspace(1.0, min(1.0, least) / 4, strata)
        draws = np.searchsorted(np.cumsum(odds)[:-1], rng.random(min(rows, _DRAWS)) * odds.sum())
        return cls(picks, nearest_neighbours(picks, _NEIGHBOURS), strata, draws.astype(np.uint16))

    def winners(self, points: Points, limits: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The slots that `points` fill, the position of each slot's point, and its clearance.

        A point's clearance counts as at most its entry of `limits`. A point at distance 0 from a
        pick is not a candidate.
        """
        owners, gaps, ceilings = two_nearest(points, self.picks)
        limits = ceilings if limits is None else np.minimum(limits, ceilings)
        bonuses = np.zeros(len(points)), np.zeros(len(self.picks))
        # For wide points a finite ceiling is the exact clearance, which no neighbour can lower.
        is_exact = is_wide(points) and bool(np.isfinite(ceilings).all())
        sampler = replace(self, neighbours=self.neighbours[:, :0].copy()) if is_exact else self
        return sampler.best_by_clearance(points, owners, gaps > 0, limits, 1.0, *bonuses)

    def best_by_clearance(
        self,
        points: Points,
        owners: np.ndarray,
        eligible: np.ndarray,
        limits: np.ndarray,
        scale: float,
        own: np.ndarray,
        theirs: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """Like `winners`, but among the `eligible` points, whose nearest picks `owners` are known.

        Clearances count scores too: a point and a pick are worth `scale` times their distance, plus
        the point's bonus from `own` and the pick's bonus from `theirs`.
        """
        points, picks = to_common_layout(points, self.picks)
        count = len(picks) * self.strata
        holders, records = np.full(count, -1), np.full(count, -np.inf)
        sampler, worth = (self.neighbours, self.draws), (scale, own, theirs)
        _fill_slots(
            points.view, picks.view, sampler, worth, owners, eligible, limits, holders, records
        )
        slots = np.flatnonzero(holders >= 0)
        return slots, holders[slots], records[slots]


def best_per_slot(slots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """For each slot number that occurs, the position of its highest score. Ties go to the first."""
    records = np.full(slots.max(initial=0) + 1, -np.inf)
    np.maximum.at(records, slots, scores)
    best = np.flatnonzero(scores == records[slots])
    return best[np.unique(slots[best], return_index=True)[1]]


@noalloc_kernel
def _fill_slots(
    points: View,
    picks: View,
    sampler: tuple[np.ndarray, np.ndarray],
    worth: tuple[float, np.ndarray, np.ndarray],
    owners: np.ndarray,
    eligible: np.ndarray,
    limits: np.ndarray,
    holders: np.ndarray,
    records: np.ndarray,
) -> None:
    (neighbours, draws), (scale, own, theirs) = sampler, worth
    strata, draw = len(holders) // len(neighbours), 0
    for i in range(len(owners)):
        draw = draw + 1 if draw + 1 < len(draws) else 0
        slot, clearance = owners[i] * strata + draws[draw], limits[i]
        if eligible[i]:
            for rank in range(neighbours.shape[1]):
                if clearance <= records[slot]:
                    break
                other = neighbours[owners[i], rank]
                gap = distance(points, i, picks, other)
                clearance = min(clearance, scale * gap + own[i] + theirs[other])
            if clearance > records[slot]:
                holders[slot], records[slot] = i, clearance
