"""The scan that brings back rows which could take a pick's place, within the conditions.

Each pick has slots, one for each stratum, for the rows near it that may replace it. Under
conditions it has two more sets, for rows that would do well beside the picks: those near it from
groups with room, and those of its own group. Findings merge in any grouping to the same result, so
neither the engine nor the memory changes them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from diversity_spark.algorithms.objectives import Family
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.problem.quotas import groups_of
from diversity_spark.algorithms.search.candidates import CandidateSampler, best_per_slot
from diversity_spark.compute.block import GROUP, SCORE, Block, join
from diversity_spark.compute.geometry.nearest import two_nearest
from diversity_spark.compute.geometry.pairwise import distance_sums
from diversity_spark.compute.geometry.subsampling import thinned
from diversity_spark.runtime.datasets.passes import Pass
from diversity_spark.verbs.select.refine.scan_bounds import LargestSums

# The slots in one set, and the most strata. More bring better rows, and slow the next search.
_SLOTS, _MOST_STRATA = 4096, 128
# A group is rare if its share of the picks is this many times its share of the rows, of which one
# in `_SAMPLED` is counted.
_RARE, _SAMPLED = 8, 17


class Candidates(NamedTuple):
    """`rows`, each the one with the highest score for its slot.

    For a sum, also the k `largest` summed distances to the picks, and under conditions the
    `leaders`: rows among which are the best k by that sum that the quotas allow.
    """

    rows: Block
    slots: np.ndarray
    scores: np.ndarray
    largest: np.ndarray
    leaders: Block


@dataclass(frozen=True, eq=False)
class CandidateScan(Pass[Candidates]):
    """If it `thins`, a row that has a very close neighbour in its block may be left out."""

    problem: Problem
    picks: Block
    strata: int
    sampler: CandidateSampler | None
    thins: bool

    @classmethod
    def around(
        cls,
        problem: Problem,
        picks: Block,
        rows: int,
        room: int,
        thins: bool,
        rng: np.random.Generator,
    ) -> "CandidateScan":
        """For an input of that many `rows`, bringing back at most about `room` of them."""
        slots = min(max(_SLOTS, 4 * problem.k), room if problem.is_plain else room // 3)
        strata, sampler = max(1, min(slots // problem.k, _MOST_STRATA)), None
        if problem.objective.family is Family.SPACING:
            sampler = CandidateSampler.around(picks.points, strata, rows, rng)
        # Carried rows would only weigh on the tasks.
        return cls(problem, replace(picks, rows=None), strata, sampler, thins)

    def look(self, block: Block) -> Candidates:
        return self._by_clearance(block, self.sampler) if self.sampler else self._by_sum(block)

    def merge(self, findings: list[Candidates]) -> Candidates:
        rows, slots, scores, largest, leaders = zip(*findings, strict=True)
        found = self._best(join(rows), np.concatenate(slots), np.concatenate(scores))
        if self.sampler:
            return found
        leading = join(leaders)
        leading = self._leaders(leading, distance_sums(leading.points, self.picks.points))
        return found._replace(largest=self._sums.merge(list(largest)), leaders=leading)

    def result_bytes(self, row_bytes: int) -> int:
        rows = len(self.picks) * self.strata
        if not self.problem.is_plain:
            rows = 3 * rows + self.problem.quota.leader_rows
        return rows * (row_bytes + 16) + 8 * self.problem.k

    def _by_clearance(self, block: Block, sampler: CandidateSampler) -> Candidates:
        """For the objectives that keep neighbours apart: the rows with a high least worth."""
        problem, block = self.problem, self._thinned(block) if self.thins else block
        if problem.is_plain:
            slots, rows, clearances = sampler.winners(block.points)
            return self._best(block.take(rows), slots, clearances)
        own, theirs = problem.scoring.bonuses(block), problem.scoring.bonuses(self.picks)
        owners, gaps, ceilings = two_nearest(block.points, self.picks.points)
        eligible, beside = self._openings(block, owners, np.resize(sampler.draws, len(block)))
        caps, scale = problem.caps(block), problem.scale
        limits = np.minimum(caps, scale * ceilings + own + theirs.max())
        slots, rows, clearances = sampler.clearest(
            block.points, owners, eligible, limits, scale, own, theirs
        )
        worths = np.minimum(caps, scale * gaps + own + theirs[owners])
        replacing = self._best(block.take(rows), slots, clearances)
        return self.merge([replacing, self._best(block, beside, worths)])

    def _by_sum(self, block: Block) -> Candidates:
        """For the objectives that sum: the rows that gain most by taking a pick's place."""
        rows, sums = self._sums.above_floor(block)
        block, draws = block.take(rows), rows % self.strata
        owners, gaps, _ = two_nearest(block.points, self.picks.points)
        merits = self.problem.sum_merits(block, sums)
        slots, gains = owners * self.strata + draws, merits - self.problem.scale * gaps
        if self.problem.is_plain:
            found = self._best(block, slots, gains)
        else:
            eligible, beside = self._openings(block, owners, draws)
            replacing = self._best(block, slots, np.where(eligible, gains, -np.inf))
            found = self.merge([replacing, self._best(block, beside, merits)])
        return found._replace(largest=self._sums.padded(sums), leaders=self._leaders(block, sums))

    @cached_property
    def _sums(self) -> LargestSums:
        """The picks meet the quotas, so the best rows within them all reach the weakest pick."""
        problem, points = self.problem, self.picks.points
        weakest = problem.sum_merits(self.picks, distance_sums(points, points))[
            problem.fixed :
        ].min()
        floor = (weakest - (problem.k - 1) * problem.scoring.top) / problem.scale
        return LargestSums(points, problem.k, float(floor), self.thins and problem.is_plain)

    def _leaders(self, block: Block, sums: np.ndarray) -> Block:
        if self.problem.is_plain:
            return block.take(slice(0))
        merits = self.problem.sum_merits(block, sums)
        return block.take(self.problem.quota.leaders(merits, groups_of(block)))

    def _best(self, block: Block, slots: np.ndarray, scores: np.ndarray) -> Candidates:
        best = best_per_slot(slots, scores)
        rows = block.take(best)
        return Candidates(rows, slots[best], scores[best], np.empty(0), rows.take(slice(0)))

    def _openings(
        self, block: Block, owners: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row may replace its nearest pick, and its slot beside the picks."""
        blockers, k = self._blockers(block), len(self.picks)
        eligible = blockers < 0
        if GROUP in block.tags:
            eligible |= block.tags[GROUP] == self.picks.tags[GROUP][owners]
        return eligible, np.where(blockers < 0, k + owners, 2 * k + blockers) * self.strata + draws

    def _blockers(self, block: Block) -> np.ndarray:
        """For a row of a group at either limit, the first pick of that group; else -1."""
        if GROUP not in block.tags:
            return np.full(len(block), -1)
        import pyarrow.compute as pc

        codes, firsts, counts = np.unique(
            self.picks.tags[GROUP], return_index=True, return_counts=True
        )
        full = counts >= self.problem.quota.at_most
        known = pc.index_in(block.tags[GROUP], pa.array(codes)).fill_null(len(codes))
        # A group at its minimum needs rows of its own as much as a full one does.
        bound = full | (counts <= self.problem.quota.at_least)
        return np.asarray(np.append(np.where(bound, firsts, -1), -1)[np.asarray(known)])

    def _thinned(self, block: Block) -> Block:
        """Without most rows that have a very close neighbour, unless their group is a rare one."""
        thin = None if SCORE in block.tags else thinned(block.points, self.picks.points)
        if thin is None:
            return block
        if GROUP not in block.tags:
            return block.take(thin[0])
        sampled = block.take(np.arange(0, len(block), _SAMPLED))
        rare = _RARE * self._shares(sampled) < self._shares(self.picks)
        kept = rare[self._blockers(block) + 1]
        kept[thin[0]] = True
        return block.take(np.flatnonzero(kept))

    def _shares(self, block: Block) -> np.ndarray:
        """Of the rows: first those with no blocker, then those with each."""
        return np.bincount(self._blockers(block) + 1, minlength=len(self.picks) + 1) / len(block)
