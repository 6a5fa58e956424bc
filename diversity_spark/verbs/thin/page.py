"""Gathering what the HTML page of a thinning shows, which takes further passes over the rows."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from diversity_spark.common.options import Options
from diversity_spark.io.formats.files import as_paths
from diversity_spark.report.thinning_page import Examples, render
from diversity_spark.runtime.engines.spark.session import submitted
from diversity_spark.verbs.thin.measures import counts_nearby, examples
from diversity_spark.verbs.thin.pipeline import ThinnedDataset
from diversity_spark.verbs.thin.result_rows import ResultRows


def prepare_page(
    report: Mapping[str, Any],
    thinned: ThinnedDataset,
    rows: ResultRows,
    options: Options,
    data: object,
) -> Callable[[], bytes]:
    """A function that renders the page. Call it once `report` has its times."""
    summary = thinned.input_summary
    counts = counts_nearby(summary, report["min_distance"], report["rows_kept"], options.seed)
    pairs = None
    if (found := examples(thinned.sources, report["cover_radius"])) is not None:
        _, kept_ids, distances, _ = found
        assert kept_ids is not None
        pairs = Examples(rows.fetch(np.column_stack([found.ids, kept_ids]).ravel()), distances)
    tally = summary.dataset.tally
    first_skipped = tally.first_skipped if tally else None
    paths = as_paths(data)
    return partial(render, counts, pairs, first_skipped, options, paths, submitted(), report)
