"""`--keep`: going down through a few radii until enough rows are kept, and cutting the last.

Each radius starts from the rows that the larger ones kept, so the rows are nearly those that
farthest-first would pick. A radius that keeps far too many is thrown away.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from diversity_spark.common.errors import InputError
from diversity_spark.compute.block import GAP, SCORE, Block
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.sampling import uniform_sample
from diversity_spark.verbs.thin.decisions import DISTANCE, KEEPER, FinalNet
from diversity_spark.verbs.thin.distributed_net import DistributedNet, MarkedShards, only
from diversity_spark.verbs.thin.input_summary import InputSummary, split_by_gap
from diversity_spark.verbs.thin.region_tasks import NEAREST, Marked, RowState
from diversity_spark.verbs.thin.row_stats import RowStats

# The shares of the count that the radii aim at. More steps spread the rows better, and cost time.
_AIMS = (0.2, 0.5)
# Under scores only the first radius decides who gives way to whom, so it must keep this share.
_FIRST_SCORED, _LEAST_SCORED = 0.92, 0.75
# The last radius may be this share below the one that would keep just enough.
_TOLERANCE = 0.015
# After this many radii that were thrown away, the next will do. Counts jump on lattices.
_MOST_RETRIES = 4
# The most that a radius differs from the one before.
_LONGEST_STEP = 64
# Counts are guessed from this many rows of the sample, and from every so-manieth of those.
_MOST_GUESSED_FROM, _PART = 4096, 4
# Farther than any two points can be.
_BEYOND_ALL = 1e153

# Takes a radius, the rows, the stock of those that are pending, the earlier kept ones and theirs.
ThinAt = Callable[
    [float, Sequence[MarkedShards], RowStats, Sequence[MarkedShards], RowStats], DistributedNet
]


def keep_exactly(wanted: int, input_summary: InputSummary, thin_at: ThinAt) -> FinalNet:
    """`wanted` is at most the count of usable rows."""
    sample = input_summary.stats.sample
    assert sample is not None
    scored, retries = SCORE in sample.tags, 0
    aim = wanted * (_FIRST_SCORED if scored else _AIMS[0])
    model = _KeptEstimate.of(sample, input_summary.stats.rows)
    radius = 0.0 if wanted == input_summary.stats.rows else model.radius_for(aim)
    nets: list[DistributedNet] = []
    while True:
        if nets:
            net = _below(nets[-1], radius, len(nets) == 1 or not scored, thin_at)
        else:
            net = thin_at(
                radius, [input_summary.rows_at(radius)], input_summary.stats, [], RowStats()
            )
        _check(net, wanted, bool(nets))
        model, patient = model.knowing(radius, net.kept), retries < _MOST_RETRIES
        if net.kept == wanted or (
            net.kept > wanted and nets and not (patient and model.overshot(radius, wanted))
        ):
            return _outcome([*nets, net], wanted, scored)
        too_few = scored and not nets and patient and net.kept < _LEAST_SCORED * wanted
        if net.kept > wanted or too_few:
            retries += 1
        else:
            nets.append(net)
        if not nets:
            radius = model.radius_for(aim) if patient else _BEYOND_ALL
            continue
        aims = [wanted * share for share in _AIMS if wanted * share > 1.5 * nets[-1].kept]
        radius = (
            model.radius_for(aims[0])
            if aims and not scored
            else model.radius_for(wanted) * (1 - _TOLERANCE / 3)
        )
        # No row is farther than that from the kept ones, so no larger radius would add any.
        radius = min(radius, nets[-1].stats(RowState.DROPPED).widest)


def _below(net: DistributedNet, radius: float, commit: bool, thin_at: ThinAt) -> DistributedNet:
    """The net at a smaller radius. Dropped rows that may be that far from kept ones return."""
    dropped, row_states = net.stats(RowState.DROPPED), (RowState.KEPT, RowState.KEPT_EARLIER)
    pending = dropped
    if dropped.sample:
        sample = dropped.sample.take(np.flatnonzero(dropped.sample.tags[GAP] >= radius))
        nbytes = dropped.nbytes * len(sample) // len(dropped.sample)
        pending = replace(dropped, nbytes=nbytes, sample=sample)
    rows = [MarkedShards(output, partial(_again, radius, commit)) for output in net.outputs]
    earlier = [MarkedShards(output, partial(only, row_states)) for output in net.outputs]
    return thin_at(radius, rows, pending, earlier, net.stats(*row_states))


def _again(radius: float, commit: bool, shard: int, items: Iterator[Any]) -> Iterator[Marked]:
    """To `commit` is to make the nearest known kept row the one that a row gave way to."""
    for row_state, block in only(
        (RowState.KEPT, RowState.KEPT_EARLIER, RowState.DROPPED), shard, items
    ):
        if row_state is not RowState.DROPPED:
            yield Marked(RowState.KEPT_EARLIER, block)
            continue
        settled = {KEEPER: block.tags[NEAREST], DISTANCE: block.tags[GAP]} if commit else {}
        yield from split_by_gap(replace(block, tags={**block.tags, **settled}), radius)


def _check(net: DistributedNet, wanted: int, has_earlier: bool) -> None:
    if not net.radius and net.kept < wanted:
        raise InputError(
            f"--keep is {wanted:,}, but only {net.kept:,} rows are not copies of --away-from rows."
        )
    if net.radius == _BEYOND_ALL and net.kept > wanted and not has_earlier:
        raise InputError(
            f"--keep is {wanted:,}, but each of the {net.kept:,} groups keeps a row. Raise --keep."
        )


def _outcome(nets: list[DistributedNet], wanted: int, scored: bool) -> FinalNet:
    """Rows gave way in the last net, unless that is cut; under scores, in the first."""
    last = nets[-1]
    deciding = nets[0] if scored else last if last.kept == wanted else nets[-2]
    return FinalNet(last, wanted, deciding is last, deciding.stats(RowState.DROPPED).widest)


@dataclass(frozen=True, eq=False)
class _KeptEstimate:
    """How many rows each radius keeps: a power law through the nearest of the `known` radii.

    A sample gives `guesses` of the counts at the falling `radii`. They choose the first radius, and
    hold back the law where counts stand still and then soar, as between clusters and their members.
    """

    radii: np.ndarray
    guesses: np.ndarray
    known: tuple[tuple[float, int], ...] = ()

    @classmethod
    def of(cls, sample: Block, rows: int) -> "_KeptEstimate":
        """A radius' count is taken to grow with the rows as it does from a part of the sample to
        all of it. It mostly grows more slowly, so the guesses err towards too large a radius.
        """
        whole = uniform_sample(sample, _MOST_GUESSED_FROM, 0).points
        part = whole.take(slice(None, None, _PART))
        radii, fewer = (farthest_first(each, len(each)).distances[1:] for each in (whole, part))
        if not len(radii := radii[radii > 0]):
            return cls(np.ones(1), np.ones(1))
        counts, in_part = (1 + np.searchsorted(-each, -radii, "right") for each in (radii, fewer))
        powers = np.clip(np.log(counts / in_part) / math.log(_PART), 0, 1)
        return cls(radii, np.maximum.accumulate(counts * (rows / len(whole)) ** powers))

    def knowing(self, radius: float, kept: int) -> "_KeptEstimate":
        known = {**dict(self.known), radius: max(kept, 1)} if radius else dict(self.known)
        return replace(self, known=tuple(sorted(known.items(), reverse=True)))

    def radius_for(self, count: float) -> float:
        if not self.known:
            return self._guessed(count) or float(self.radii[-1])
        above = [pair for pair in self.known if pair[1] < count]
        below = [
            pair
            for pair in self.known
            if pair[1] >= count and pair < min(above, default=(math.inf,))
        ]
        near = [above[-1], below[0]] if above and below else above[:-3:-1] or below[:2]
        slope = _slope(*sorted(near, reverse=True)) if len(near) == 2 else self._sample_slope(*near)
        step = (near[0][1] / count) ** (1 / slope)
        radius = near[0][0] * min(max(step, 1 / _LONGEST_STEP), _LONGEST_STEP)
        if below:
            return max(radius, below[0][0])
        (last, kept), floor = above[-1], 0.0
        if last > self.radii[-1]:
            floor = self._guessed(count / kept * self.guesses[self._place(last)])
        return max(radius, floor) if floor < last else radius

    def _guessed(self, count: float) -> float:
        """The largest radius that is guessed to keep that many, or 0."""
        place = int(np.searchsorted(self.guesses, count))
        return float(self.radii[place]) if place < len(self.radii) else 0.0

    def _place(self, radius: float) -> int:
        return min(int(np.searchsorted(-self.radii, -radius)), len(self.radii) - 1)

    def _sample_slope(self, known: tuple[float, int]) -> float:
        """That of the sample's own counts, over their last doubling up to a known radius."""
        place = self._place(known[0])
        return _slope((float(self.radii[place // 2]), 1), (float(self.radii[place]), 2))

    def overshot(self, radius: float, wanted: int) -> bool:
        return 0 < radius < self.radius_for(wanted) * (1 - _TOLERANCE)


def _slope(larger: tuple[float, int], smaller: tuple[float, int]) -> float:
    """The power of the radius that the count falls with: about the data's dimension."""
    rise, run = math.log(smaller[1] / larger[1]), math.log(larger[0] / smaller[0])
    return min(max(rise / max(run, 1e-9), 0.1), 200.0)
