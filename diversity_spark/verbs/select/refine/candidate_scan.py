"""The scan for candidates: rows that could replace a pick without breaking the conditions.

The scan returns a bounded number of rows, whatever the input's size. It has a fixed number of
*slots*, and each slot keeps the best row that falls into it. A row's slot is given by its nearest
pick and by a stratum, which spreads one pick's rows over several slots (see
`algorithms/search/candidates.py`).

Under conditions there are two more sets of slots, for rows that would do well in addition to all
the picks. A row whose group is at a limit of its quota goes to a slot of that group's first pick.
Any other row goes to a slot of its nearest pick.

Findings merge to the same result in any grouping, so neither the engine nor the memory changes
them.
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
from diversity_spark.compute.geometry.subsampling import grid_subsample
from diversity_spark.runtime.datasets.passes import Pass
from diversity_spark.verbs.select.refine.scan_bounds import LargestSums

# The usual number of slots in one set, and the most strata of one pick. More slots bring better
# rows, but slow the next search.
_SLOTS, _MOST_STRATA = 4096, 128
# A group is rare if its share of the picks is over `_RARE` times its share of the rows. The latter
# share is estimated from one row in `_SAMPLED`.
_RARE, _SAMPLED = 8, 17


class Candidates(NamedTuple):
    """What a `CandidateScan` finds.

    `rows[i]` is the best row of slot `slots[i]`, where it was ranked by `scores[i]`. That is the
    scan's own figure for the row, and not its `--score`.

    The other two fields are filled only for objectives that sum distances, and serve the bounds.
    `largest` has the k largest sums of a row's distances to the picks. Under conditions, `leaders`
    contains the best k rows that the quotas allow, where rows are ranked by that sum together with
    their `--score`. It may contain other rows too.
    """

    rows: Block
    slots: np.ndarray
    scores: np.ndarray
    largest: np.ndarray
    leaders: Block


@dataclass(frozen=True, eq=False)
class CandidateScan(Pass[Candidates]):
    """The pass that finds the best row of each slot, with `strata` slots a pick in each set.

    `sampler` ranks rows for the objectives that keep neighbours apart, and is None for those that
    sum distances. If `subsamples` is set, a row may be skipped if it has a very close neighbour
    in its block.
    """

    problem: Problem
    picks: Block
    strata: int
    sampler: CandidateSampler | None
    subsamples: bool

    @classmethod
    def around(
        cls,
        problem: Problem,
        picks: Block,
        rows: int,
        room: int,
        subsamples: bool,
        rng: np.random.Generator,
    ) -> "CandidateScan":
        """The scan of an input of `rows` rows, which returns at most about `room` candidates."""
        slots = min(max(_SLOTS, 4 * problem.k), room if problem.is_plain else room // 3)
        strata, sampler = max(1, min(slots // problem.k, _MOST_STRATA)), None
        if problem.objective.family is Family.SPACING:
            sampler = CandidateSampler.around(picks.points, strata, rows, rng)
        # The tasks need only the picks' points and tags, so do not send them the whole rows.
        return cls(problem, replace(picks, rows=None), strata, sampler, subsamples)

    def over_block(self, block: Block) -> Candidates:
        return self._by_clearance(block, self.sampler) if self.sampler else self._by_sum(block)

    def merge(self, findings: list[Candidates]) -> Candidates:
        rows, slots, scores, largest, leaders = zip(*findings, strict=True)
        found = self._best_of_slots(join(rows), np.concatenate(slots), np.concatenate(scores))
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
        """Find candidates for an objective that keeps neighbours apart.

        A row is ranked by its clearance: its distance to the nearest pick other than the one that
        it would replace. Under conditions, scores and `--away-from` rows count towards that figure.
        """
        problem, block = self.problem, self._subsampled(block) if self.subsamples else block
        if problem.is_plain:
            slots, rows, clearances = sampler.winners(block.points)
            return self._best_of_slots(block.take(rows), slots, clearances)
        row_bonuses = problem.scoring.bonuses(block)
        pick_bonuses = problem.scoring.bonuses(self.picks)
        owners, gaps, ceilings = two_nearest(block.points, self.picks.points)
        eligible, extra_slots = self._eligibility_and_slots(
            block, owners, np.resize(sampler.draws, len(block))
        )
        caps, scale = problem.caps(block), problem.scale
        limits = np.minimum(caps, scale * ceilings + row_bonuses + pick_bonuses.max())
        slots, rows, clearances = sampler.best_by_clearance(
            block.points, owners, eligible, limits, scale, row_bonuses, pick_bonuses
        )
        worths = np.minimum(caps, scale * gaps + row_bonuses + pick_bonuses[owners])
        replacing = self._best_of_slots(block.take(rows), slots, clearances)
        return self.merge([replacing, self._best_of_slots(block, extra_slots, worths)])

    def _by_sum(self, block: Block) -> Candidates:
        """Find candidates for a sum: the rows that gain most by replacing their nearest pick."""
        rows, sums = self._sums.above_floor(block)
        block, draws = block.take(rows), rows % self.strata
        owners, gaps, _ = two_nearest(block.points, self.picks.points)
        scored_sums = self.problem.scored_sums(block, sums)
        slots, gains = owners * self.strata + draws, scored_sums - self.problem.scale * gaps
        if self.problem.is_plain:
            found = self._best_of_slots(block, slots, gains)
        else:
            eligible, extra_slots = self._eligibility_and_slots(block, owners, draws)
            replacing = self._best_of_slots(block, slots, np.where(eligible, gains, -np.inf))
            found = self.merge([replacing, self._best_of_slots(block, extra_slots, scored_sums)])
        return found._replace(largest=self._sums.padded(sums), leaders=self._leaders(block, sums))

    @cached_property
    def _sums(self) -> LargestSums:
        """The finder of large distance sums, with a floor below which a row is of no use.

        The picks meet the quotas, so each of the best rows within the quotas is at least as good as
        the weakest pick that is not fixed. The floor is the sum of distances that a row with the
        highest score needs to equal that pick.
        """
        problem, points = self.problem, self.picks.points
        weakest = problem.scored_sums(self.picks, distance_sums(points, points))[
            problem.fixed :
        ].min()
        floor = (weakest - (problem.k - 1) * problem.scoring.top) / problem.scale
        return LargestSums(points, problem.k, float(floor), self.subsamples and problem.is_plain)

    def _leaders(self, block: Block, sums: np.ndarray) -> Block:
        if self.problem.is_plain:
            return block.take(slice(0))
        scored_sums = self.problem.scored_sums(block, sums)
        return block.take(self.problem.quota.leaders(scored_sums, groups_of(block)))

    def _best_of_slots(self, block: Block, slots: np.ndarray, scores: np.ndarray) -> Candidates:
        best = best_per_slot(slots, scores)
        rows = block.take(best)
        return Candidates(rows, slots[best], scores[best], np.empty(0), rows.take(slice(0)))

    def _eligibility_and_slots(
        self, block: Block, owners: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether the quotas let each row replace its nearest pick, and its extra slot."""
        limiting, k = self._limiting_picks(block), len(self.picks)
        eligible = limiting < 0
        if GROUP in block.tags:
            eligible |= block.tags[GROUP] == self.picks.tags[GROUP][owners]
        return eligible, np.where(limiting < 0, k + owners, 2 * k + limiting) * self.strata + draws

    def _limiting_picks(self, block: Block) -> np.ndarray:
        """For each row, the first pick of its group if the group is at a quota's limit, else -1."""
        if GROUP not in block.tags:
            return np.full(len(block), -1)
        import pyarrow.compute as pc

        codes, firsts, counts = np.unique(
            self.picks.tags[GROUP], return_index=True, return_counts=True
        )
        full = counts >= self.problem.quota.at_most
        known = pc.index_in(block.tags[GROUP], pa.array(codes)).fill_null(len(codes))
        # A pick of a group at its minimum can be replaced only from that group, so the group needs
        # slots of its own, as a full one does.
        at_limit = full | (counts <= self.problem.quota.at_least)
        return np.asarray(np.append(np.where(at_limit, firsts, -1), -1)[np.asarray(known)])

    def _subsampled(self, block: Block) -> Block:
        """The block without most rows that have a very close neighbour. Rare groups stay whole."""
        thin = None if SCORE in block.tags else grid_subsample(block.points, self.picks.points)
        if thin is None:
            return block
        if GROUP not in block.tags:
            return block.take(thin[0])
        sampled = block.take(np.arange(0, len(block), _SAMPLED))
        rare = _RARE * self._group_shares(sampled) < self._group_shares(self.picks)
        kept = rare[self._limiting_picks(block) + 1]
        kept[thin[0]] = True
        return block.take(np.flatnonzero(kept))

    def _group_shares(self, block: Block) -> np.ndarray:
        """The share of the rows with no limiting pick, and then the share with each pick."""
        counts = np.bincount(self._limiting_picks(block) + 1, minlength=len(self.picks) + 1)
        return counts / len(block)
