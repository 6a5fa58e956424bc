"""`thin`: keep rows that are apart, and drop those that a kept one stands for."""

import json
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark import __version__
from diversity_spark.common.errors import InputError
from diversity_spark.common.options import THIN, Options, ReadOptions, parse_options
from diversity_spark.common.progress import Stopwatch
from diversity_spark.common.python_api import (
    Amount,
    ColumnOrArray,
    Columns,
    Path,
    Paths,
    in_python,
    options_among,
    public,
)
from diversity_spark.common.result import Result
from diversity_spark.io.features import find_column
from diversity_spark.io.features.scaling import scale_facts
from diversity_spark.io.formats import encoders, writing
from diversity_spark.io.formats.arrow_types import concat_rows, without_hints
from diversity_spark.io.formats.file_source import open_source
from diversity_spark.io.formats.files import as_paths
from diversity_spark.report.notebook import SHOWN_ROWS, as_html
from diversity_spark.report.publish import check_reports, is_page
from diversity_spark.report.thinning_summary import summary
from diversity_spark.runtime.datasets.inputs import open_dataset
from diversity_spark.runtime.datasets.row_output import LazyRows, check_rows_output, gives_frames
from diversity_spark.runtime.datasets.splits import SplitInput
from diversity_spark.runtime.engines.spark.session import submitted
from diversity_spark.verbs.thin.measures import counts_nearby, examples
from diversity_spark.verbs.thin.pipeline import ThinnedDataset, thin_dataset
from diversity_spark.verbs.thin.region_tasks import RowState
from diversity_spark.verbs.thin.result_rows import ResultRows, check_nameable


@dataclass(frozen=True, eq=False, repr=False)
class Thinning(Result):
    """The result of `thin`. Its rows are loaded when they are first asked for.

    Attributes:
        report: The JSON report.
    """

    report: dict[str, Any]
    # For each kind of row: what makes them, or once Spark has stopped, what reads them back.
    _rows: dict[RowState, ResultRows | Callable[[], Any]] = field(repr=False)

    @cached_property
    def rows(self) -> Any:
        """The kept rows, whole: a table of Spark, pandas or polars if one came in, else Arrow."""
        return self._load(RowState.KEPT)

    @cached_property
    def dropped(self) -> Any:
        """The dropped rows, each with the `kept_id` that it gave way to and its `kept_distance`."""
        return self._load(RowState.DROPPED)

    @cached_property
    def indices(self) -> np.ndarray | None:
        """The kept rows' rising positions in an input held in memory, else None."""
        kept = self._rows[RowState.KEPT]
        if not isinstance(kept, ResultRows) or not kept.input.in_memory:
            return None
        return kept.positions()

    def __repr__(self) -> str:
        keys = ("rows_read", "rows_kept", "min_distance", "separation_is_exact")
        return f"Thinning({', '.join(f'{key}={self.report[key]!r}' for key in keys)})"

    def _repr_html_(self) -> str:
        kept, head = self._rows[RowState.KEPT], None
        # Showing a result starts no Spark job.
        if isinstance(kept, ResultRows) and not (
            gives_frames(kept.input) or kept.input.engine.session
        ):
            head = _first_rows(kept.rows())
        return as_html(summary(self.report), head, self.report["rows_kept"])

    def _print(self, safe_cells: bool) -> None:
        """The kept rows as CSV on standard output."""
        if isinstance(kept := self._rows[RowState.KEPT], ResultRows):
            kept.rows().to_stdout(safe_cells=safe_cells)
        else:
            encoders.write_csv(self.rows, sys.stdout.buffer, safe_cells=safe_cells)

    def _load(self, row_state: RowState) -> Any:
        rows = self._rows[row_state]
        with in_python():
            return rows.as_input_kind() if isinstance(rows, ResultRows) else rows()


@public(THIN)
def thin(
    data: Any,
    *,
    min_distance: float | None = None,
    max_similarity: float | None = None,
    keep: Amount | None = None,
    features: Columns | None = None,
    metric: str | None = None,
    scale: str | None = None,
    effort: str | None = "normal",
    away_from: Any = None,
    group_by: ColumnOrArray | None = None,
    score: ColumnOrArray | None = None,
    id: str | None = None,
    output: Path | None = None,
    dropped: Path | None = None,
    report: Paths | None = None,
    overwrite: bool | None = False,
    safe_cells: bool | None = False,
    seed: int | None = 0,
    invalid: str | None = "skip",
    as_sets: bool | None = False,
    packed_bits: bool | None = False,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: str | int | None = None,
    quotes: str | None = None,
    memory: int | str | None = "256m",
    partitions: int | None = None,
    engine: str | None = "auto",
    master: str | None = None,
) -> Thinning:
    """Drop the rows of `data` that are near a kept one, such as near-duplicates.

    The keywords are the options of `diversity-spark thin`, and None means left out. Give one of
    `min_distance`, `max_similarity` and `keep`.

    Args:
        data: Any input that `select` takes.
        min_distance: Kept rows are at least this far apart.
        max_similarity: The same as a similarity, for "cosine" and the Jaccard metrics.
        keep: Exactly this many rows, or a share such as "10%".
        score: A column, or an array for an input held in memory. The better row survives.
        group_by: A column or such an array. Each group is thinned on its own.
        away_from: Other rows. A row that is near one of them is dropped too.

    Returns:
        The kept `rows`, their `indices`, the `dropped` rows and the `report`.

    Raises:
        InputError: The options or the input are wrong.
    """
    return run_thin(data, parse_options(THIN, options_among(locals())))


