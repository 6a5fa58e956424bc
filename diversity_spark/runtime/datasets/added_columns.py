"""Adding a result's columns to input rows, without overwriting one of theirs."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import pyarrow as pa

from diversity_spark.common.errors import DiversityWarning
from diversity_spark.io.formats.metadata import still_true

PICK_COLUMNS = ("pick_rank", "pick_distance")
COUNT_COLUMN = "pick_count"


def free_names(names: list[Any], added: Collection[str]) -> list[Any]:
    """The column names, with `input_` before any that an `added` one would overwrite."""
    taken = {str(name).casefold() for name in names}
    freed = []
    for name in names:
        if str(name).casefold() in added:
            while name.casefold() in taken:
                name = f"input_{name}"
            taken.add(name.casefold())
        freed.append(name)
    return freed


def with_columns(rows: pa.Table, added: Mapping[str, pa.Array]) -> pa.Table:
    """`rows`, then the `added` columns, with the metadata that is true of them."""
    names = free_names(rows.column_names, added)
    for old, new in zip(rows.column_names, names, strict=True):
        if old != new:
            told = f"The input's column {old!r} comes back as {new!r}."
            warnings.warn(told, DiversityWarning, stacklevel=2)
    # First alone, or what it says of a column that was renamed would pass to the added one.
    renamed = rows.rename_columns(names).replace_schema_metadata(rows.schema.metadata)
    rows = renamed.replace_schema_metadata(still_true(renamed.schema))
    for name, column in added.items():
        rows = rows.append_column(name, column)
    return rows.replace_schema_metadata(still_true(rows.schema))
