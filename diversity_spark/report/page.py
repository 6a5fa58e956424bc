"""The HTML report: one page, with no script and nothing to fetch. page.html has its words."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.common.options import REPRESENTATIVE, SELECT, STREAM, Options
from diversity_spark.compute.kernels.blas import one_thread
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import concat
from diversity_spark.report import charts
from diversity_spark.report.command import HIDDEN, redacted, repeating
from diversity_spark.report.details import SelectionDetails
from diversity_spark.report.projection import flatten
from diversity_spark.report.statistics import InputProfile, estimate_profile, mean_distances
from diversity_spark.report.templating import Column, fill, readable, source_name, table_column
from diversity_spark.report.terminal import figure, proven_share, sum_seconds

MEANINGS = {
    "remote-edge": "the distance between the closest two picks",
    "remote-clique": "the sum of the distances over all pairs of picks",
    "remote-star": "the summed distance from the most central pick to the others",
    "remote-bipartition": "the summed distance across the cheapest cut of the picks into halves",
    "remote-tree": "the length of the shortest tree that joins the picks",
    "remote-cycle": "the length of the shortest round trip through the picks",
    REPRESENTATIVE: "the mean distance from a row to its nearest pick",
}

# Among more picks than this, numbers would hide the rest, and only the first ten get one.
_NUMBERED_PICKS = 60
# The median of more random samples is steadier, but each costs an objective's value of k rows.
_DRAWS, _FEW_PICKS = 5, 500
# From this share of the picks, outliers crowd out other rows and the page names the cure.
_MANY_OUTLIERS = 0.05
# What the table shows at most, which keeps the page small enough to mail.
_MOST_ROWS, _MOST_FURTHER_OUTLIERS, _MOST_COLUMNS = 500, 100, 12


def render(
    report: Mapping[str, Any],
    details: SelectionDetails,
    options: Options,
    paths: list[str] | None,
    submitted: bool,
) -> bytes:
    """The page for a run on `paths`, or on data in memory if they are None.

    `submitted` is whether spark-submit started the run. A run that took no census is a stream's.
    """
    profile = details.profile or estimate_profile(
        details.coreset, details.picks.points, options.seed
    )
    unit = f" {METRICS[report['metric']].unit}".rstrip()
    command = repeating(SELECT if profile.counted else STREAM, paths, options, submitted)
    return fill(
        "page.html",
        report=report,
        options=options,
        profile=profile,
        unit=unit,
        source=source_name(paths),
        features=[readable(name) for name in details.features.names],
        first_skipped=redacted(details.first_skipped or ""),
        seconds=sum_seconds(report),
        command=command,
        hides_credentials=HIDDEN in command,
        conditions=_conditions(report, unit),
        representative=report["objective"] == REPRESENTATIVE,
        **_verdict(report, profile),
        **_picks(details, profile, report["objective"] == REPRESENTATIVE),
    )


def _verdict(report: Mapping[str, Any], profile: InputProfile) -> dict[str, Any]:
    if report["objective"] == REPRESENTATIVE:
        return {"meaning": _meaning(report), "random_value": report["random_value"]}
    why_not = _why_no_random_value(report, profile)
    values = [] if why_not else _random_values(report, profile)
    return {
        "meaning": _meaning(report),
        "proven": proven_share(report),
        "why_no_random_value": why_not,
        "random_value": statistics.median(values) if values else None,
        "random_draws": len(values),
    }


def _picks(
    details: SelectionDetails, profile: InputProfile, representative: bool
) -> dict[str, Any]:
    table = details.table
    distances = table.column(table.num_columns - 1).to_numpy()
    sizes = np.zeros(len(table), np.int64) if profile.sizes is None else profile.sizes
    # An estimate is too rough to call a row an outlier. A size of 0 is a repeated point's.
    limit = _outlier_limit(sizes) if profile.counted else 0
    outliers = (sizes > 0) & (sizes <= limit)
    picks, k = details.picks.points, len(table)
    # The rows that were left out are placed as further picks would be.
    plane = flatten(concat([picks, profile.outlying or picks.take(slice(0))]), profile.sample)
    scatter = charts.scatter(plane)
    heights = mean_distances(profile, picks) if representative else distances
    numbered = len(table) if len(table) <= _NUMBERED_PICKS else 10
    rest, rest_outliers = scatter.marks[numbered:k], outliers[numbered:]
    return {
        "plane": plane,
        "scatter": scatter,
        "numbered": numbered,
        "plain_dots": charts.dots(rest[~rest_outliers]),
        "outlier_dots": charts.dots(rest[rest_outliers]),
        "left_out_dots": charts.dots(scatter.marks[k:]),
        "curve": charts.curve(heights),
        "heights": heights,
        "distances": [None if np.isnan(gap) else gap for gap in distances.tolist()],
        "outliers": outliers,
        "outlier_limit": limit,
        "many_outliers": outliers.sum() >= max(2, _MANY_OUTLIERS * k),
        "rows": _shown_rows(table, details.features.columns, outliers),
    }


def _why_no_random_value(report: Mapping[str, Any], profile: InputProfile) -> str:
    """Why no random sample stands beside the value; empty if one does."""
    met = report.get("conditions", {})
    if not profile.counted:
        return "A stream keeps no random sample to compare with."
    if "score" in met:
        return "These picks were also chosen for their score, so a random sample is not comparable."
    if "away_from" in met:
        return "The value counts distances to owned rows, so a random sample is not comparable."
    if report["k"] == 1:
        return "One row has no distance to another, so any row has the value 0."
    return ""


def _random_values(report: Mapping[str, Any], profile: InputProfile) -> list[float]:
    """The values of a few uniform samples of k rows. One will do where k is large."""
    k, objective = report["k"], OBJECTIVES[report["objective"]]
    rng = np.random.default_rng(report["seed"])
    count = _DRAWS if k <= _FEW_PICKS and k < len(profile.sample) else 1
    draws = [rng.choice(len(profile.sample), k, replace=False) for _ in range(count)]
    with one_thread():
        return [objective.value(profile.sample.take(draw)).value for draw in draws]


def _meaning(report: Mapping[str, Any]) -> str:
    """What the value is."""
    name, met = report["objective"], report.get("conditions", {})
    told = f"{name.capitalize()}: {MEANINGS[name]}"
    if name == REPRESENTATIVE:
        return f"{told}{' or owned row' if 'away_from' in met else ''}. Lower is better."
    if "away_from" in met:
        told += ", with their distances to owned rows taken in"
    if "score" in met:
        return f"{told}, blended with the picks' scores. It is not a distance."
    return f"{told}. Higher is more diverse."


def _conditions(report: Mapping[str, Any], unit: str) -> list[str]:
    """A sentence for each of the report's `conditions`, and for its outliers."""
    met, told = report.get("conditions", {}), []
    if outlying := report.get("rows_outlying"):
        told.append(
            f"Rows left out as the most isolated: {outlying:,}. Every figure is for the others."
        )
    if "include" in met:
        told.append(f"Rows that had to be included, and come first: {met['include']:,}.")
    if "away_from" in met:
        told.append(f"Owned rows to keep away from, which are not drawn: {met['away_from']:,}.")
    if "min_distance" in met:
        told.append(f"The picks had to be at least {figure(met['min_distance'])}{unit} apart.")
    quotas = {"at least": met.get("min_per_group"), "at most": met.get("max_per_group")}
    if limits := [f"{word} {count:,}" for word, count in quotas.items() if count]:
        told.append(f"Picks for each value of “{met['group_by']}”: {' and '.join(limits)}.")
    if "score" in met:
        told.append(
            f"Diversity was traded against the score “{met['score']}” at weight "
            f"{met['score_weight']:g}, where 0 is diversity alone and 1 the score alone."
        )
    return told


