"""Restoring the index and the types of pandas rows, which a stream holds as Arrow."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from diversity_spark.io.formats.memory import open_memory
from diversity_spark.verbs.stream.held_rows import INDEX_PREFIX, own_columns

if TYPE_CHECKING:
    import pandas as pd


def describe(frame: "pd.DataFrame | pd.Series") -> dict[str, Any]:
    """What Arrow does not keep of a frame, in a form that JSON can store.

    That is the names of the index's levels, each column's dtype, and the column labels that are
    integers.
    """
    columns = list(frame.dtypes.items()) if frame.ndim == 2 else []
    return {
        "index": [None if name is None else str(name) for name in frame.index.names],
        "dtypes": {str(label): str(dtype) for label, dtype in columns},
        "numbered": [int(label) for label, _ in columns if isinstance(label, int)],
    }


def with_index(
    rows: pa.Table, frame: "pd.DataFrame | pd.Series", positions: np.ndarray
) -> pa.Table:
    """Add a column for each index level to `rows`, which are at `positions` of `frame`."""
    index = frame.index.take(positions)
    names = [f"{INDEX_PREFIX}{level}__" for level in range(index.nlevels)]
    levels = open_memory(index.to_frame(index=False, name=names if names[1:] else names[0])).data
    for name in names:
        rows = rows.append_column(name, levels[name])
    return rows


def to_pandas(table: pa.Table, index: pa.Table, description: dict[str, Any]) -> "pd.DataFrame":
    """Convert `table` to a frame with its original index, dtypes and column labels.

    `index` has the same rows, with the columns that `with_index` added. `description` comes from
    `describe`.
    """
    from pandas.api.types import pandas_dtype

    frame = table.to_pandas(integer_object_nulls=True, ignore_metadata=True)
    for name, dtype_name in description["dtypes"].items():
        with suppress(TypeError, ValueError, KeyError, NotImplementedError):
            # Restore only pandas' extension types. Arrow keeps numpy's types by itself, and a cast
            # to the last batch's type could truncate an earlier batch's values.
            if not isinstance(dtype := pandas_dtype(dtype_name), np.dtype):
                frame[name] = frame[name].astype(dtype)
    levels = index.drop_columns(own_columns(index.schema)).to_pandas(ignore_metadata=True)
    if len(levels.columns) == len(description["index"]):
        frame.index = levels.set_index(list(levels.columns)).index.set_names(description["index"])
    return frame.rename(columns={str(label): label for label in description["numbered"]})
