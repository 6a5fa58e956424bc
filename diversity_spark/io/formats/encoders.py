"""Encoding rows as Parquet, CSV, JSON Lines or a field's own format, into an open file."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import IO, Any

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import (
    nbytes_of,
    retyped_schema,
)
from diversity_spark.io.formats.cells import as_cell, as_json, defused, python_values
from diversity_spark.io.formats.field_outputs import FIELD_OUTPUTS
from diversity_spark.io.formats.files import one_line
from diversity_spark.io.formats.metadata import still_true
from diversity_spark.io.formats.source import BATCH_BYTES, SPLIT_BYTES
from diversity_spark.io.formats.spark_schema import in_folder_types

_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def encode(
    tables: Iterable[pa.Table],
    schema: pa.Schema,
    file: IO[bytes],
    suffix: str,
    *,
    safe_cells: bool = False,
) -> None:
    """Write `tables`, which all have `schema`, to an open file in the format of `suffix`."""
    if suffix == ".csv":
        _write_csv(tables, schema, file, safe_cells)
    elif suffix in FIELD_OUTPUTS:
        FIELD_OUTPUTS[suffix].check(schema)
        FIELD_OUTPUTS[suffix].write(tables, schema, file)
    elif suffix == ".jsonl":
        for table in tables:
            _write_jsonl(table, file)
    else:
        _write_parquet(tables, schema, file)


def _write_parquet(tables: Iterable[pa.Table], schema: pa.Schema, file: IO[bytes]) -> None:
    import pyarrow.parquet as pq

    groups = _row_groups(tables)
    first = next(groups, pa.Table.from_batches([], schema))
    stored = retyped_schema(in_folder_types(schema, first), _writable)
    stored = stored.with_metadata(still_true(stored, in_file=True) or {})
    try:
        with pq.ParquetWriter(file, stored) as writer:
            for group in filter(len, chain([first], groups)):
                writer.write_table(group if group.schema == stored else group.cast(stored))
    except pa.ArrowNotImplementedError as error:
        raise InputError(
            f"Parquet cannot hold a column ({one_line(error)}); write .jsonl or .csv."
        ) from error


def _writable(field: pa.Field) -> pa.Field:
    # Spark gives an empty array() elements that have no type and may not be null.
    return field.with_nullable(True) if pa.types.is_null(field.type) else field


def _row_groups(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Neighbours joined up to the size of a split, since small row groups are slow to read."""
    held, nbytes = [], 0
    for table in filter(len, tables):
        held.append(table)
        nbytes += nbytes_of(table)
        if nbytes > SPLIT_BYTES - BATCH_BYTES:
            yield pa.concat_tables(held)
            held, nbytes = [], 0
    if held:
        yield pa.concat_tables(held)


def write_csv(table: pa.Table, file: IO[bytes], *, safe_cells: bool = False) -> None:
    _write_csv([table], table.schema, file, safe_cells)


def _write_csv(
    tables: Iterable[pa.Table], schema: pa.Schema, file: IO[bytes], safe_cells: bool
) -> None:
    """UTF-8 CSV. Vectors and nested values become JSON, and binary values hexadecimal."""

    def write(values: Sequence[Any]) -> None:
        cells = map(defused, map(as_cell, values)) if safe_cells else map(as_cell, values)
        file.write(f"{','.join(map(_quoted, cells))}\n".encode())

    write(schema.names)
    for table in tables:
        for row in _rows(table):
            write(row)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _write_jsonl(table: pa.Table, file: IO[bytes]) -> None:
    keys = [as_json(name) for name in table.column_names]
    for row in _rows(table):
        pairs = (f"{key}: {as_json(value)}" for key, value in zip(keys, row, strict=True))
        file.write(f"{{{', '.join(pairs)}}}\n".encode())


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    step = max(1, table.num_rows * 2**20 // max(1, table.nbytes))
    for start in range(0, table.num_rows, step):
        yield from zip(*map(python_values, table.slice(start, step).columns), strict=True)
