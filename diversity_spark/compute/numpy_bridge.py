"""Converting numbers and booleans between numpy and Arrow without importing pandas.

pyarrow's own conversions import pandas, which takes half a second.
"""

import numpy as np
import pyarrow as pa


def to_arrow(values: np.ndarray, nulls: np.ndarray | None = None) -> pa.Array:
    """As `pa.array(values, mask=nulls)` for a 1-D array, whose memory it may share."""
    if values.dtype.kind not in "biuf" or not values.dtype.isnative:
        return pa.array(values, mask=nulls)
    valid = None if nulls is None else pa.py_buffer(np.packbits(~nulls, bitorder="little"))
    data = np.packbits(values, bitorder="little") if values.dtype.kind == "b" else values
    buffers = [valid, pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def to_numpy(column: pa.Array) -> np.ndarray:
    """As `column.to_numpy(zero_copy_only=False)`."""
    is_number = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    if not (is_number and isinstance(column, pa.Array) and len(column)) or column.null_count:
        return np.asarray(column.to_numpy(zero_copy_only=False))
    letter = "f" if pa.types.is_floating(column.type) else str(column.type)[0]
    size = column.type.bit_width // 8
    values = np.frombuffer(
        column.buffers()[1], f"{letter}{size}", len(column), column.offset * size
    )
    values.flags.writeable = False
    return values
