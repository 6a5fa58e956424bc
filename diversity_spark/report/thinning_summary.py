"""The summary of a `thin` run, for a terminal or a notebook."""

from collections.abc import Mapping
from typing import Any

from diversity_spark.compute.metrics import METRICS
from diversity_spark.report.terminal import figure, sum_seconds


def summary(report: Mapping[str, Any]) -> str:
    unit = f" {METRICS[report['metric']].unit}".rstrip()
    skipped = f", {report['rows_skipped']:,} skipped" if report["rows_skipped"] else ""
    share = report["rows_kept"] / (report["rows_read"] - report["rows_skipped"])
    apart = f"{figure(report['min_distance'])}{unit} apart by {report['metric']}"
    if "scale" in report:
        apart += f" ({report['scale']['method']} scale)"
    if report["max_similarity"] is not None:
        apart += f" (similarity {report['max_similarity']:g})"
    rows = "Kept rows of one group" if report["group_by"] else "Kept rows"
    are = "are" if report["separation_is_exact"] else "are meant to be"
    return (
        f"Kept {report['rows_kept']:,} of {report['rows_read']:,} rows ({100 * share:.3g}%)"
        f"{skipped} in {sum_seconds(report):.1f} s ({report['engine']} engine).\n"
        f"{rows} {are} at least {apart}. {separation(report)}"
    )


def separation(report: Mapping[str, Any]) -> str:
    """A sentence on whether the distance between kept rows is guaranteed or approximate."""
    if report["separation_is_exact"]:
        return "The separation is exact."
    missed = report["missed_share"]
    found = f"{100 * missed:.2g}%" if missed else "none"
    return (
        f"The separation is approximate: in a sample of the kept rows, {found} had another too "
        "near. --effort best makes it exact."
    )