@dataclass(frozen=True, eq=False)
class PickTable:
    """The picks at `positions`, in some of the input's columns. `labels` name those picks."""

    positions: list[int]
    columns: list[Column]
    columns_left_out: int
    labels: list[str]


def _outlier_limit(sizes: np.ndarray) -> int:
    """An outlier is nearest to at most this many rows: 1% of an even share, or itself alone.

    Where picks have few rows each, it is 0: to be alone is then nothing unusual.
    """
    share = int(sizes.sum()) // len(sizes)
    return max(1, share // 100) if share >= 10 else 0


def _shown_rows(table: pa.Table, features: tuple[str, ...], outliers: np.ndarray) -> PickTable:
    """The first picks and the `outliers` among the rest. `table` ends with the pick columns."""
    further = np.flatnonzero(outliers[_MOST_ROWS:])[:_MOST_FURTHER_OUTLIERS] + _MOST_ROWS
    positions = [*range(min(len(table), _MOST_ROWS)), *further.tolist()]
    names, coordinates = table.column_names[:-2], set(features)
    # Where there are too many columns, those that say which row this is come before coordinates.
    kept = sorted(sorted(range(len(names)), key=lambda i: names[i] in coordinates)[:_MOST_COLUMNS])
    columns = [table_column(names[i], table.column(i), positions) for i in kept]
    others = [c for i, c in zip(kept, columns, strict=True) if names[i] not in coordinates]
    naming = [column for column in others if not column.numeric][:2] or others[:1]
    labels = [", ".join(c.cells[i][:60] for c in naming) for i in range(len(positions))]
    return PickTable(positions, columns, len(names) - len(kept), labels)
