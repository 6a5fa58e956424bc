"""Telling an output of an earlier run from the user's data, where both lie in an input's folder."""

import json

from pyarrow import fs

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import ReadOptions
from diversity_spark.io.formats.file_source import open_files
from diversity_spark.io.formats.files import File, absolute, file_at, read_whole
from diversity_spark.io.formats.tables.listing import Listing
from diversity_spark.io.formats.writing import suffix_of, type_of
from diversity_spark.runtime.datasets.added_columns import PICK_COLUMNS

# Every verb's JSON report has these keys.
_REPORT_KEYS = {"version", "rows_read", "seconds"}
# A report takes a few kilobytes, or a few megabytes if it names very many feature columns.
_MOST_REPORT_BYTES = 16 * 2**20
# The layout of our CSV output is known, and detecting it could go wrong on unusual column names.
_AS_WRITTEN_CSV = ReadOptions(delimiter=",", header="yes")


def holds_no_data(path: str, k: int) -> bool:
    """Whether `path` has no file, an empty one, a report, or the picks of a selection of `k`."""
    if (file := file_at(absolute(path))) is None:
        return type_of(path) == fs.FileType.NotFound
    if not file.size:
        return True
    suffix = suffix_of(path, (".html", ".json"))
    if suffix == ".html":
        return True  # No verb reads HTML, so a page is never data.
    try:
        return _is_report(file) if suffix == ".json" else _holds_picks(file, k)
    except InputError:
        return False


def _is_report(file: File) -> bool:
    if file.size > _MOST_REPORT_BYTES:
        return False
    try:
        report = json.loads(read_whole(file.path))
    except (ValueError, RecursionError):
        return False
    return isinstance(report, dict) and report.keys() >= _REPORT_KEYS


def _holds_picks(file: File, k: int) -> bool:
    suffix = suffix_of(file.path)
    options = _AS_WRITTEN_CSV if suffix == ".csv" else ReadOptions()
    source = open_files(Listing([file.path], [file]), [file], options)
    if suffix != ".smi":
        return set(PICK_COLUMNS) <= set(source.schema.names)
    # A SMILES file has no place for those columns, so only its number of rows can tell.
    rows = 0
    for split in source.splits:
        rows += sum(map(len, source.read(split)))
        if rows > k:
            return False
    return True
