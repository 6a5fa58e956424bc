"""The reader of Excel workbooks, which converts the first sheet to CSV without rounding numbers.

Titles, headers, totals and numbers typed as text are therefore detected just as they are in CSV.
"""

import csv
import datetime
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from typing import Any

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.common.extras import import_extra
from diversity_spark.common.options import ReadOptions
from diversity_spark.io.formats.cells import as_cell
from diversity_spark.io.formats.files import File, damaged, one_line, open_file
from diversity_spark.io.formats.source import ReaderAndSplits, Split
from diversity_spark.io.formats.text.csv import CsvReader, sniff_csv
from diversity_spark.io.formats.text.encoding import chunks_of, read_head
from diversity_spark.io.formats.text.records import Records

START = rb"PK\x03\x04.{26}(\[Content_Types\]|_rels/|docProps/|xl/)"

# Excel's own limit.
_MOST_ROWS = 2**20
# A sheet is held in memory as text. Parsing a sheet of this size already takes some ten minutes.
_MOST_BYTES = 2**29


@dataclass(frozen=True)
class SheetReader(CsvReader):
    """A CSV reader over a workbook's first sheet.

    `file` has the workbook's size and modification time, so that a changed workbook is parsed
    again.
    """

    file: File

    def records(self, split: Split) -> Iterator[Records]:
        return self.cut(split, chunks_of(io.BytesIO(_as_csv(self.file)), None))


def open_xlsx(file: File, options: ReadOptions) -> ReaderAndSplits:
    text = _as_csv(file)
    head, _ = read_head(file.path, chunks_of(io.BytesIO(text), None), None, "utf-8")
    if head.is_all and not text.strip(b',"\r\n'):
        raise InputError(f"The first sheet of {file.path} has 0 rows; move the data to it.")
    plain = sniff_csv(head, replace(options, delimiter=",", quotes="yes"), ",")
    plain.warn_of_totals(file.path, text[text.rstrip(b",\r\n").rfind(b"\n") + 1 :])
    reader = SheetReader(plain.schema, plain.storage, plain.preamble, ",", "yes", file)
    return reader, [Split(file.path, 0, file.size, len(text))]


@lru_cache(maxsize=1)
def _as_csv(file: File) -> bytes:
    """The first sheet as CSV. It is cached, since parsing is slow and a run has many passes."""
    lines, widths, nbytes = [], [], 0
    for row in _rows(file.path):
        cells = list(map(_cell, row))
        while cells and not cells[-1]:
            cells.pop()
        line = io.StringIO()
        csv.writer(line).writerow(cells)
        lines.append(line.getvalue().removesuffix("\r\n").encode(errors="replace"))
        widths.append(len(cells))
        if (nbytes := nbytes + len(lines[-1])) > _MOST_BYTES:
            break
    width = max(widths, default=0)
    if nbytes + width * len(lines) > _MOST_BYTES:
        raise InputError(
            f"The first sheet of {file.path} is past the limit of {_MOST_BYTES // 2**20} MB as "
            "text; save it as CSV."
        )
    padding = (b"," * (width - own) if own else b"" for own in widths)
    return b"".join(line + commas + b"\n" for line, commas in zip(lines, padding, strict=True))


def _rows(path: str) -> Iterator[tuple[object, ...]]:
    openpyxl = import_extra("openpyxl", "excel", "Reading a workbook")
    with open_file(path) as handle:
        stored = io.BytesIO(handle.read())
    try:
        # It warns of styles and extensions that it drops, none of which are read here.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(stored, read_only=True, data_only=True, keep_links=False)
            first, *others = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            unread = [sheet.title for sheet in others if any(map(any, _values(sheet)))]
            yield from _values(first)
    except MemoryError:
        raise
    except Exception as error:  # openpyxl lets errors of any type through.
        raise damaged(path, one_line(error) or type(error).__name__) from error
    if unread:
        warnings.warn(
            f"Only the first sheet of {path}, {first.title!r}, is read, and not {unread[0]!r}.",
            DiversityWarning,
            stacklevel=2,
        )


def _values(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # Many programs state them wrongly.
    return islice(sheet.iter_rows(values_only=True), _MOST_ROWS)


def _cell(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return as_cell(value)
