"""The stages of `thin`, from an open dataset to a decision on each row and the report's facts."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.algorithms.problem.radius import radius_of
from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.common.options import Conditions, Options, ReadOptions, count_of
from diversity_spark.common.progress import Stopwatch
from diversity_spark.compute.block import GROUP, Block
from diversity_spark.compute.geometry.nets import spatial_hash
from diversity_spark.compute.geometry.nets.copies import COPIES
from diversity_spark.io.features.tags import Tagger
from diversity_spark.report.publish import wants_page
from diversity_spark.runtime.datasets.dataset import Dataset, Step
from diversity_spark.runtime.datasets.second_table import naming_option, open_second_tables
from diversity_spark.runtime.datasets.tagging import tagger_of, with_tags
from diversity_spark.runtime.engines.shards import Item, Producer
from diversity_spark.verbs.thin.away_halo import AwayHalo
from diversity_spark.verbs.thin.away_tables import AwayTable, as_shards, away_id_type
from diversity_spark.verbs.thin.decisions import FinalNet
from diversity_spark.verbs.thin.distributed_net import (
    DistributedNet,
    build_net,
    keep_pending,
    regions_needed,
)
from diversity_spark.verbs.thin.input_summary import InputSummary, summarize_input
from diversity_spark.verbs.thin.keep import keep_exactly
from diversity_spark.verbs.thin.leaks import LeakSearch, plan_leaks
from diversity_spark.verbs.thin.measures import count_leaks, missed_shares
from diversity_spark.verbs.thin.near_rows import SweepSettings
from diversity_spark.verbs.thin.region_tasks import MarkedBlock, RowState
from diversity_spark.verbs.thin.regions import cells_for_regions
from diversity_spark.verbs.thin.round_output import Home, MarkedShards
from diversity_spark.verbs.thin.row_stats import NO_ROWS, RowStats, Sampling
from diversity_spark.verbs.thin.voronoi import with_hashed_cells

# For each effort, the largest `exact_work` at which a run is still exact. The limit for `normal` is
# about a minute on one core.
EXACT_WORK = {"fast": 1e11, "normal": 1.5e13, "best": np.inf}
# The size of the sample from which regions are cut: at least this many rows in all, and this many
# for each region. With that many rows for each, few regions get twice their share of the input.
_MIN_SAMPLE_ROWS, _SAMPLE_ROWS_PER_REGION = 4096, 32
# An input of at least this many regions gets a first sample of up to this many rows, which is
# enough for k-means to find its cells.
_REGIONS_FOR_CELLS, _ROWS_FOR_CELLS = 3, 16_384
# What `_facts_of` would say of an input that has no usable row.
_NOTHING_DROPPED: dict[str, Any] = {
    **dict.fromkeys(("rows_dropped", "rows_leaked", "regions", "rounds"), 0),
    **dict.fromkeys(("cover_radius", "missed_share", "missed_leak_share"), 0.0),
    **dict.fromkeys(("separation_is_exact", "leaks_are_exact"), True),
}


@dataclass(frozen=True, eq=False)
class ThinnedDataset:
    """A finished run, whose rows are still on the cluster.

    `sources` yield every usable row, as KEPT or as DROPPED. `away` are the --away-from tables, and
    `away_id` is the type of the column that names their rows, if there is to be one. `facts` are
    entries for the report.
    """

    input_summary: InputSummary
    sources: list[MarkedShards]
    away: Sequence[AwayTable]
    away_id: pa.DataType | None
    facts: dict[str, Any]


def thin_dataset(dataset: Dataset, options: Options, watch: Stopwatch) -> ThinnedDataset:
    """Decide which rows of `dataset` are kept, and find a keeper for each of the others."""
    with watch.phase("start"):
        reading, features = options.only(ReadOptions), dataset.reader.features
        is_empty = not features.columns or dataset.input.known_rows == 0
        tagger = Tagger(features)
        if features.columns:
            tagger = tagger_of(dataset, options.only(Conditions), reading)
        distance = radius_of(options, features.metric)
        # Only copies are at the distance 0, but at the radius 0 no row is near any other.
        radius = None if distance is None else max(distance, COPIES)
        dataset = with_tags(dataset, tagger, None, reading).dataset
        with naming_option("--away-from"):
            tables = open_second_tables(options.away_from, reading, options.output)
            away_id, engine, away = away_id_type(tables, options), dataset.input.engine, []
            if not is_empty:
                away = as_shards(tables, features, options, engine, wants_page(options))
        _check_keep(options, dataset.input.known_rows, "rows")
    with watch.phase("survey"):
        sampling = _sampling_for(dataset, options)
        summary = summarize_input(dataset, _first_sampling(sampling, dataset))
        wanted = _most_kept(summary, options)
    sources, leaks, facts = list[MarkedShards](), LeakSearch(), _NOTHING_DROPPED
    if summary.stats.rows:
        with watch.phase("thin"):
            with naming_option("--away-from"):
                most_exact = _most_exact_away_rows(summary.stats, radius, options)
                leaks = plan_leaks(away, summary, radius or math.inf, most_exact)
            builder = _NetBuilder.of(summary, leaks, wanted, sampling, options)
            final = _final_net(builder, radius, wanted)
        sources, facts = final.sources(), _facts_of(final, builder, radius, options.seed, watch)
        distance = final.net.radius if distance is None else distance
    facts = {
        **_row_counts(summary, facts["rows_dropped"], options),
        "min_distance": distance or 0.0,
        "max_similarity": options.max_similarity,
        "keep": options.keep,
        **facts,
        "score": tagger.score,
        "prefer": (options.prefer or "highest") if tagger.score else None,
        "group_by": tagger.group,
        "away_from": leaks.stats.rows or None,
        "leaks_only": options.leaks_only,
    }
    return ThinnedDataset(summary, sources, leaks.tables, away_id, facts)


def _facts_of(
    final: FinalNet, builder: "_NetBuilder", radius: float | None, seed: int, watch: Stopwatch
) -> dict[str, Any]:
    """The report's entries on a finished net. An inexact one is checked on a sample."""
    settings = replace(builder.settings, radius=radius or final.net.radius)
    leaks, missed, missed_leaks = builder.leaks, 0.0, 0.0
    is_exact = settings.exact or not settings.radius
    leaks_are_exact = is_exact or not leaks.halo_rows(settings.memory)
    leaked = int(count_leaks(final.sources(), [math.inf])[0]) if leaks.tables else 0
    if not is_exact:
        with watch.phase("check"):
            away = [] if leaks_are_exact else leaks.tables
            missed, leaking = missed_shares(final, away, settings, seed, builder.leaks_only)
            missed_leaks = leaking * final.kept / (leaking * final.kept + leaked or 1)
    return {
        "rows_dropped": builder.summary.stats.rows - final.kept,
        "rows_leaked": leaked,
        "cover_radius": final.cover_radius,
        "separation_is_exact": is_exact,
        "missed_share": missed,
        "leaks_are_exact": leaks_are_exact,
        "missed_leak_share": missed_leaks,
        "regions": max(builder.regions_by_round),
        "rounds": len(builder.regions_by_round),
    }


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