def run_thin(data: Any, options: Options) -> Thinning:
    paths = {RowState.KEPT: options.output, RowState.DROPPED: options.dropped}
    written = [path for path in paths.values() if path]
    for at, path in enumerate(written):
        others = [data, options.away_from, *written[:at], *options.report]
        check_rows_output(path, options.overwrite, others)
    check_reports(options)
    watch = Stopwatch()
    with open_dataset(data, options) as dataset, ExitStack() as outputs:
        named_by = None if options.id is None else find_column(options.id, dataset.input.schema)
        if options.dropped:
            check_nameable(dataset.input, named_by)
        thinned = thin_dataset(dataset, options, watch)
        made = {
            row_state: ResultRows.of(row_state, thinned.input_summary, thinned.sources, named_by)
            for row_state in paths
        }
        with watch.phase("write"):
            # The kept rows are published last: where they are there, all is there.
            for row_state, target in paths.items():
                if target:
                    rows = made[row_state].rows()
                    outputs.enter_context(rows.staged(target, safe_cells=options.safe_cells))
            lasting = {
                row_state: _lasting(made[row_state], paths[row_state], options)
                for row_state in paths
            }
        features = dataset.reader.features
        report = {
            "version": __version__,
            "metric": features.metric,
            "features": list(features.names),
            **scale_facts(features),
            "effort": options.effort,
            "seed": options.seed,
            "engine": dataset.input.engine.name,
            **thinned.facts,
        }
        _write_reports(report, thinned, made[RowState.KEPT], options, data, watch)
    return Thinning(report, lasting)


def _lasting(
    rows: ResultRows, path: str | None, options: Options
) -> ResultRows | Callable[[], Any]:
    """A way to the rows that outlives a Spark session which this run may have started."""
    input = rows.input
    if gives_frames(input) or not input.engine.session:
        return rows
    if isinstance(input, SplitInput) and (input.in_memory or not options.output):
        return rows.on_this_machine()
    if path is None and rows.row_state is RowState.KEPT:
        table = rows.as_input_kind()
        return lambda: table
    return partial(_read_back, path)


def _first_rows(rows: LazyRows) -> pa.Table:
    """Enough to show. The rest of the input is not read."""
    schema, tables = rows.in_order(typed=False)
    first = pa.Table.from_batches([], schema)
    with closing(tables):
        while len(first) < SHOWN_ROWS and (table := next(tables, None)) is not None:
            first = pa.concat_tables([first, table[:SHOWN_ROWS]])
    return first


def _read_back(path: str | None) -> pa.Table:
    if path is None:
        raise InputError(
            "This run on Spark did not keep its dropped rows; give it dropped=, a path."
        )
    source = open_source([path], ReadOptions())
    tables = [pa.table(batch) for split in source.splits for batch in source.read(split)]
    return without_hints(concat_rows(tables or [source.schema.empty_table()]))


def _write_reports(
    report: dict[str, Any],
    thinned: ThinnedDataset,
    rows: ResultRows,
    options: Options,
    data: Any,
    watch: Stopwatch,
) -> None:
    """Add the times to `report`, and write it as the options ask."""
    page, input_summary = None, thinned.input_summary
    if any(map(is_page, options.report)):
        from diversity_spark.report.thinning_page import Examples, render

        with watch.phase("census"):
            counts = counts_nearby(
                input_summary, report["min_distance"], report["rows_kept"], options.seed
            )
            pairs = None
            if (found := examples(thinned.sources, report["cover_radius"])) is not None:
                _, keepers, distances, _ = found
                assert keepers is not None
                pairs = Examples(
                    rows.fetch(np.column_stack([found.ids, keepers]).ravel()), distances
                )
        tally = input_summary.dataset.tally
        page = partial(
            render,
            counts,
            pairs,
            tally.first_skipped if tally else None,
            options,
            as_paths(data),
            submitted(),
        )
    report["seconds"] = watch.seconds()
    facts = json.dumps(report, indent=2).encode() + b"\n"
    contents = {path: page(report) if page and is_page(path) else facts for path in options.report}
    for path, content in contents.items():
        writing.write_bytes(path, content)
