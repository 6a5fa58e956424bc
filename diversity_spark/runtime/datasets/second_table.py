"""Reading a second table on the driver: the rows of --include, --away-from or --to."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import ReadOptions
from diversity_spark.io.formats.file_source import open_source
from diversity_spark.io.formats.files import as_paths
from diversity_spark.io.formats.memory import open_memory
from diversity_spark.io.formats.source import Source, first_rows
from diversity_spark.runtime.datasets.inputs import is_spark_data


@dataclass(frozen=True)
class SecondTable:
    """An opened second table. `given` is what the user passed.

    `sample(columns)` reads those columns of the first rows, and `batches(columns)` of all rows.
    """

    schema: pa.Schema
    sample: Callable[[Sequence[str]], pa.Table]
    batches: Callable[[Sequence[str]], Iterator[pa.RecordBatch]]
    given: Any = None

    def is_empty(self) -> bool:
        return not self.schema.names or not len(self.sample(self.schema.names[:1]))


@contextmanager
def naming_option(option: str) -> Iterator[None]:
    """Start the message of an `InputError` in the block with `option` to name its table."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def open_second_table(data: Any, options: ReadOptions) -> SecondTable | None:
    """Open `data`, which is of any kind that `select` takes. Returns None if it has no rows."""
    if data is None or (isinstance(data, list | tuple) and not data):
        return None
    if is_spark_data(data):
        from diversity_spark.runtime.datasets.frame_batches import FrameBatches

        if (frame := FrameBatches.of(data)) is None:
            return None
        second = SecondTable(frame.schema, frame.sample, frame.batches)
    else:
        paths = as_paths(data)
        source = open_memory(data) if paths is None else _open_files(paths, options)
        second = SecondTable(source.schema, partial(first_rows, source), partial(_batches, source))
    return None if second.is_empty() else replace(second, given=data)


def _open_files(paths: list[str], options: ReadOptions) -> Source:
    """Open the files by detection, and only if that fails with the options for the main input.

    Options such as --format describe the main input, and a second table is often in another format.
    """
    try:
        detected = replace(
            options, format=None, encoding=None, delimiter=None, header=None, quotes=None
        )
        return open_source(paths, detected)
    except InputError:
        return open_source(paths, options)


def _batches(source: Source, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
    return (batch for split in source.splits for batch in source.read(split, columns))
