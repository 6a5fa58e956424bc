"""Rows as lines of CSV, spelled a column at a time.

`cells.as_cell` defines how every value is spelled. Arrow gives the same text several times as fast
for integers, booleans, dates, text, most floats and lists of numbers, so it spells those columns.
All other columns go through `as_cell`, and so does an output that is too small to gain from Arrow.

Arrays and scalars are built from buffers here, because `pa.array`, `pa.scalar` and Python values
given to a compute function all import pandas.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial

import numpy as np
import pyarrow as pa
from pyarrow import types

from diversity_spark.compute.numpy_bridge import to_arrow, to_numpy
from diversity_spark.io.formats.arrow_types import without_view
from diversity_spark.io.formats.cells import as_cell, escape_formula, python_values

# Python spells about this many values in the time that importing pyarrow.compute takes.
_VALUES_WORTH_IMPORT = 50_000
# With fewer values in a column, the calls into Arrow cost more than they save.
_VALUES_WORTH_CALLS = 200
# Between these magnitudes, neither Arrow nor Python writes a float with an exponent.
_LEAST_PLAIN_FLOAT, _PLAIN_FLOAT_LIMIT = 1e-4, 1e10

_SPECIAL = '",\r\n'
_NEEDS_QUOTES = re.compile(f"[{_SPECIAL}]")
_TEXT = pa.large_string()


class _LeftToPython(Exception):
    """Arrow cannot spell this column as `as_cell` does, or would be no faster."""


def csv_lines(
    names: Sequence[str], tables: Iterable[pa.Table], safe_cells: bool
) -> Iterator[bytes | memoryview]:
    """The header and then the rows of `tables`, as UTF-8 in runs of whole lines.

    The text of one table is held at a time, so each table should be small. With `safe_cells`, a
    cell that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    yield _line(_python_cells(names, safe_cells))
    values_so_far = 0
    for table in tables:
        columns = table.columns
        values = sum(map(_value_count, columns))
        values_so_far += values
        if values_so_far > _VALUES_WORTH_IMPORT and values > _VALUES_WORTH_CALLS * len(columns):
            yield _lines([_column_cells(column, safe_cells) for column in columns])
        else:
            cells = [_python_cells(python_values(column), safe_cells) for column in columns]
            yield from map(_line, zip(*cells, strict=True))


