"""Giving rows back as pandas gave them, with their index and types, after a stay in Arrow."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.io.formats.memory import open_memory
from diversity_spark.verbs.stream.held_rows import INDEX_PREFIX, own_columns


def describe(frame: Any) -> dict[str, Any]:
    """What Arrow does not keep of a frame, fit for JSON."""
    columns = list(frame.dtypes.items()) if frame.ndim == 2 else []
    return {
        "index": [None if name is None else str(name) for name in frame.index.names],
        "dtypes": {str(label): str(dtype) for label, dtype in columns},
        "numbered": [int(label) for label, _ in columns if isinstance(label, int)],
    }


def with_index(rows: pa.Table, frame: Any, positions: np.ndarray) -> pa.Table:
    """`rows`, which are at `positions` of `frame`, and a column for each level of its index."""
    index = frame.index.take(positions)
    names = [f"{INDEX_PREFIX}{level}__" for level in range(index.nlevels)]
    levels = open_memory(index.to_frame(index=False, name=names if names[1:] else names[0])).data
    for name in names:
        rows = rows.append_column(name, levels[name])
    return rows


def to_pandas(table: pa.Table, index: pa.Table, described: dict[str, Any]) -> Any:
    """`table` as a frame. `index` has the same rows, with the columns of `with_index`."""
    from pandas.api.types import pandas_dtype

    frame = table.to_pandas(integer_object_nulls=True, ignore_metadata=True)
    for name, spelt in described["dtypes"].items():
        with suppress(TypeError, ValueError, KeyError, NotImplementedError):
            # Arrow keeps numpy's types, and a cast to one could cut the values of an earlier batch.
            if not isinstance(dtype := pandas_dtype(spelt), np.dtype):
                frame[name] = frame[name].astype(dtype)
    levels = index.drop_columns(own_columns(index.schema)).to_pandas(ignore_metadata=True)
    if len(levels.columns) == len(described["index"]):
        frame.index = levels.set_index(list(levels.columns)).index.set_names(described["index"])
    return frame.rename(columns={str(label): label for label in described["numbered"]})
