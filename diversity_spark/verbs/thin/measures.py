"""What is measured of a finished thinning: how often the separation was missed, and for the page,
the counts at other radii and some examples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from diversity_spark.compute.block import GROUP, Block
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.nets.states import OPEN
from diversity_spark.compute.geometry.nets.sweep import sweep
from diversity_spark.compute.geometry.pairwise import distance_bands
from diversity_spark.compute.sampling import uniform_sample
from diversity_spark.verbs.thin.decisions import Decisions, decisions_in, joined
from diversity_spark.verbs.thin.distributed_net import MarkedShards, only
from diversity_spark.verbs.thin.input_summary import InputSummary
from diversity_spark.verbs.thin.region_tasks import AWAY, RowState, SweepSettings, near_halo_rows
from diversity_spark.verbs.thin.row_stats import RowStats, Sampling

# The kept rows that are checked against all others. One miss among them is 0.05%.
CHECKED_ROWS = 2000
# The radii that counts are estimated at, as multiples of the one in force.
_FACTORS = (0.5, 0.7, 0.85, 1.0, 1.15, 1.3, 1.5)
# The rows whose neighbours are counted, and the most rows of a block that they are compared with.
_PROBES, _COMPARED = 512, 16_384
_EXAMPLES = 10


def missed_share(sources: Sequence[MarkedShards], rule: SweepSettings, seed: int) -> float:
    """The share of a seeded sample of the kept rows that have another kept row too near."""
    sampling, stats_by_state = Sampling(seed, CHECKED_ROWS), []
    for shards, read in sources:
        task = partial(_sample_kept, read, sampling.for_one_of(shards.count))
        stats_by_state += shards.collect(task, "Sampling the kept rows")
    if not (sample := sampling.merge(stats_by_state).sample):
        return 0.0
    rule = replace(rule, exact=True)
    missed, check = _near_each_other(sample, rule), partial(_near_kept, sample, rule)
    for shards, read in sources:
        missed |= np.any(shards.collect(partial(check, read), "Checking the separation"), axis=0)
    return float(missed.mean())


def _near_each_other(rows: Block, rule: SweepSettings) -> np.ndarray:
    """Those that a sweep drops have a near row. The others can be near only those."""
    states, order = np.full(len(rows), OPEN, np.int8), np.arange(len(rows))
    dropped = sweep(rows.points, rule.radius, states, order, rows.tags.get(GROUP)) >= 0
    if not dropped.any():
        return np.asarray(dropped)
    return np.asarray(
        near_halo_rows(rows, [rows.take(order[dropped])], rule, any_score=True)[0] >= 0
    )


def _kept(read: Any, shard: int, items: Iterator[Any]) -> Iterator[Block]:
    """The kept rows, without the tags that differ from round to round."""
    for _, block in only((RowState.KEPT,), shard, read(shard, items)):
        yield replace(block, tags={name: tag for name, tag in block.tags.items() if name == GROUP})


def _sample_kept(read: Any, sampling: Sampling, shard: int, items: Iterator[Any]) -> RowStats:
    stats = RowStats()
    for block in _kept(read, shard, items):
        stats = sampling.add(stats, block)
    return stats


def _near_kept(sample: Block, rule: SweepSettings, read: Any, shard: int, items: Any) -> np.ndarray:
    blocks = _kept(read, shard, items)
    others = (block.take(np.flatnonzero(~np.isin(block.ids, sample.ids))) for block in blocks)
    return near_halo_rows(sample, filter(len, others), rule, any_score=True)[0] >= 0


def counts_nearby(
    input_summary: InputSummary, radius: float, kept: int, seed: int
) -> list[tuple[float, int]]:
    """Estimates of how many rows would stay at radii around the one that kept `kept`.

    A row with m rows in reach, itself included, comes first among them with the chance 1/m (Caro
    and Wei). That is too low for a greedy sweep, so its odds are scaled to fit the known count.
    """
    sample, rows = input_summary.stats.sample, input_summary.stats.rows
    if not sample or not radius:
        return []
    probes, radii = (
        uniform_sample(sample, _PROBES, seed),
        radius * np.array(_FACTORS),
    )
    task = partial(_count_neighbours, input_summary.blocks(), probes, radii)
    neighbours = np.sum(input_summary.shards.collect(task, "Counting for the report"), axis=0)
    # Half a row either way keeps the odds finite.
    firsts = np.mean(1 / np.maximum(neighbours, 1), axis=0) * rows / (rows + 0.5)
    odds = firsts / (1 - firsts)
    odds *= (kept + 0.25) / (rows - kept + 0.25) / odds[_FACTORS.index(1.0)]
    counts = np.rint(rows * odds / (1 + odds))
    counts[_FACTORS.index(1.0)] = kept
    return list(zip(radii.tolist(), counts.astype(np.int64).tolist(), strict=True))


def _count_neighbours(
    blocks: Any, probes: Block, radii: np.ndarray, shard: int, items: Any
) -> np.ndarray:
    counts = np.zeros((len(probes), len(radii)))
    for block in blocks(shard, items):
        near = np.flatnonzero(nearest(block.points, probes.points)[1] < radii[-1])
        if len(compared := near[:: 1 + len(near) // _COMPARED]):
            counts += (
                _neighbour_counts(probes, block.take(compared), radii) * len(near) / len(compared)
            )
    return counts


def _neighbour_counts(rows: Block, others: Block, radii: np.ndarray) -> np.ndarray:
    """For each row and radius, how many `others` of its group are nearer than that."""
    counts = np.empty((len(rows), len(radii)), np.int64)
    for band, distances in distance_bands(rows.points, others.points):
        if GROUP in rows.tags:
            distances[rows.tags[GROUP][band, None] != others.tags[GROUP]] = np.inf
        counts[band] = np.column_stack([(distances < radius).sum(axis=1) for radius in radii])
    return counts


def examples(sources: Sequence[MarkedShards], widest: float) -> Decisions | None:
    """Dropped rows at evenly spaced distances from their keepers, the nearest and farthest too."""
    marks = np.linspace(0, widest, _EXAMPLES)
    tasks = ((shards, partial(_examples_in, read, marks)) for shards, read in sources)
    found = list(
        chain.from_iterable(chain(*s.collect(task, "Choosing examples")) for s, task in tasks)
    )
    return _nearest_to(marks, joined(found)) if found else None


def _examples_in(read: Any, marks: np.ndarray, shard: int, items: Any) -> list[Decisions]:
    held: list[Decisions] = []
    for decisions in decisions_in(read, RowState.DROPPED, shard, items):
        if len(paired := np.flatnonzero(decisions.keepers != AWAY)):
            held = [_nearest_to(marks, joined([*held, decisions.take(paired)]))]
    return held


def _nearest_to(marks: np.ndarray, decisions: Decisions) -> Decisions:
    assert decisions.distances is not None
    chosen = np.unique([np.argmin(np.abs(decisions.distances - mark)) for mark in marks])
    return decisions.take(chosen[np.argsort(decisions.distances[chosen], kind="stable")])
