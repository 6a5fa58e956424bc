"""Measurements of a finished run, each of which takes further passes over the rows.

`missed_share` checks the separation of an inexact run. `counts_nearby` and `examples` are for the
HTML page.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from diversity_spark.compute.block import GROUP, Block
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.nets.states import OPEN
from diversity_spark.compute.geometry.nets.sweep import sweep
from diversity_spark.compute.geometry.pairwise import distance_bands
from diversity_spark.compute.sampling import uniform_sample
from diversity_spark.runtime.engines.shards import Item, Producer
from diversity_spark.verbs.thin.decisions import Decisions, FinalNet, concat_decisions, decisions_in
from diversity_spark.verbs.thin.input_summary import InputSummary
from diversity_spark.verbs.thin.near_rows import SweepSettings, near_halo_rows
from diversity_spark.verbs.thin.region_tasks import AWAY, MarkedBlock, RowState
from diversity_spark.verbs.thin.round_output import MarkedShards, blocks_in_states
from diversity_spark.verbs.thin.row_stats import RowStats, Sampling, StatsBuilder

# How many kept rows are checked against all other kept rows. One miss among them is 0.05%.
CHECKED_ROWS = 2000
# The radii at which the page estimates the kept count, as multiples of the run's radius.
_FACTORS = (0.5, 0.7, 0.85, 1.0, 1.15, 1.3, 1.5)
# How many sampled rows (probes) have their neighbours counted, and with at most how many rows of
# each block they are compared.
_PROBES, _MOST_COMPARED = 512, 16_384
# The most pairs of a dropped row and its keeper that the page shows.
_EXAMPLES = 10


def missed_share(final: FinalNet, settings: SweepSettings, seed: int) -> float:
    """The share of kept rows with another kept row too near, measured on a seeded sample."""
    sources, sampling = final.sources(RowState.KEPT), Sampling(seed, CHECKED_ROWS)
    parts = [final.net.stats(RowState.KEPT)]
    if settings.keep_points or len(parts[0].sample or ()) < min(CHECKED_ROWS, parts[0].rows):
        # The rounds' own sample of the kept rows is missing, or too small.
        parts = []
        for shards, read in sources:
            task = partial(_sample_kept, read, sampling.for_one_of(shards.count))
            parts += shards.collect(task, "Sampling the kept rows")
    if not (sample := sampling.merge(parts).sample):
        return 0.0
    sample = _with_group_only(sample)
    settings = replace(settings, exact=True)
    missed = _near_each_other(sample, settings)
    for shards, read in sources:
        check = partial(_near_kept, sample, settings, read)
        missed |= np.any(shards.collect(check, "Checking the separation"), axis=0)
    return float(missed.mean())


def _near_each_other(rows: Block, settings: SweepSettings) -> np.ndarray:
    """Whether each of `rows` is near another of them.

    A row that a sweep drops is near another row. The rows that the sweep keeps are not near each
    other, so they need to be compared only with the dropped rows.
    """
    states, order = np.full(len(rows), OPEN, np.int8), np.arange(len(rows))
    dropped = sweep(rows.points, settings.radius, states, order, rows.tags.get(GROUP)) >= 0
    if not dropped.any():
        return np.asarray(dropped)
    return np.asarray(
        near_halo_rows(rows, [rows.take(order[dropped])], settings, any_score=True)[0] >= 0
    )


def _kept_blocks(
    read: Producer[Item, MarkedBlock], shard: int, items: Iterator[Item]
) -> Iterator[Block]:
    """A shard's kept rows with only their GROUP tag, as the other tags differ between rounds."""
    for _, block in blocks_in_states((RowState.KEPT,), shard, read(shard, items)):
        yield _with_group_only(block)


def _with_group_only(block: Block) -> Block:
    return replace(block, tags={name: tag for name, tag in block.tags.items() if name == GROUP})


def _sample_kept(
    read: Producer[Item, MarkedBlock], sampling: Sampling, shard: int, items: Iterator[Item]
) -> RowStats:
    stats = StatsBuilder(sampling)
    for block in _kept_blocks(read, shard, items):
        stats.add(block)
    return stats.finish()


