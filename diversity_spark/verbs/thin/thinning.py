"""`Thinning`, the result of `thin`, and the places from which it loads its rows."""

from abc import ABC, abstractmethod
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import ReadOptions
from diversity_spark.common.python_api import in_python
from diversity_spark.common.result import Result
from diversity_spark.io.formats.arrow_types import concat_rows, without_hints
from diversity_spark.io.formats.encoders import write_csv
from diversity_spark.io.formats.file_source import open_source
from diversity_spark.io.formats.writing import standard_output
from diversity_spark.report.notebook import SHOWN_ROWS, as_html
from diversity_spark.report.thinning_summary import summary
from diversity_spark.runtime.datasets.input_changes import ChangeCheck
from diversity_spark.runtime.datasets.inputs import is_spark_data
from diversity_spark.runtime.datasets.row_output import gives_frames
from diversity_spark.verbs.thin.keeper_columns import IS_KEPT
from diversity_spark.verbs.thin.result_rows import ResultRows


class RowLoader(ABC):
    """Gives the kept rows, or the dropped rows, after the run has ended."""

    @abstractmethod
    def load(self) -> Any:
        """All rows, in the kind of table that suits the input."""

    def load_to_driver(self) -> Any:
        """As `load`, but an Arrow table in place of a Spark DataFrame."""
        return self.load()

    def positions(self) -> np.ndarray | None:
        """The rows' rising positions in an input held in memory, else None."""
        return None

    def head(self) -> pa.Table | None:
        """The first few rows, or None if reading them would take a Spark job."""
        return None

    def print_csv(self, safe_cells: bool) -> None:
        with standard_output() as file:
            write_csv(self.load(), file, safe_cells=safe_cells)


@dataclass(frozen=True)
class FromInput(RowLoader):
    """Reads the input again, and takes the rows that the run decided on."""

    rows: ResultRows
    check_unchanged: ChangeCheck

    def load(self) -> Any:
        # Check first, since a changed file may be unreadable. Check again for a change meanwhile.
        self.check_unchanged()
        table = self.rows.as_input_kind()
        self.check_unchanged()
        return table

    def load_to_driver(self) -> Any:
        return self.rows.rows().to_table() if gives_frames(self.rows.input) else self.load()

    def positions(self) -> np.ndarray | None:
        return self.rows.positions(only_kept=True) if self.rows.input.in_memory else None

    def head(self) -> pa.Table | None:
        if self.rows.input.engine.session:
            return None
        try:
            self.check_unchanged()
        except InputError:
            return None
        schema, tables = self.rows.rows().in_order(typed=False)
        first = pa.Table.from_batches([], schema)
        with closing(tables):
            while len(first) < SHOWN_ROWS and (table := next(tables, None)) is not None:
                first = pa.concat_tables([first, table[:SHOWN_ROWS]])
        return first

    def print_csv(self, safe_cells: bool) -> None:
        self.check_unchanged()
        self.rows.rows().to_stdout(safe_cells=safe_cells)


@dataclass(frozen=True)
class FromOutput(RowLoader):
    """Reads back the file or the folder that the run wrote."""

    path: str
    check_unchanged: ChangeCheck

    def load(self) -> pa.Table:
        self.check_unchanged()
        source = open_source([self.path], ReadOptions())
        tables = [pa.table(batch) for split in source.splits for batch in source.read(split)]
        self.check_unchanged()
        return without_hints(concat_rows(tables or [source.schema.empty_table()]))


@dataclass(frozen=True)
class Loaded(RowLoader):
    """Holds the rows."""

    table: Any
    indices: np.ndarray | None = None

    def load(self) -> Any:
        return self.table

    def positions(self) -> np.ndarray | None:
        return self.indices


@dataclass(frozen=True)
class Unavailable(RowLoader):
    """A loader for rows that cannot be loaded. It raises an `InputError` with the `reason`."""

    reason: str

    def load(self) -> Any:
        raise InputError(self.reason)


@dataclass(frozen=True, eq=False, repr=False)
class Thinning(Result):
    """The result of `thin`. Its rows are loaded when they are first asked for.

    Later changes to the input do not change it. If the input is files, or larger than `memory`,
    asking for the rows of a changed input raises `InputError`. Pickling loads all rows.

    Attributes:
        report: The JSON report.
    """

    report: dict[str, Any]
    _kept: RowLoader = field(repr=False)
    _dropped: RowLoader = field(repr=False)

    @cached_property
    def rows(self) -> Any:
        """The kept rows, whole: a table of Spark, pandas or polars if one came in, else Arrow.

        With `mark` they are all rows, with `is_kept`, `kept_id` and `kept_distance`.
        """
        with in_python():
            return self._kept.load()

    @cached_property
    def dropped(self) -> Any:
        """The dropped rows, each with the `kept_id` of a near kept row and its `kept_distance`."""
        with in_python():
            return self._dropped.load()

    @cached_property
    def indices(self) -> np.ndarray | None:
        """The kept rows' rising positions in an input held in memory, else None."""
        return self._kept.positions()

    def _chosen_rows(self) -> Any:
        if not self.report.get("mark"):
            return self.rows
        marks = self.rows[IS_KEPT]
        return self.rows[marks] if hasattr(type(self.rows), "iloc") else self.rows.filter(marks)

    def __repr__(self) -> str:
        keys = ("rows_read", "rows_kept", "min_distance", "separation_is_exact")
        return f"Thinning({', '.join(f'{key}={self.report[key]!r}' for key in keys)})"

    def _repr_html_(self) -> str:
        count = self.report["rows_read" if self.report.get("mark") else "rows_kept"]
        return as_html(summary(self.report), self._kept.head(), count)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any], RowLoader, RowLoader]]:
        """A pickle holds the rows themselves, since it may be opened where the input is not."""
        with in_python():
            kept = Loaded(self._on_driver("rows", self._kept), self.indices)
            try:
                dropped: RowLoader = Loaded(self._on_driver("dropped", self._dropped))
            except InputError as error:
                dropped = Unavailable(str(error))
        return Thinning, (self.report, kept, dropped)

    def _on_driver(self, name: str, loader: RowLoader) -> Any:
        """The rows as a table that can be pickled. Reuses what the property `name` has loaded."""
        table = vars(self).get(name)
        return loader.load_to_driver() if table is None or is_spark_data(table) else table
