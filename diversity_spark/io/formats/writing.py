"""Output files, which appear whole or not at all."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO

import pyarrow as pa
from pyarrow import fs

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import (
    has_undeclared_nulls,
    retyped_schema,
    with_nullable_members,
)
from diversity_spark.io.formats.encoders import encode
from diversity_spark.io.formats.field_outputs import FIELD_OUTPUTS
from diversity_spark.io.formats.files import absolute, filesystem, is_local, one_line
from diversity_spark.io.formats.source import BATCH_BYTES

SUFFIXES = (".parquet", ".csv", ".jsonl", *FIELD_OUTPUTS)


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
