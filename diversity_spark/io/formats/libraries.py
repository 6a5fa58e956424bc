"""The tables of other libraries, to Arrow and back. None of those is imported here."""

import sys
from typing import Any

import pyarrow as pa

from diversity_spark.common.errors import InputError


def is_a(data: Any, module: str, *classes: str) -> bool:
    """An object of a library exists only if the user has imported that library."""
    kinds = [getattr(sys.modules.get(module), name, None) for name in classes]
    return any(isinstance(kind, type) and isinstance(data, kind) for kind in kinds)


def as_arrow(data: Any) -> Any:
    """A table or column of another library as Arrow's, loaded whole. Anything else is unchanged."""
    if is_a(data, "datasets", "DatasetDict", "IterableDatasetDict"):
        first = next(iter(data), "train")
        raise InputError(f"This is a dictionary of splits; give one, such as data[{first!r}].")
    if is_a(data, "datasets", "IterableDataset"):
        raise InputError("An IterableDataset is a stream; give its batches to a StreamSelector.")
    if is_a(data, "datasets", "Dataset"):
        # Its own table does not know of a shuffle, a filter or a selection.
        return data.with_format("arrow")[:]
    if is_a(data, "datasets", "Column"):
        return list(data)
    if is_a(data, "pyarrow.dataset", "Dataset", "Scanner"):
        return data.to_table()
    if is_a(data, "polars", "LazyFrame"):
        data = data.collect()
    if isinstance(data, pa.Table | pa.ChunkedArray) or not hasattr(data, "__arrow_c_stream__"):
        return data
    # A stream of one column has no struct around it.
    return pa.chunked_array(data) if is_a(data, "polars", "Series") else pa.table(data)


def like_input(rows: pa.Table, data: Any) -> Any:
    """`rows` as a polars DataFrame if `data` is of polars, and else as they are."""
    if is_a(data, "polars", "DataFrame", "LazyFrame", "Series"):
        return sys.modules["polars"].from_arrow(rows)
    return rows