def _value_count(column: pa.ChunkedArray) -> int:
    """Roughly how many values the column has to spell, counting each number in a vector."""
    if _is_number_list(column.type):
        return int(8 * column.nbytes // column.type.value_type.bit_width)
    return len(column)


def _python_cells(values: Iterable[object], safe_cells: bool) -> Iterator[str]:
    cells = map(as_cell, values)
    return map(_quoted, map(escape_formula, cells) if safe_cells else cells)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _line(cells: Iterable[str]) -> bytes:
    return f"{','.join(cells)}\n".encode()


def _lines(columns: list[pa.Array]) -> memoryview:
    """Columns of finished cells, joined into lines. A null is an empty cell."""
    import pyarrow.compute as pc

    join = partial(pc.binary_join_element_wise, null_handling="replace")
    last = join(columns[-1], _scalar("\n"), _scalar(""))
    return _bytes_of(join(*columns[:-1], last, _scalar(",")))


def _column_cells(column: pa.ChunkedArray, safe_cells: bool) -> pa.Array:
    """The column's cells as they stand in the file, with any quotes."""
    # Arrow's errors include a cast that an older version lacks, and text that is not UTF-8.
    with suppress(_LeftToPython, pa.ArrowException):
        return _arrow_cells(column, safe_cells)
    return _text_array(_python_cells(python_values(column), safe_cells))


def _arrow_cells(column: pa.ChunkedArray, safe_cells: bool) -> pa.Array:
    kind = column.type.value_type if types.is_dictionary(column.type) else column.type
    in_python = partial(_python_cells, safe_cells=safe_cells)
    if types.is_integer(kind) or types.is_boolean(kind):
        return column.cast(_TEXT).combine_chunks()
    if _is_float(kind):
        return _float_text(column.cast(pa.float64()).combine_chunks(), in_python)
    if without_view(kind) in (pa.string(), _TEXT) or column.type == pa.date32():
        return _text_cells(column.cast(_TEXT).combine_chunks(), safe_cells)
    if _is_number_list(column.type):
        return _vector_cells(column.combine_chunks())
    raise _LeftToPython


def _is_float(kind: pa.DataType) -> bool:
    # Not float16, whose spelling in Python depends on the version of pyarrow.
    return bool(types.is_float32(kind) or types.is_float64(kind))


def _is_number_list(kind: pa.DataType) -> bool:
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return bool(is_list and (types.is_integer(kind.value_type) or _is_float(kind.value_type)))


def _float_text(floats: pa.Array, in_python: Callable[[list[float]], Iterable[str]]) -> pa.Array:
    """A float64 array as `repr` spells it, with its nulls kept.

    Arrow and Python choose the same digits, but Arrow leaves ".0" off a whole number and has other
    rules for exponents. So `in_python` spells the very small, very large and non-finite values.
    """
    import pyarrow.compute as pc

    with np.errstate(invalid="ignore"):
        sizes = np.abs(_zero_for_null(floats))
        is_plain = (sizes == 0) | ((sizes >= _LEAST_PLAIN_FLOAT) & (sizes < _PLAIN_FLOAT_LIMIT))
        is_whole = sizes == np.floor(sizes)
    if 2 * np.count_nonzero(is_plain) < len(floats):
        raise _LeftToPython
    text = floats.cast(_TEXT)
    if is_whole.any():
        text = _concatenated(text, pc.if_else(to_arrow(is_whole), _scalar(".0"), _scalar("")))
    if not is_plain.all():
        others = in_python(_zero_for_null(floats)[~is_plain].tolist())
        text = pc.replace_with_mask(text, to_arrow(~is_plain), _text_array(others))
    return text


def _text_cells(text: pa.Array, safe_cells: bool) -> pa.Array:
    import pyarrow.compute as pc

    text.validate(full=True)
    if safe_cells:
        # No formula starts with a letter or a digit, and a plain negative number is not one.
        is_harmless = pc.match_substring_regex(text, r"^(?:[0-9A-Za-z]|-[0-9]+\.?[0-9]*$)")
        doubtful = pc.and_not_kleene(text.is_valid(), is_harmless)
        escaped = map(escape_formula, text.filter(doubtful).to_pylist())
        text = pc.replace_with_mask(text, doubtful, _text_array(escaped))
    data = bytes(_bytes_of(text))
    if not any(byte in data for byte in _SPECIAL.encode()):
        return text
    needs_quotes = pc.match_substring_regex(text, _NEEDS_QUOTES.pattern)
    quote = pc.if_else(needs_quotes, _scalar('"'), _scalar(""))
    doubled = pc.replace_substring(text, '"', '""') if b'"' in data else text
    return _concatenated(quote, doubled, quote)


def _vector_cells(lists: pa.Array) -> pa.Array:
    """Lists of numbers as JSON. A list of two or more holds a comma, and so is quoted."""
    import pyarrow.compute as pc

    numbers, lengths = lists.flatten(), _zero_for_null(pc.list_value_length(lists))
    if _is_float(numbers.type):
        items = _float_text(numbers.cast(pa.float64()), partial(map, _json_float))
    else:
        items = numbers.cast(_TEXT)
    offsets = to_arrow(np.append(0, np.cumsum(lengths, dtype=np.int64)))
    items = pa.LargeListArray.from_arrays(offsets, pc.coalesce(items, _scalar("null")))
    quote = pc.if_else(to_arrow(lengths > 1), _scalar('"'), _scalar(""))
    inside = pc.binary_join(items, _scalar(", "))
    cells = _concatenated(quote, _scalar("["), inside, _scalar("]"), quote)
    return pc.if_else(lists.is_valid(), cells, _scalar("")) if lists.null_count else cells


def _json_float(value: float) -> str:
    return repr(value) if math.isfinite(value) else "null"


def _concatenated(*parts: pa.Array | pa.Scalar) -> pa.Array:
    """For each row, the text of all parts in turn, or null if any part is null."""
    import pyarrow.compute as pc

    return pc.binary_join_element_wise(*parts, _scalar(""))


def _zero_for_null(numbers: pa.Array) -> np.ndarray:
    import pyarrow.compute as pc

    if numbers.null_count:
        numbers = pc.coalesce(numbers, to_arrow(np.zeros(1, np.int8))[0])
    return to_numpy(numbers)


def _text_array(cells: Iterable[str]) -> pa.Array:
    encoded = list(map(str.encode, cells))
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(_TEXT, len(encoded), buffers)


@cache
def _scalar(text: str) -> pa.Scalar:
    return _text_array([text])[0]


def _bytes_of(text: pa.Array) -> memoryview:
    """The bytes of all values of a large_string array, end to end and without a copy."""
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
    return memoryview(data or b"").cast("B")[bounds[0] : bounds[-1]]
