"""Output files, which appear whole or not at all."""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import IO, Any

import pyarrow as pa
from pyarrow import fs

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import (
    has_undeclared_nulls,
    nbytes_of,
    retyped_schema,
    with_nullable_members,
)
from diversity_spark.io.formats.cells import as_cell, as_json, defused, python_values
from diversity_spark.io.formats.field_outputs import FIELD_OUTPUTS
from diversity_spark.io.formats.files import absolute, filesystem, is_local, one_line
from diversity_spark.io.formats.metadata import still_true
from diversity_spark.io.formats.source import BATCH_BYTES, SPLIT_BYTES
from diversity_spark.io.formats.spark_schema import in_folder_types

SUFFIXES = (".parquet", ".csv", ".jsonl", *FIELD_OUTPUTS)

_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def check_output(path: str, *, overwrite: bool, suffixes: Sequence[str] = SUFFIXES) -> None:
    """Refuse, before any work is done, an output that could not be written at the end."""
    path = os.fspath(path)
    _suffix(path, suffixes)
    check_place(path)
    storage, inner = filesystem(path)
    with writing_to(path):
        kind = storage.get_file_info(inner).type
    if kind == fs.FileType.Directory:
        raise InputError(f"{path} is a folder; give the name of a file to write.")
    if kind != fs.FileType.NotFound and not overwrite:
        raise InputError(f"{path} exists; give --overwrite to replace it, or another name.")


def check_place(path: str) -> None:
    """Refuse a path whose bucket is missing, or whose folder takes no new file."""
    storage, inner = filesystem(path)
    if not is_local(path) and storage.type_name == "s3":
        bucket = inner.partition("/")[0]
        with writing_to(path):
            if storage.get_file_info(bucket).type == fs.FileType.NotFound:
                raise InputError(f"Cannot write {path}: there is no bucket {bucket!r}.")
    if is_local(path):
        folder = os.path.dirname(os.path.realpath(inner))
        while not os.path.lexists(folder):
            folder = os.path.dirname(folder)
        try:
            tempfile.TemporaryFile(dir=folder, prefix=".").close()
        except OSError as error:
            raise InputError(
                f"Cannot write {path} in {folder}: {one_line(error).lower()}; choose another place."
            ) from error


def suffix_of(path: str, suffixes: Sequence[str] = SUFFIXES) -> str | None:
    return next((suffix for suffix in suffixes if path.lower().endswith(suffix)), None)


def _suffix(path: str, suffixes: Sequence[str]) -> str:
    if suffix := suffix_of(path, suffixes):
        return suffix
    raise InputError(f"Cannot tell how to write {path}; end its name in {' or '.join(suffixes)}.")


@contextmanager
def writing_to(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(f"Cannot write {path}: {one_line(error)}.") from error


@contextmanager
def staged(path: str) -> Iterator[IO[bytes]]:
    """A binary file that appears at `path`, whole, if the block ends without an error."""
    path = absolute(path)
    with writing_to(path), (_staged_here if is_local(path) else _staged_remotely)(path) as file:
        yield file


def draft_beside(path: str) -> str:
    # Readers, Spark's included, pass over names that start with a dot.
    folder, _, name = path.rpartition("/")
    return f"{folder}/.{name[:50]}.{secrets.token_hex(6)}.tmp"


@contextmanager
def _staged_here(path: str) -> Iterator[IO[bytes]]:
    path = os.path.realpath(path)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    draft = draft_beside(path)
    try:
        with open(draft, "xb") as file:
            with suppress(OSError):
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(draft)


@contextmanager
def _staged_remotely(path: str) -> Iterator[IO[bytes]]:
    # pyarrow completes an upload whenever its stream is closed, even by an error or an interrupt,
    # so the upload goes to a draft's name and only a whole draft is moved.
    storage, inner = filesystem(path)
    draft = draft_beside(inner)
    with tempfile.SpooledTemporaryFile(8 * BATCH_BYTES) as file:
        yield file
        file.seek(0)
        try:
            with storage.open_output_stream(draft, compression=None) as upload:
                shutil.copyfileobj(file, upload, BATCH_BYTES)
            storage.move(draft, inner)
        except BaseException:
            with suppress(OSError):
                storage.delete_file(draft)
            raise


def write_bytes(path: str, data: bytes) -> None:
    with staged(path) as file:
        file.write(data)


def write_table(table: pa.Table, path: str, *, safe_cells: bool = False) -> None:
    if any(has_undeclared_nulls(chunk) for column in table.columns for chunk in column.chunks):
        table = table.cast(retyped_schema(table.schema, with_nullable_members))
    write_tables([table], table.schema, path, safe_cells=safe_cells)


def write_tables(
    tables: Iterable[pa.Table], schema: pa.Schema, path: str, *, safe_cells: bool = False
) -> None:
    """Write `tables`, which all have `schema`, as one file in the format that the name asks for.

    Few of them are held at a time. `safe_cells` bears on CSV alone.
    """
    with staged(path) as file:
        encode(tables, schema, file, _suffix(os.fspath(path), SUFFIXES), safe_cells=safe_cells)


def encode(
    tables: Iterable[pa.Table],
    schema: pa.Schema,
    file: IO[bytes],
    suffix: str,
    *,
    safe_cells: bool = False,
) -> None:
    """The same to an open file, in the format of `suffix`."""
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
