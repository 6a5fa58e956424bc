"""Reading a second table on the driver: the rows of --include, --away-from or --to."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import ReadOptions
from diversity_spark.common.result import Result
from diversity_spark.io.formats.file_source import open_files
from diversity_spark.io.formats.files import as_paths, exists, holds
from diversity_spark.io.formats.memory import open_memory
from diversity_spark.io.formats.part_folder import SUCCESS
from diversity_spark.io.formats.source import Source, first_rows
from diversity_spark.io.formats.tables.listing import Listing, list_input
from diversity_spark.runtime.datasets.inputs import is_spark_data
from diversity_spark.runtime.datasets.splits import count_rows


@dataclass(frozen=True)
class SecondTable:
    """An opened second table. `given` is what the user passed, and `source` reads it, unless
    it is Spark's own data.

    `sample(columns)` reads those columns of the first rows, and `batches(columns)` of all rows.
    `count(columns)` estimates the number of rows, and errs high.
    """

    schema: pa.Schema
    sample: Callable[[Sequence[str]], pa.Table]
    batches: Callable[[Sequence[str]], Iterator[pa.RecordBatch]]
    count: Callable[[Sequence[str]], int]
    given: Any = None
    source: Source | None = None

    def is_empty(self) -> bool:
        return not self.schema.names or not len(self.sample(self.schema.names[:1]))


@contextmanager
def naming_option(option: str) -> Iterator[None]:
    """Start the message of an `InputError` in the block with `option` to name its table."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def tables_in(data: Any) -> list[Any]:
    """The tables that `data` stands for: its items if it is a list of tables, or else itself."""

    def is_table(item: Any) -> bool:
        is_matrix = getattr(item, "ndim", 0) == 2 and item.shape[0] != 1
        has_columns = hasattr(type(item), "columns") or hasattr(type(item), "column_names")
        is_named = isinstance(item, str | os.PathLike | Result)
        return is_named or is_spark_data(item) or has_columns or is_matrix

    if isinstance(data, list | tuple) and all(map(is_table, data)):
        return list(data)
    return [] if data is None else [data]


def open_second_tables(
    data: Any, options: ReadOptions, output: str | None = None
) -> list[SecondTable]:
    """Open each of the `tables_in(data)` that has rows. A verb's result stands for its rows.

    Paths are opened as one table if their files are alike. Files in the folder `output` are left
    out, and a folder that is to hold `output` need not exist yet.
    """
    if as_paths(data) and len(data := tables_in(data)) > 1:
        with suppress(InputError):
            return list(filter(None, [open_second_table(data, options, output)]))
    given = (each._chosen_rows() if isinstance(each, Result) else each for each in tables_in(data))
    return list(filter(None, (open_second_table(each, options, output) for each in given)))


def open_second_table(
    data: Any, options: ReadOptions, output: str | None = None
) -> SecondTable | None:
    """Open `data`, which is of any kind that `select` takes. Returns None if it has no rows."""
    if data is None or (isinstance(data, list | tuple) and not data):
        return None
    if is_spark_data(data):
        from diversity_spark.runtime.datasets.frame_batches import FrameBatches

        if (frame := FrameBatches.of(data)) is None:
            return None
        second = SecondTable(frame.schema, frame.sample, frame.batches, lambda _: frame.rows, data)
    else:
        paths = as_paths(data)
        source = open_memory(data) if paths is None else _open_files(paths, options, output)
        if source is None:
            return None
        reads = partial(first_rows, source), partial(_batches, source)
        second = SecondTable(source.schema, *reads, partial(_count, source), data, source)
    return None if second.is_empty() else second


def _open_files(paths: list[str], options: ReadOptions, output: str | None) -> Source | None:
    """Open the files by detection, and only if that fails with the options for the main input.

    Options such as --format describe the main input, and a second table is often in another format.
    """
    listing = list_input(paths) if output is None else _listing_without(paths, output)
    # A folder may be empty if it is to hold the output, or is the output of an empty batch.
    if not listing.files and all(
        (output and holds(path, output)) or exists(f"{path}/{SUCCESS}") for path in paths
    ):
        return None
    try:
        detected = replace(
            options, format=None, encoding=None, delimiter=None, header=None, quotes=None
        )
        return open_files(listing, listing.files, detected)
    except InputError:
        return open_files(listing, listing.files, options)


def _listing_without(paths: list[str], output: str) -> Listing:
    """The listing of `paths`, without what an earlier try of this run wrote to `output`."""
    listing = list_input([path for path in paths if not holds(path, output) or exists(path)])
    for table in listing.tables:
        if holds(table.root, output):
            raise InputError(
                f"The output {output} lies in {table}, which would not list it. Write somewhere "
                "else, and add the rows with the table's own writer."
            )
    return replace(listing, files=[file for file in listing.files if not holds(output, file.path)])


def _count(source: Source, columns: Sequence[str]) -> int:
    return count_rows(source, columns)[1]


def _batches(source: Source, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    return (batch for split in source.splits for batch in source.read(split, columns))
