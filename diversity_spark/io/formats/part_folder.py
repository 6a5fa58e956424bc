"""A folder of Parquet parts that tasks write and the driver publishes.

Each attempt of a task writes under names of its own, in a hidden folder beside the output. The
driver publishes only the files that the successful attempts name, so other attempts change nothing.

On a local disk the finished folder is renamed into place. Object stores cannot rename, so there the
parts are copied in, and `_SUCCESS` is absent for as long as the folder is not one whole output.
"""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa
from pyarrow import fs

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import nbytes_of
from diversity_spark.io.formats.encoders import encode
from diversity_spark.io.formats.files import absolute, filesystem, is_local
from diversity_spark.io.formats.writing import check_place, draft_beside, writing_to

SUCCESS = "_SUCCESS"
# In memory. Larger parts make fewer files; smaller ones are sooner copied and more evenly read.
PART_BYTES = 256 * 2**20

_OWN_FILE = re.compile(rf"part-\d{{5,}}-[0-9a-f]{{12}}\.parquet|{SUCCESS}|\.DS_Store")
# A draft has this file until its run ends.
_OPEN = "_OPEN"
# Copying within a store is mostly waiting. More requests at once risk being throttled.
_REMOTE_THREADS = 16


def check_folder(path: str, *, overwrite: bool) -> None:
    """Refuse a folder that could not be published, or that holds anything but an earlier output."""
    storage, inner = filesystem(path)
    check_place(path)
    if is_local(path):
        inner = os.path.realpath(inner)
    if "/" not in inner or (is_local(path) and (os.path.ismount(inner) or inner == os.getcwd())):
        raise InputError(f"{path} cannot be replaced as a whole; name a new folder inside it.")
    with writing_to(path):
        if storage.get_file_info(inner).is_file:
            raise InputError(f"{path} is a file, but its name asks for a folder; give another.")
        held = _listing(storage, inner)
    for info in held:
        if not (info.is_file and _OWN_FILE.fullmatch(info.base_name)):
            raise InputError(
                f"{path} holds {info.base_name!r}, so it is not an earlier output and will not be "
                "replaced; give another name."
            )
    if held and not overwrite:
        raise InputError(f"{path} exists; give --overwrite to replace it, or another name.")


def _listing(storage: fs.FileSystem, folder: str) -> list[fs.FileInfo]:
    found = storage.get_file_info(fs.FileSelector(folder, allow_not_found=True))
    return sorted(found, key=lambda info: info.path)


@dataclass(frozen=True)
class Draft:
    """The hidden `folder` in which the parts of the output `path` wait."""

    path: str
    folder: str

    def write(self, tables: Iterable[pa.Table], schema: pa.Schema) -> list[str]:
        """Write the tables as parts, in a task, and give the parts' names in order."""
        rest = filter(len, tables)
        return [self._write_part(_one_part(chain([first], rest)), schema) for first in rest]

    def _write_part(self, tables: Iterable[pa.Table], schema: pa.Schema) -> str:
        storage, folder = filesystem(self.folder)
        name = f"{secrets.token_hex(12)}.tmp"
        self._check_open()
        try:
            with writing_to(self.path), storage.open_output_stream(f"{folder}/{name}") as file:
                encode(tables, schema, file, ".parquet")
            self._check_open()
        except BaseException:
            # An attempt that outlives its run has nobody else to clear up after it.
            with suppress(OSError):
                storage.delete_file(f"{folder}/{name}")
            raise
        return name

    def _check_open(self) -> None:
        storage, folder = filesystem(self.folder)
        if not storage.get_file_info(f"{folder}/{_OPEN}").is_file:
            raise InputError(
                f"A task cannot see the place of {self.path}. On a cluster, write a folder to "
                "storage that every executor shares, or write one .parquet file."
            )

    def publish(self, parts: Sequence[str], schema: pa.Schema) -> None:
        """Make `parts` the output, in that order. With none, one empty part holds the schema."""
        parts = parts or [self._write_part([], schema)]
        run, width = secrets.token_hex(6), max(5, len(str(len(parts))))
        names = {part: f"part-{n:0{width}}-{run}.parquet" for n, part in enumerate(parts)}
        # Again, since the run may have taken hours.
        check_folder(self.path, overwrite=True)
        with writing_to(self.path):
            (self._rename_in if is_local(self.path) else self._copy_in)(names)

    def _rename_in(self, names: dict[str, str]) -> None:
        whole, earlier = f"{self.folder}/whole", f"{self.folder}/earlier"
        os.mkdir(whole)
        for part, name in names.items():
            with open(f"{self.folder}/{part}", "rb") as file:
                os.fsync(file.fileno())
            os.rename(file.name, f"{whole}/{name}")
        open(f"{whole}/{SUCCESS}", "xb").close()
        try:
            with suppress(FileNotFoundError):
                shutil.copymode(self.path, whole)
                os.rename(self.path, earlier)
            os.rename(whole, self.path)
        except BaseException:
            if os.path.exists(whole) and os.path.exists(earlier):
                os.rename(earlier, self.path)
            raise

    def _copy_in(self, names: dict[str, str]) -> None:
        (storage, output), (_, draft) = filesystem(self.path), filesystem(self.folder)
        marker, earlier = f"{output}/{SUCCESS}", [info.path for info in _listing(storage, output)]
        sources = [f"{draft}/{part}" for part in names]
        targets = [f"{output}/{name}" for name in names.values()]
        with ExitStack() as undo:
            if not earlier:
                undo.callback(_remove_if_empty, storage, output)
                _make_folder(storage, output)
            elif marker in earlier:
                undo.callback(_touch, storage, marker)
                storage.delete_file(marker)
            undo.callback(_delete_all, storage, targets)
            with ThreadPoolExecutor(_REMOTE_THREADS) as pool:
                list(pool.map(storage.move, sources, targets))
            undo.pop_all()
        _delete_all(storage, [path for path in earlier if path != marker])
        _touch(storage, marker)


@contextmanager
def draft_of(path: str) -> Iterator[Draft]:
    """A draft of the folder `path`, which is removed on exit with all that was not published."""
    path = os.path.realpath(absolute(path)) if is_local(path) else path.rstrip("/")
    draft = Draft(path, draft_beside(path))
    storage, folder = filesystem(draft.folder)
    try:
        with writing_to(path):
            _make_folder(storage, folder)
            _touch(storage, f"{folder}/{_OPEN}")
        yield draft
    finally:
        with suppress(OSError):
            storage.delete_file(f"{folder}/{_OPEN}")
        with suppress(OSError):
            storage.delete_dir(folder)


def _one_part(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    nbytes = 0
    for table in tables:
        yield table
        nbytes += nbytes_of(table)
        if nbytes >= PART_BYTES:
            return


def _make_folder(storage: fs.FileSystem, folder: str) -> None:
    if storage.type_name != "s3":
        storage.create_dir(folder)


def _remove_if_empty(storage: fs.FileSystem, folder: str) -> None:
    with suppress(OSError):
        if not _listing(storage, folder):
            storage.delete_dir(folder)


def _touch(storage: fs.FileSystem, path: str) -> None:
    storage.open_output_stream(path).close()


def _delete_all(storage: fs.FileSystem, paths: Sequence[str]) -> None:
    def delete(path: str) -> None:
        with suppress(FileNotFoundError):
            storage.delete_file(path)

    with ThreadPoolExecutor(_REMOTE_THREADS) as pool:
        list(pool.map(delete, paths))
