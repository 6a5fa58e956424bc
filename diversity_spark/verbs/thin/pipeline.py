"""The stages of `thin`, from an open dataset to a decision on each row and the report's facts."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from diversity_spark.algorithms.problem.radius import radius_of
from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.common.options import Conditions, Options, ReadOptions, count_of
from diversity_spark.common.progress import Stopwatch
from diversity_spark.compute.block import GROUP, Block
from diversity_spark.compute.geometry.nets import spatial_hash
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.tagging import tagger_of, with_tags
from diversity_spark.runtime.engines.shards import Item, Producer
from diversity_spark.verbs.thin.decisions import FinalNet
from diversity_spark.verbs.thin.distributed_net import DistributedNet, build_net, regions_needed
from diversity_spark.verbs.thin.input_summary import InputSummary, summarize_input
from diversity_spark.verbs.thin.keep import keep_exactly
from diversity_spark.verbs.thin.measures import missed_share
from diversity_spark.verbs.thin.near_rows import SweepSettings
from diversity_spark.verbs.thin.region_tasks import MarkedBlock, RowState
from diversity_spark.verbs.thin.regions import cells_for_regions
from diversity_spark.verbs.thin.round_output import Home, MarkedShards
from diversity_spark.verbs.thin.row_stats import NO_ROWS, RowStats, Sampling
from diversity_spark.verbs.thin.voronoi import VoronoiCells

# For each effort, the largest `exact_work` at which a run is still exact. The limit for `normal` is
# about a minute on one core.
EXACT_WORK = {"fast": 1e11, "normal": 1.5e13, "best": np.inf}
# The size of the sample from which regions are cut: at least this many rows in all, and this many
# for each region. With that many rows for each, few regions get twice their share of the input.
_MIN_SAMPLE_ROWS, _SAMPLE_ROWS_PER_REGION = 4096, 32
# An input of at least this many regions gets a first sample of up to this many rows, which is
# enough for k-means to find its cells.
_REGIONS_FOR_CELLS, _ROWS_FOR_CELLS = 3, 16_384


@dataclass(frozen=True, eq=False)
class ThinnedDataset:
    """A finished run, whose rows are still on the cluster.

    `sources` yield every usable row, as KEPT or as DROPPED. `facts` are entries for the report.
    """

    input_summary: InputSummary
    sources: list[MarkedShards]
    facts: dict[str, Any]


def thin_dataset(dataset: Dataset, options: Options, watch: Stopwatch) -> ThinnedDataset:
    """Decide which rows of `dataset` are kept, and find a keeper for each of the others."""
    with watch.phase("start"):
        reading = options.only(ReadOptions)
        tagger = tagger_of(dataset, options.only(Conditions), reading)
        min_distance = radius_of(options, tagger.features.metric)
        dataset, _, away = with_tags(dataset, tagger, options.away_from, reading)
        _check_keep(options, dataset.input.known_rows, "rows")
    with watch.phase("survey"):
        sampling = _sampling_for(dataset, options)
        summary = summarize_input(dataset, _first_sampling(sampling, dataset))
        wanted = _most_kept(summary.stats.rows, options)
    with watch.phase("thin"):
        builder = _NetBuilder.of(summary.stats, wanted, sampling, options)
        if min_distance:
            final = _thin_at_distance(min_distance, summary, builder)
        else:
            final = keep_exactly(wanted, summary, builder.thin_at)
            _warn_of_repeats(final, summary.stats.rows)
    sources, settings = final.sources(), replace(builder.settings, radius=final.net.radius)
    is_exact, missed = settings.exact or not settings.radius, 0.0
    if not is_exact:
        with watch.phase("check"):
            missed = missed_share(final, settings, options.seed)
    facts = {
        **_row_counts(summary, final.kept),
        "min_distance": settings.radius,
        "max_similarity": options.max_similarity,
        "cover_radius": final.cover_radius,
        "separation_is_exact": is_exact,
        "missed_share": missed,
        "score": tagger.score,
        "group_by": tagger.group,
        "away_from": len(away) or None,
        "regions": max(builder.regions_by_round),
        "rounds": len(builder.regions_by_round),
    }
    return ThinnedDataset(summary, sources, facts)


def _sampling_for(dataset: Dataset, options: Options) -> Sampling:
    """How to draw the samples from which regions are cut. A small `--memory` makes them smaller."""
    wanted = max(_MIN_SAMPLE_ROWS, _SAMPLE_ROWS_PER_REGION * (options.partitions or 1))
    fitting = max(64, options.memory // dataset.row_bytes)
    return Sampling(options.seed, min(wanted, fitting), options.memory, _SAMPLE_ROWS_PER_REGION)


def _first_sampling(sampling: Sampling, dataset: Dataset) -> Sampling:
    """The sampling of the first pass, which is larger if the rows may need k-means cells."""
    rows, memory = dataset.input.estimated_rows, sampling.region_bytes
    if rows is not None and rows * dataset.row_bytes < _REGIONS_FOR_CELLS * memory:
        return sampling
    wanted = min(_ROWS_FOR_CELLS, memory // 8 // dataset.row_bytes)
    # With a seed of its own, the rows that cells are fitted to are not those that are checked
    # later.
    return replace(sampling, seed=sampling.seed ^ 1, min_rows=max(sampling.min_rows, wanted))


def _most_kept(usable_rows: int, options: Options) -> int:
    """The count that `--keep` asks for, or else all rows. It refuses an input with too few."""
    if not usable_rows:
        raise InputError("The input has 0 usable rows. Check that this is the right input.")
    _check_keep(options, usable_rows, "usable rows")
    return count_of(options.keep or usable_rows, usable_rows)


def _check_keep(options: Options, rows: int | None, what: str) -> None:
    if isinstance(options.keep, int) and rows is not None and options.keep > rows:
        raise InputError(
            f"--keep is {options.keep:,}, but the input has {rows:,} {what}. Lower --keep."
        )


@dataclass(frozen=True, eq=False)
class _NetBuilder:
    """Builds the nets of one run, which share all `settings` except the radius.

    `regions_by_round` records the number of regions in every round so far, for the report.
    """

    settings: SweepSettings
    sampling: Sampling
    min_regions: int
    regions_by_round: list[int] = field(default_factory=list)

    @classmethod
    def of(
        cls, stats: RowStats, most_kept: int, sampling: Sampling, options: Options
    ) -> "_NetBuilder":
        """The builder for the input that `stats` describe. It is exact if `--effort` allows."""
        assert stats.sample is not None
        exact = bool(exact_work(stats.sample, stats.rows, most_kept) <= EXACT_WORK[options.effort])
        settings = SweepSettings(0.0, exact, options.memory, keep_points=options.keep is not None)
        return cls(settings, sampling, options.partitions or 1)

    def thin_at(
        self,
        radius: float,
        *,
        rows: Sequence[MarkedShards],
        pending: RowStats,
        halo_rows: Sequence[MarkedShards] = (),
        halo: RowStats = NO_ROWS,
        home: Home | None = None,
    ) -> DistributedNet:
        """Build the net at `radius`. The arguments are those of `keep.ThinAt`."""
        settings = replace(self.settings, radius=radius)
        # Rows that come from an earlier net have their cells already.
        if not settings.exact and not halo_rows and pending.sample:
            wanted = max(regions_needed(settings, pending), self.min_regions)
            if found := cells_for_regions(pending.sample, wanted, radius):
                cells, pending = found[0], replace(pending, sample=found[1])
                rows = [
                    MarkedShards(shards, partial(_in_cells, cells, read)) for shards, read in rows
                ]
        net = build_net(
            settings, rows, pending, halo_rows, halo, self.sampling, self.min_regions, home
        )
        self.regions_by_round.extend(output.shards.count for output in net.outputs)
        return net


def _in_cells(
    cells: VoronoiCells, read: Producer[Item, MarkedBlock], shard: int, items: Iterator[Item]
) -> Iterator[MarkedBlock]:
    return (MarkedBlock(row_state, cells.tagged(block)) for row_state, block in read(shard, items))


def exact_work(sample: Block, rows: int, kept: int) -> float:
    """An estimate of the work of an exact run that keeps up to `kept` of `rows` rows.

    It is the number of pairs of a row and an earlier kept row of the same group, times the size of
    a point in 4-byte words. It is 0 in few dimensions, where a spatial hash compares a row only
    with its neighbours.
    """
    if spatial_hash.suits(sample.points):
        return 0.0
    same_group_chance = 1.0
    if GROUP in sample.tags:
        group_shares = np.unique(sample.tags[GROUP], return_counts=True)[1] / len(sample)
        same_group_chance = float(np.sum(np.square(group_shares)))
    return rows * kept / 2 * same_group_chance * sample.points.nbytes / len(sample) / 4


def _thin_at_distance(radius: float, summary: InputSummary, builder: _NetBuilder) -> FinalNet:
    """The result for a given distance, which is a single net with all of its kept rows."""
    net = builder.thin_at(radius, rows=[summary.rows_at(radius)], pending=summary.stats)
    cover_radius = net.stats(RowState.DROPPED).largest_gap
    return FinalNet(net, net.kept, nearest_is_keeper=True, cover_radius=cover_radius)


def _warn_of_repeats(final: FinalNet, usable_rows: int) -> None:
    """Warn if `--keep` had to go down to the radius 0, although some rows are dropped."""
    if not final.net.radius and final.kept < usable_rows:
        warnings.warn(
            f"The input has fewer than {final.kept:,} distinct points, so some kept rows repeat.",
            DiversityWarning,
            stacklevel=3,
        )


def _row_counts(summary: InputSummary, kept: int) -> dict[str, int]:
    tally = summary.dataset.tally
    assert tally is not None
    return {
        "rows_read": tally.rows,
        "rows_skipped": tally.skipped,
        "rows_kept": kept,
        "rows_dropped": summary.stats.rows - kept,
    }
