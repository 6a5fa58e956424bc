"""Output files, which appear whole or not at all.

A file is first written under a hidden name beside its place, which is called staging it. Publishing
then gives it its real name in one step.
"""

import os
import secrets
import shutil
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Self

from pyarrow import fs

from diversity_spark.common.errors import InputError, StorageError
from diversity_spark.common.temporary import writing_temporary_files
from diversity_spark.io.formats.domain_outputs import DOMAIN_OUTPUTS
from diversity_spark.io.formats.files import absolute, filesystem, is_local, one_line
from diversity_spark.io.formats.source import BATCH_BYTES

SUFFIXES = (".parquet", ".csv", ".jsonl", *DOMAIN_OUTPUTS)


def suffix_of(path: str, suffixes: Iterable[str] = SUFFIXES) -> str | None:
    return next((suffix for suffix in suffixes if path.lower().endswith(suffix)), None)


def check_file(path: str, *, overwrite: bool) -> None:
    """Refuse a path at which a file could not be published."""
    check_place(path)
    _check_free(path, overwrite)


def _check_free(path: str, overwrite: bool) -> None:
    found = type_of(path)
    if found == fs.FileType.Directory:
        raise InputError(f"{path} is a folder; give the name of a file to write.")
    if found != fs.FileType.NotFound and not overwrite:
        raise already_exists(path)


def already_exists(path: str) -> InputError:
    return InputError(f"{path} exists; give --overwrite to replace it, or another name.")


def type_of(path: str) -> fs.FileType:
    """Whether the output's path holds a file, a folder or nothing."""
    storage, inner = filesystem(path)
    with writing_to(path):
        return storage.get_file_info(inner).type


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


@contextmanager
def writing_to(path: str) -> Iterator[None]:
    """Turn a failure of the storage into an error that names the output `path`."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {one_line(error)}.") from error


@contextmanager
def standard_output() -> Iterator[IO[bytes]]:
    """Standard output, flushed at the end of the block. An error in writing names it."""
    try:
        yield sys.stdout.buffer
        sys.stdout.flush()
    except (StorageError, BrokenPipeError):  # A closed pipe, as after `head`, needs no message.
        raise
    except OSError as error:
        raise StorageError(f"Cannot write to standard output: {one_line(error)}.") from error


def hidden_name_beside(path: str) -> str:
    # Readers, Spark's included, pass over names that start with a dot.
    folder, _, name = path.rpartition("/")
    return f"{folder}/.{name[:50]}.{secrets.token_hex(6)}.tmp"


class StagedOutput(ABC):
    """A file or a folder that is written at `hidden`, and then published at `path`.

    It is a context manager. On exit it removes whatever has not been published, and the empty
    folders that were made for it.
    """

    def __init__(self, path: str) -> None:
        path = absolute(path)
        self.path = os.path.realpath(path) if is_local(path) else path.rstrip("/")
        self.hidden = hidden_name_beside(self.path)
        self._new_parents: list[str] = []

    def __enter__(self) -> Self:
        if is_local(self.path):
            folder = parent = os.path.dirname(self.path)
            while not os.path.lexists(folder):
                self._new_parents.append(folder)
                folder = os.path.dirname(folder)
            with writing_to(self.path):
                os.makedirs(parent, exist_ok=True)
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(OSError):
            self._remove_hidden()
        # This stops at the first folder that holds anything, such as the published output.
        with suppress(OSError):
            for folder in self._new_parents:
                os.rmdir(folder)

    @abstractmethod
    def _remove_hidden(self) -> None: ...

    @abstractmethod
    def check(self, overwrite: bool) -> None:
        """Refuse to replace what is at `path` now, unless that is allowed."""

    @abstractmethod
    def publish(self, overwrite: bool, undo: ExitStack) -> None:
        """Move the output to `path`, and add to `undo` the steps that take it back.

        An earlier output on remote storage cannot be put back, so there `undo` only removes an
        output that is new.
        """


class StagedFile(StagedOutput):
    """One output file. Write it through `open`."""

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The hidden file, which is on disk or uploaded once the block has ended."""
        with (
            writing_to(self.path),
            self._open_here() if is_local(self.path) else self._upload() as file,
        ):
            yield file

    @contextmanager
    def _open_here(self) -> Iterator[IO[bytes]]:
        with open(self.hidden, "xb") as file:
            with suppress(OSError):
                shutil.copymode(self.path, self.hidden)
            yield file
            file.flush()
            os.fsync(file.fileno())

    @contextmanager
    def _upload(self) -> Iterator[IO[bytes]]:
        # pyarrow completes an upload whenever its stream is closed, even by an error or an
        # interrupt. So even here the file gets a hidden name, and is moved only when it is whole.
        storage, hidden = filesystem(self.hidden)
        with writing_temporary_files(), tempfile.SpooledTemporaryFile(8 * BATCH_BYTES) as file:
            yield file
            file.seek(0)
            with writing_to(self.path), storage.open_output_stream(hidden, compression=None) as out:
                shutil.copyfileobj(file, out, BATCH_BYTES)

    def check(self, overwrite: bool) -> None:
        _check_free(self.path, overwrite)

    def publish(self, overwrite: bool, undo: ExitStack) -> None:
        with writing_to(self.path):
            if not is_local(self.path):
                self._move_remotely(overwrite, undo)
            elif overwrite and os.path.lexists(self.path):
                self._replace(undo)
            else:
                self._create(overwrite)
                undo.callback(os.remove, self.path)

    def _create(self, overwrite: bool) -> None:
        try:
            # Unlike a rename, a link fails if another run has just taken the name.
            os.link(self.hidden, self.path)
        except OSError:  # The name is taken, or this file system has no hard links.
            self.check(overwrite)
            os.replace(self.hidden, self.path)

    def _replace(self, undo: ExitStack) -> None:
        with suppress(OSError):  # Without hard links, the earlier file cannot be put back.
            os.link(self.path, self._earlier)
            undo.callback(os.replace, self._earlier, self.path)
        os.replace(self.hidden, self.path)

    def _move_remotely(self, overwrite: bool, undo: ExitStack) -> None:
        (storage, inner), (_, hidden) = filesystem(self.path), filesystem(self.hidden)
        is_new = type_of(self.path) == fs.FileType.NotFound
        if not is_new and not overwrite:
            raise already_exists(self.path)
        storage.move(hidden, inner)
        if is_new:
            undo.callback(storage.delete_file, inner)

    def replace(self) -> None:
        """Publish in place of any earlier file, with no way back."""
        (storage, inner), (_, hidden) = filesystem(self.path), filesystem(self.hidden)
        with writing_to(self.path):
            (os.replace if is_local(self.path) else storage.move)(hidden, inner)

    @property
    def _earlier(self) -> str:
        """A second name for the file that is being replaced."""
        return self.hidden.removesuffix(".tmp") + ".earlier.tmp"

    def _remove_hidden(self) -> None:
        if is_local(self.path):
            with suppress(FileNotFoundError):
                os.remove(self._earlier)
        storage, hidden = filesystem(self.hidden)
        storage.delete_file(hidden)


@contextmanager
def staged(path: str) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path`, whole, if the block ends without an error.

    This is for the product's own files, such as a stream's state. A verb's outputs go through
    `report.publish`.
    """
    with StagedFile(path) as output:
        with output.open() as file:
            yield file
        output.replace()
