"""Options that are given as arrays with one value a row, such as scores and groups.

Each array is attached to the input as one more column, which no result includes.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import ArrayColumn, Options, flag
from diversity_spark.io.formats.memory import MemorySource, as_column
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.splits import SplitInput


def with_array_columns(dataset: Dataset, options: Options) -> Dataset:
    """The dataset with a column for each option that holds an array."""
    given = {name: value for name, value in vars(options).items() if isinstance(value, ArrayColumn)}
    if not given:
        return dataset
    opened = dataset.input
    if not (isinstance(opened, SplitInput) and isinstance(opened.source, MemorySource)):
        raise InputError(
            f"An array for {flag(next(iter(given)))} needs an input held in memory; name a column."
        )
    columns = {}
    for name, column in given.items():
        if column in opened.schema.names:
            raise InputError(f"The input has a column named {str(column)!r}; rename it.")
        columns[str(column)] = values = _as_flat_column(column.values, name)
        if len(values) != opened.known_rows:
            raise InputError(
                f"{flag(name)} has {len(values):,} values, but the input has "
                f"{opened.known_rows:,} rows; give one for each."
            )
    source = opened.source.beside(pa.RecordBatch.from_pydict(columns))
    return replace(dataset, input=replace(opened, source=source, schema=source.schema))


def _as_flat_column(values: Iterable[Any], option: str) -> pa.Array:
    """`values` as an Arrow array of scalars. An array of shape (n, 1) is flattened."""
    if hasattr(type(values), "columns"):
        raise InputError(f"{flag(option)} needs one value a row, not a table; give its column.")
    column = as_column(values)
    if getattr(column.type, "list_size", None) == 1 and not column.null_count:
        return column.flatten()
    if pa.types.is_nested(column.type):
        raise InputError(f"{flag(option)} needs one value a row, not a {column.type}.")
    return column
