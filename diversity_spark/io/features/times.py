"""Reading dates and times as seconds since 1970, so that they can be scores.

A float64 tells such times apart to the microsecond. A time without a zone is taken to be in UTC.
"""

import numpy as np
import pyarrow as pa

from diversity_spark.io.features.kinds import TEXT, kind_of_type, plain, plain_type
from diversity_spark.io.features.numerals import numbers

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY = 86_400
# An ISO 8601 date, a time of day, or both. Arrow's own parser fails a whole column for one cell.
_ISO_8601 = (
    r"^\s*(?:(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d))?"
    r"(?:[Tt ]?(?P<hour>\d\d):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?:[Zz]|UTC|(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?\s*$"
)


def is_time(kind: pa.DataType) -> bool:
    """Whether `kind` is a type of dates, timestamps, times of day or durations."""
    kind = plain_type(kind)
    return bool(pa.types.is_temporal(kind) and not pa.types.is_interval(kind))


def numbers_or_times(column: pa.Array, decimal: str) -> np.ndarray:
    """The column as float64, with NaN where it has no value.

    Text is read as numbers or as times, whichever more of its cells are.
    """
    if is_time(column.type):
        return _seconds(plain(column))
    values = numbers(column, decimal)
    missing = np.count_nonzero(np.isnan(values))
    if kind_of_type(column.type) != TEXT or 2 * missing <= len(values):
        return values
    seconds = _parsed_seconds(plain(column))
    return seconds if np.count_nonzero(np.isnan(seconds)) < missing else values


def _seconds(column: pa.Array) -> np.ndarray:
    ticks = numbers(column.view(pa.int32() if column.type.bit_width == 32 else pa.int64()))
    if column.type == pa.date32():
        return ticks * _DAY
    return ticks / _PER_SECOND[getattr(column.type, "unit", "ms")]


def _parsed_seconds(text: pa.Array) -> np.ndarray:
    import pyarrow.compute as pc

    found = pc.extract_regex(text, _ISO_8601)
    cells = dict(zip((field.name for field in found.type), found.flatten(), strict=True))
    is_west = np.asarray(pc.equal(cells.pop("sign"), "-").fill_null(False))
    read = {name: numbers(pc.if_else(pc.equal(c, ""), None, c)) for name, c in cells.items()}
    has_date, has_time = (~np.isnan(read[name]) for name in ("year", "hour"))
    year, month, day, hour, minute, second, zone_hour, zone_minute = (
        np.where(np.isnan(values), default, values)
        for values, default in zip(read.values(), (1970, 1, 1, 0, 0, 0, 0, 0), strict=True)
    )
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    first, next_first = ((months + n).astype("datetime64[D]").astype(np.int64) for n in (0, 1))
    zone = np.where(is_west, -1, 1) * (3600 * zone_hour + 60 * zone_minute)
    seconds = (first + day - 1) * _DAY + 3600 * hour + 60 * minute - zone + second
    is_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= next_first - first)
    is_valid = (has_date | has_time) & is_date & (hour <= 24) & (minute < 60) & (second < 61)
    return np.where(is_valid, seconds, np.nan)