def _most_kept(summary: InputSummary, options: Options) -> int:
    """How many of the usable rows `--keep` asks for, or else all. It refuses too few rows."""
    usable, invalid = summary.stats.rows, _invalid_rows_kept(summary, options)
    _check_keep(options, usable + invalid, "rows" if invalid else "usable rows")
    if not options.keep or not usable + invalid:
        return usable
    wanted = count_of(options.keep, usable + invalid)
    if wanted - invalid < min(usable, 1):
        raise InputError(
            f"--keep comes to {wanted:,} rows, but --invalid keep keeps {invalid:,} with no usable "
            "point, which leaves no room. Raise --keep, or give --invalid skip."
        )
    return wanted - invalid


def _invalid_rows_kept(summary: InputSummary, options: Options) -> int:
    return summary.tally.skipped if options.invalid == "keep" else 0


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

    summary: InputSummary
    leaks: LeakSearch
    leaks_only: bool
    settings: SweepSettings
    sampling: Sampling
    min_regions: int
    regions_by_round: list[int] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        summary: InputSummary,
        leaks: LeakSearch,
        most_kept: int,
        sampling: Sampling,
        options: Options,
    ) -> "_NetBuilder":
        """The builder for the input of `summary`. It is exact if `--effort` allows."""
        stats, is_linear = summary.stats, options.min_distance == 0 or options.max_similarity == 1
        assert stats.sample is not None
        work = exact_work(stats.sample, stats.rows, most_kept)
        exact = bool(is_linear or options.leaks_only or work <= EXACT_WORK[options.effort])
        keep_points = options.keep is not None
        settings = SweepSettings(0.0, exact and leaks.may_be_exact, options.memory, keep_points)
        return cls(summary, leaks, options.leaks_only, settings, sampling, options.partitions or 1)

    def first(self, radius: float) -> DistributedNet:
        """The net of all usable rows at `radius`, none of which is near an --away-from row."""
        settings = replace(self.settings, radius=0.0 if self.leaks_only else radius)
        rows = self.summary.rows_at(radius, self.leaks.step, settings.keep_points)
        away_rows, pending = self.leaks.halo_rows(settings.memory), self.summary.stats
        if self.leaks_only and not away_rows:
            return self._noted(keep_pending(rows, settings, self.sampling))
        # A copy of an --away-from row is dropped even if the radius is 0.
        reach = max(radius, COPIES) if away_rows else radius
        halo = self.leaks.stats if away_rows else NO_ROWS
        wanted = max(regions_needed(settings, pending, halo), self.min_regions)
        assert pending.sample is not None
        if found := _cells(pending.sample, wanted, reach, settings.exact):
            tag, pending = found[0], replace(pending, sample=found[1])
            rows, *away_rows = (
                MarkedShards(shards, partial(_in_cells, tag, read))
                for shards, read in (rows, *away_rows)
            )
        away = (
            AwayHalo(self.leaks.tables, away_rows, halo, reach, bool(found)) if away_rows else None
        )
        return self._noted(
            build_net(
                settings, [rows], pending, (), NO_ROWS, self.sampling, self.min_regions, None, away
            )
        )

    def thin_at(
        self,
        radius: float,
        *,
        rows: Sequence[MarkedShards],
        pending: RowStats,
        halo_rows: Sequence[MarkedShards],
        halo: RowStats,
        home: Home | None,
    ) -> DistributedNet:
        """The net at `radius` of rows that come from an earlier net, and have any cells already."""
        settings = replace(self.settings, radius=radius)
        return self._noted(
            build_net(
                settings, rows, pending, halo_rows, halo, self.sampling, self.min_regions, home
            )
        )

    def _noted(self, net: DistributedNet) -> DistributedNet:
        self.regions_by_round.extend(output.shards.count for output in net.outputs)
        return net


