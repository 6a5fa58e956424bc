"""Finding, among many points, the few that could take a pick's place: a stratified sample.

A point is a candidate for its nearest pick, and its clearance is its distance to the nearest of the
others. Each pick's points are dealt into strata of very unequal size, and each stratum has a slot
for its clearest point. The large strata give the very best points; the small ones give points
farther off, which a search needs when several picks have to move together.
"""

from dataclasses import dataclass

import numpy as np

from diversity_spark.compute.geometry.nearest import two_nearest
from diversity_spark.compute.geometry.neighbours import nearest_neighbours
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Points, to_common_layout

# The other picks that a clearance is measured to. More is truer in many dimensions, and slower.
_NEIGHBOURS = 128
# The strata are drawn this many times, and the draws are used in turn.
_DRAWS = 2**16
# About the points in the smallest stratum. With fewer, slots stay empty.
_SMALLEST_STRATUM = 2


@dataclass(frozen=True, eq=False)
class CandidateSampler:
    """`neighbours` are each pick's nearest other picks, and `draws` the points' strata in turn."""

    picks: Points
    neighbours: np.ndarray
    strata: int
    draws: np.ndarray

    @classmethod
    def around(
        cls, picks: Points, strata: int, rows: int, rng: np.random.Generator
    ) -> "CandidateSampler":
        """For about `rows` points in all."""
        least = max(_SMALLEST_STRATUM * strata * len(picks) / rows, 16 * strata / _DRAWS)
        odds = np.geomspace(1.0, min(1.0, least) / 4, strata)
        draws = np.searchsorted(np.cumsum(odds)[:-1], rng.random(min(rows, _DRAWS)) * odds.sum())
        return cls(picks, nearest_neighbours(picks, _NEIGHBOURS), strata, draws.astype(np.uint16))

    def winners(self, points: Points, limits: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The slots that were won, each by the point at which position, with what clearance.

        No point's clearance is above its entry of `limits`. A pick's own point does not compete.
        """
        owners, gaps, ceilings = two_nearest(points, self.picks)
        limits = ceilings if limits is None else np.minimum(limits, ceilings)
        bonuses = np.zeros(len(points)), np.zeros(len(self.picks))
        return self.best_by_clearance(points, owners, gaps > 0, limits, 1.0, *bonuses)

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
        """As `winners`, among the `eligible` points, given each one's nearest pick.

        A pair counts `scale` times its distance, the point's `own` bonus, and the pick's.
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
    """For each slot from 0 that occurs, the position of its highest score; the first of equals."""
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
