"""Spelling values as the text of a CSV cell or as JSON, in forms that the readers can read back."""

import datetime
import decimal
import json
import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.io.formats.arrow_types import retyped

# What people and programs write for a missing value, in lower case.
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "?", ".", "<na>", "\\n")

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"\s*[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?\s*")


def python_values(column: pa.ChunkedArray) -> list[Any]:
    """The column as Python values, with times as text if Python's types cannot hold them."""
    # Python's times hold neither nanoseconds nor years past 9999.
    if column.type not in (pa.time64("ns"), pa.duration("ns")):
        with suppress(OverflowError, ValueError):
            return list(column.to_pylist())
    return list(column.cast(retyped(pa.field("", column.type), _time_as_text).type).to_pylist())


def _time_as_text(field: pa.Field) -> pa.Field:
    is_time = pa.types.is_temporal(field.type) and not pa.types.is_interval(field.type)
    return field.with_type(pa.string()) if is_time else field


def as_json(value: object) -> str:
    """Strict JSON: NaN and the infinities become null, and bytes become hexadecimal."""
    if isinstance(value, decimal.Decimal):
        return f"{value:f}"
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, default=_jsonable)
    except ValueError:
        return as_json(_finite(value))


def _jsonable(value: object) -> float | str:
    # Older versions of pyarrow give float16 as numpy's own type.
    return float(value) if isinstance(value, np.floating) else as_cell(value)


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float | np.floating) and not math.isfinite(value) else value


def as_cell(value: object) -> str:
    """A value as the text of a cell, before any quoting.

    Null is empty, nested values are JSON, bytes are hexadecimal, and dates and times are ISO 8601.
    """
    if value is None:
        return ""
    if isinstance(value, list | tuple | dict | bool | decimal.Decimal):
        return as_json(value)
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value)


def escape_formula(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run. Numbers stay unchanged."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