def _cells(sample: Block, regions: int, radius: float, exact: bool) -> tuple[Step, Block] | None:
    """The step that tags rows with their cells, and a tagged sample; None if rows need no cells."""
    if radius == COPIES and regions > 1:
        return with_hashed_cells, with_hashed_cells(sample)
    found = None if exact else cells_for_regions(sample, regions, radius)
    return (found[0].tagged, found[1]) if found else None


def _in_cells(
    tag: Step, read: Producer[Item, MarkedBlock], shard: int, items: Iterator[Item]
) -> Iterator[MarkedBlock]:
    return (MarkedBlock(row_state, tag(block)) for row_state, block in read(shard, items))


def _most_exact_away_rows(stats: RowStats, radius: float | None, options: Options) -> float:
    """With how many --away-from rows `--effort` allows each of the input's rows to be compared."""
    assert stats.sample is not None
    # `exact_work` counts half of the pairs, so two kept rows stand for one row of another table.
    work = 0.0 if radius == COPIES else exact_work(stats.sample.without(GROUP), stats.rows, 2)
    return EXACT_WORK[options.effort] / work if work else math.inf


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


def _final_net(builder: _NetBuilder, radius: float | None, wanted: int) -> FinalNet:
    """The one net at `radius` with all of its kept rows, or else the net for `wanted` rows."""
    if radius is None:
        final = keep_exactly(wanted, builder.summary.stats, builder)
        _warn_of_repeats(final, builder.summary.stats.rows)
        return final
    net = builder.first(radius)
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


def _row_counts(summary: InputSummary, dropped: int, options: Options) -> dict[str, int]:
    tally, invalid = summary.tally, _invalid_rows_kept(summary, options)
    return {
        "rows_read": tally.rows,
        "rows_skipped": tally.skipped - invalid,
        "rows_kept": tally.usable - dropped + invalid,
        "rows_invalid": tally.skipped,
    }