def _near_kept(
    sample: Block,
    settings: SweepSettings,
    read: Producer[Item, MarkedBlock],
    shard: int,
    items: Iterator[Item],
) -> np.ndarray:
    """Whether each row of `sample` is near a kept row of this shard that is not in the sample."""
    blocks = _kept_blocks(read, shard, items)
    others = (block.take(np.flatnonzero(~np.isin(block.ids, sample.ids))) for block in blocks)
    return near_halo_rows(sample, filter(len, others), settings, any_score=True)[0] >= 0


def counts_nearby(
    input_summary: InputSummary, radius: float, kept: int, seed: int
) -> list[tuple[float, int]]:
    """Pairs of a radius near `radius` and an estimate of how many rows it would keep.

    If m rows are within the radius of a row, counting itself, then in a random order the row comes
    first among them with probability 1/m, and is kept (Caro and Wei). A greedy sweep keeps more
    rows than that, so the odds at all radii are scaled by the factor that gives `kept` at `radius`.
    """
    sample, rows = input_summary.stats.sample, input_summary.stats.rows
    if not sample or not radius:
        return []
    probes, radii = uniform_sample(sample, _PROBES, seed), radius * np.array(_FACTORS)
    task = partial(_count_neighbours, input_summary.block_reader(), probes, radii)
    neighbours = np.sum(input_summary.shards.collect(task, "Counting for the report"), axis=0)
    # The added fractions of a row keep the odds finite where every row is kept.
    firsts = np.mean(1 / np.maximum(neighbours, 1), axis=0) * rows / (rows + 0.5)
    odds = firsts / (1 - firsts)
    odds *= (kept + 0.25) / (rows - kept + 0.25) / odds[_FACTORS.index(1.0)]
    counts = np.rint(rows * odds / (1 + odds))
    counts[_FACTORS.index(1.0)] = kept
    return list(zip(radii.tolist(), counts.astype(np.int64).tolist(), strict=True))


def _count_neighbours(
    read: Producer[Item, Block], probes: Block, radii: np.ndarray, shard: int, items: Iterator[Item]
) -> np.ndarray:
    """For each probe and radius, an estimate of how many rows of this shard are nearer."""
    counts = np.zeros((len(probes), len(radii)))
    for block in read(shard, items):
        near = np.flatnonzero(nearest(block.points, probes.points)[1] < radii[-1])
        if len(compared := near[:: 1 + len(near) // _MOST_COMPARED]):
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


def examples(sources: Sequence[MarkedShards], cover_radius: float) -> Decisions | None:
    """A few dropped rows, whose distances to their keepers run evenly from 0 to `cover_radius`.

    They include the nearest and the farthest. Rows that were dropped for an --away-from row are
    left out, and the result is None if no other row was dropped.
    """
    targets = np.linspace(0, cover_radius, _EXAMPLES)
    found: list[Decisions] = []
    for shards, read in sources:
        found += chain(*shards.collect(partial(_examples_in, read, targets), "Choosing examples"))
    return _nearest_to(targets, concat_decisions(found)) if found else None


def _examples_in(
    read: Producer[Item, MarkedBlock], targets: np.ndarray, shard: int, items: Iterator[Item]
) -> list[Decisions]:
    """One shard's best examples, as a list of one item, or an empty list if it has none."""
    held: list[Decisions] = []
    for decisions in decisions_in(read, RowState.DROPPED, shard, items):
        if len(paired := np.flatnonzero(decisions.keepers != AWAY)):
            held = [_nearest_to(targets, concat_decisions([*held, decisions.take(paired)]))]
    return held


def _nearest_to(targets: np.ndarray, decisions: Decisions) -> Decisions:
    """The decisions whose distances are nearest to each of `targets`, by rising distance."""
    assert decisions.distances is not None
    chosen = np.unique([np.argmin(np.abs(decisions.distances - target)) for target in targets])
    return decisions.take(chosen[np.argsort(decisions.distances[chosen], kind="stable")])
