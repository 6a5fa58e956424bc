"""A whole thinning, from a dataset to its outcome and the facts for its report."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from diversity_spark.verbs.thin.decisions import FinalNet
from diversity_spark.verbs.thin.distributed_net import DistributedNet, MarkedShards, thin_at
from diversity_spark.verbs.thin.input_summary import InputSummary, summarize_input
from diversity_spark.verbs.thin.keep import keep_exactly
from diversity_spark.verbs.thin.measures import missed_share
from diversity_spark.verbs.thin.region_tasks import RowState, SweepSettings
from diversity_spark.verbs.thin.row_stats import RowStats, Sampling

# The most work for which each effort is exact. For `normal` that is about a minute on one core.
EXACT_WORK = {"fast": 1e11, "normal": 1e13, "best": np.inf}
# The sample that regions are cut by. With this many rows a region, few get twice their share.
_SAMPLE_ROWS, _SAMPLED_A_REGION = 4096, 32


@dataclass(frozen=True, eq=False)
class ThinnedDataset:
    """`sources` have every usable row, as KEPT or DROPPED. `facts` are for the report."""

    input_summary: InputSummary
    sources: list[MarkedShards]
    facts: dict[str, Any]


def thin_dataset(dataset: Dataset, options: Options, watch: Stopwatch) -> ThinnedDataset:
    with watch.phase("start"):
        reading = options.only(ReadOptions)
        tagger = tagger_of(dataset, options.only(Conditions), reading)
        min_distance = radius_of(options, tagger.features.metric)
        dataset, _, away = with_tags(dataset, tagger, options.away_from, reading)
        _check_keep(options, dataset.input.known_rows, "rows")
    regions = options.partitions or 1
    fewest = min(
        max(_SAMPLE_ROWS, _SAMPLED_A_REGION * regions), max(64, options.memory // dataset.row_bytes)
    )
    sampling = Sampling(options.seed, fewest, options.memory, _SAMPLED_A_REGION)
    with watch.phase("survey"):
        input_summary = summarize_input(dataset, sampling)
    rows, sample = input_summary.stats.rows, input_summary.stats.sample
    if sample is None:
        raise InputError("The input has 0 usable rows. Check that this is the right input.")
    _check_keep(options, rows, "usable rows")
    wanted = count_of(options.keep or rows, rows)
    exact = exact_work(sample, rows, wanted) <= EXACT_WORK[options.effort]
    rule, rounds = (
        SweepSettings(0.0, exact, options.memory, keep_points=options.keep is not None),
        list[int](),
    )

    def at(
        radius: float,
        rows: Sequence[MarkedShards],
        pending: RowStats,
        earlier: Sequence[MarkedShards],
        halo: RowStats,
    ) -> DistributedNet:
        label = f"Thinning at {radius:.4g}"
        net = thin_at(
            replace(rule, radius=radius), rows, pending, earlier, halo, sampling, regions, label
        )
        rounds.extend(output.count for output in net.outputs)
        return net

    with watch.phase("thin"):
        if radius := min_distance:
            net = at(radius, [input_summary.rows_at(radius)], input_summary.stats, [], RowStats())
            outcome = FinalNet(net, net.kept, True, net.stats(RowState.DROPPED).widest)
        else:
            outcome = keep_exactly(wanted, input_summary, at)
    sources, radius, missed = outcome.sources(), outcome.net.radius, 0.0
    if not radius and wanted < rows:
        told = f"The input has fewer than {wanted:,} distinct points, so some kept rows repeat."
        warnings.warn(told, DiversityWarning, stacklevel=2)
    if radius and not exact:
        with watch.phase("check"):
            missed = missed_share(sources, replace(rule, radius=radius), options.seed)
    tally = input_summary.dataset.tally
    assert tally is not None
    facts = {
        "rows_read": tally.rows,
        "rows_skipped": tally.skipped,
        "rows_kept": outcome.kept,
        "rows_dropped": rows - outcome.kept,
        "min_distance": radius,
        "max_similarity": options.max_similarity,
        "cover_radius": outcome.cover_radius,
        "separation_is_exact": bool(exact or not radius),
        "missed_share": missed,
        "score": tagger.score,
        "group_by": tagger.group,
        "away_from": len(away) or None,
        "regions": max(rounds),
        "rounds": len(rounds),
    }
    return ThinnedDataset(input_summary, sources, facts)


def exact_work(sample: Block, rows: int, kept: int) -> float:
    """The pairs of a row and a kept row in one group, times a point's size in 4-byte words.

    In few dimensions a row meets only its neighbours, and there is no such work.
    """
    if spatial_hash.suits(sample.points):
        return 0.0
    together = 1.0
    if GROUP in sample.tags:
        together = float(
            np.sum(np.square(np.unique(sample.tags[GROUP], return_counts=True)[1] / len(sample)))
        )
    return rows * kept / 2 * together * sample.points.nbytes / len(sample) / 4


def _check_keep(options: Options, rows: int | None, what: str) -> None:
    if isinstance(options.keep, int) and rows is not None and options.keep > rows:
        raise InputError(
            f"--keep is {options.keep:,}, but the input has {rows:,} {what}. Lower --keep."
        )
