"""The HTML report of `thin`, which helps the user to choose the distance.

This file computes the variables of the template thinning.html, which has the layout and the text.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from diversity_spark.common.options import THIN, Options
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.metric import Metric
from diversity_spark.report.command import HIDDEN, redacted, repeating
from diversity_spark.report.templating import fill, readable, source_name, table_column
from diversity_spark.report.terminal import sum_seconds
from diversity_spark.report.thinning_summary import separation

_MOST_COLUMNS = 8


class Examples(NamedTuple):
    """Example pairs of a dropped row and the kept row that it was dropped for.

    Rows 2i and 2i + 1 of `rows` are the dropped row and the kept row of pair i, and are
    `distances[i]` apart.
    """

    rows: pa.Table
    distances: Any


def render(
    counts: list[tuple[float, int]],
    examples: Examples | None,
    first_skipped: str | None,
    options: Options,
    paths: list[str] | None,
    submitted: bool,
    report: Mapping[str, Any],
) -> bytes:
    """Render the page.

    `counts` has pairs of a radius and the number of rows that it would keep. `paths` and
    `submitted` are as for `page.render`.
    """
    metric, command = METRICS[report["metric"]], repeating(THIN, paths, options, submitted)
    columns = []
    if examples:
        rows = examples.rows
        # Columns that say which row this is come before coordinates.
        shown = sorted(
            range(rows.num_columns), key=lambda i: rows.column_names[i] in report["features"]
        )
        columns = [
            table_column(rows.column_names[i], rows[i], list(range(len(rows))))
            for i in shown[:_MOST_COLUMNS]
        ]
    return fill(
        "thinning.html",
        report=report,
        unit=f" {metric.unit}".rstrip(),
        source=source_name(paths),
        features=[readable(name) for name in report["features"]],
        named={key: readable(report[key] or "") for key in ("score", "group_by")},
        separation=separation(report),
        counts=counts,
        similarity=None if metric.distance_at(0.0) is None else lambda r: _similarity(metric, r),
        distances=examples.distances.tolist() if examples else [],
        columns=columns,
        first_skipped=redacted(first_skipped or ""),
        seconds=sum_seconds(report),
        command=command,
        hides_credentials=HIDDEN in command,
    )


def _similarity(metric: Metric, distance: float) -> float:
    """The similarity at `distance`, by bisection on `Metric.distance_at`, a falling function."""
    low, high = -1.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        at_middle = metric.distance_at(middle)
        assert at_middle is not None
        low, high = (middle, high) if at_middle > distance else (low, middle)
    return float(np.round(high, 6))
