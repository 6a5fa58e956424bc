"""The cache of compiled kernels on disk. A fault in it costs a compilation, never the run.

numba's own `cache=True` raises where no folder is writable, and misses changes to the kernels that
a kernel calls. This cache lives in the first writable folder, or nowhere. Its key covers the
versions, the processor, and the source of everything that a kernel can inline, constants included.
It stores numba's private compile results, and is skipped if they have changed (see `patching`).
"""

import functools
import hashlib
import inspect
import logging
import os
import pickle
import re
import sys
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numba
from llvmlite import binding

from diversity_spark import __version__
from diversity_spark.common.metric_table import METRIC_CLASSES
from diversity_spark.compute.kernels.patching import (
    MISMATCHES,
    expect,
    expect_attributes,
    expect_parameters,
    optional_patch,
)
from diversity_spark.compute.kernels.processors import (
    Processor,
    numba_target,
    runnable_on,
    this_processor,
    upgrades,
)

log = logging.getLogger(__name__)

# Kernels that were installed with the package. They are trusted as far as its source is.
SHIPPED = Path(__file__).with_name("compiled")

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
# Modules that are left out of the keys. No kernel inlines them, and they cannot change a result.
_NOT_IN_KEYS = {
    "diversity_spark",
    "diversity_spark.compute.kernels.dispatch",
    "diversity_spark.compute.kernels.patching",
    "diversity_spark.common.progress",
}
# Far more than any kernel takes, so a process that holds a lock for this long has been suspended.
_LONGEST_WAIT_SECONDS = 180
# Reading or writing an entry fails if the disk does, if the file is damaged, or if numba differs.
_ENTRY_ERRORS = (OSError, zlib.error, EOFError, pickle.PickleError, *MISMATCHES)


class _NumbaStorage(NamedTuple):
    """numba's private functions for storing compiled code, and for making it runnable again."""

    dumps: Callable[[object], bytes]
    rebuild: Callable[..., Any]
    start_runtime: Callable[[object], None]


@optional_patch("the kernel cache")
def _numba_storage() -> _NumbaStorage:
    from numba.core.compiler import CompileResult
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys
    from numba.core.serialize import dumps

    expect(numba_target() is not None, "the target processor is known")
    expect_parameters(dumps, "obj")
    expect_parameters(rtsys.initialize, "ctx")
    expect_parameters(CompileResult._reduce)
    # The other parameters take the rest of what `_reduce` returned, whatever that is.
    first_two = list(inspect.signature(CompileResult._rebuild).parameters)[:2]
    expect(first_two == ["target_context", "libdata"], "_rebuild takes a context and a library")
    expect_parameters(cpu_target.target_context.insert_user_function, "func", "fndesc", "libs")
    expect_attributes(CompileResult, "entry_point", "fndesc", "library")
    return _NumbaStorage(dumps, CompileResult._rebuild, rtsys.initialize)


def fits_numba() -> bool:
    """Whether the installed numba stores compiled code in the way that this cache expects."""
    return _numba_storage() is not None


@dataclass(frozen=True)
class CacheEntry:
    """The code of one kernel for one signature, in a file of its own for each processor.

    `key` has all that the code depends on but the processor. `context` is numba's target context.
    """

    kernel_name: str
    key: tuple[object, ...]
    context: Any
    storage: _NumbaStorage

    def load(self) -> Any:
        """numba's compile result for the best stored code that this processor can run, or None."""
        for processor in runnable_on(this_processor()):
            for folder in _readable_folders():
                path = Path(folder, self._file_name(processor))
                try:
                    return self._read(path)
                except (FileNotFoundError, NotADirectoryError):
                    continue
                except _ENTRY_ERRORS as error:
                    log.debug("Cannot load the kernel in %s: %r", path, error)
        return None

    def save(self, result: Any) -> None:
        """Store numba's compile `result` for this processor, and for its upgrades."""
        if not (folder := cache_folder()):
            return
        try:
            if result.library.has_dynamic_globals:
                # The code holds addresses that are valid only in this process.
                return
            (name, form, (code, bitcode)), *rest = result._reduce()
            expect(form == "object" and isinstance(code, bytes), "a library is stored as an object")

            def write(processor: Processor, machine_code: bytes) -> None:
                stored = self.storage.dumps(((name, form, (machine_code, bitcode)), *rest))
                _write_atomically(Path(folder, self._file_name(processor)), stored)

            write(this_processor(), code)
            for processor in upgrades(this_processor()):
                write(processor, _upgraded_code(result, processor))
        except _ENTRY_ERRORS as error:
            log.debug("Cannot keep the kernel %s in %s: %r", self.kernel_name, folder, error)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Hold the entry's lock, after waiting for any process that is compiling the same entry.

        Where the system has no file locks, the block runs without one.
        """
        with ExitStack() as held:
            if folder := cache_folder():
                path = Path(folder, f"{self._file_name(this_processor())}.lock")
                try:
                    held.enter_context(_locked(path))
                except (OSError, ImportError) as error:
                    log.debug("Cannot lock %s: %r", path, error)
            yield

    def _read(self, path: Path) -> Any:
        # zlib's checksum keeps damaged machine code from being run.
        stored = pickle.loads(zlib.decompress(path.read_bytes()))
        # numba's own cache would also import its whole library here, which takes most of a second.
        self.storage.start_runtime(self.context)
        result = self.storage.rebuild(self.context, *stored)
        # This lets other kernels call the loaded one.
        self.context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result

    def _file_name(self, processor: Processor) -> str:
        digest = hashlib.sha256(repr((*self.key, *processor)).encode()).hexdigest()[:24]
        return f"{self.kernel_name}-{digest}.{processor.name}"


def entry_for(
    function: Callable[..., object], signature: tuple[object, ...], context: object
) -> CacheEntry | None:
    """The entry of a kernel for the argument types in `signature`; None if it cannot be cached."""
    if (storage := _numba_storage()) is None:
        return None
    module = function.__module__
    try:
        stamp = _source_stamp(module)
    except (ImportError, OSError) as error:
        log.debug("Cannot cache the kernel %s: %r", function.__name__, error)
        return None
    versions = (__version__, numba.__version__, sys.implementation.cache_tag)
    # NUMBA_BOUNDSCHECK and NUMBA_OPT change the code of every kernel.
    settings = [int(getattr(numba.config, name, None) or 0) for name in ("BOUNDSCHECK", "OPT")]
    key = (stamp, module, str(signature), *versions, *settings)
    return CacheEntry(function.__name__, key, context, storage)


def _upgraded_code(result: Any, processor: Processor) -> bytes:
    """A compiled kernel's machine code for an x86-64 `processor` that has more features."""
    # The settings of numba's own target machine.
    machine = binding.Target.from_triple(processor.triple).create_target_machine(
        cpu=processor.name, opt=3, reloc="static", codemodel="jitdefault", jit=True
    )
    return bytes(machine.emit_object(result.library._final_module.clone()))


def _write_atomically(path: Path, data: bytes) -> None:
    """Write `data`, compressed, so that no other process can see a part of the file."""
    staged = path.with_name(f"{uuid.uuid4().hex}.part")
    try:
        staged.write_bytes(zlib.compress(data, 1))
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock on the file `path`, or go on without it after `_LONGEST_WAIT_SECONDS`.

    The system frees the lock if its holder dies.
    """
    import fcntl

    with path.open("w") as file:
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.05)
        try:
            yield
        finally:
            with suppress(OSError):
                # Closing the file would not free the lock, if the process has forked meanwhile.
                fcntl.flock(file, fcntl.LOCK_UN)
                path.unlink()


def _named_folders() -> list[str]:
    """The cache folders that the environment names, in order of preference."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    parents = (os.environ.get("NUMBA_CACHE_DIR", ""), home)
    return [f"{parent}/diversity-spark" for parent in parents if os.path.isabs(parent)]


@functools.cache
def _readable_folders() -> list[str]:
    """The folders to load from: the cache, preferred ones that are read-only, and `SHIPPED`."""
    named, own = _named_folders(), cache_folder()
    if own is None:
        return [*named, str(SHIPPED)]
    read_only = named[: named.index(own)] if own in named else named
    return [own, *read_only, str(SHIPPED)]


@functools.cache
def cache_folder() -> str | None:
    """The first writable folder for compiled kernels, if there is one."""
    for folder in _named_folders():
        if is_writable(folder):
            return folder
    # There may be no temporary folder, and Windows has no `getuid`.
    with suppress(OSError, AttributeError):
        folder = f"{tempfile.gettempdir()}/diversity-spark-{os.getuid()}"
        if is_writable(folder):
            # The cache holds code, and anyone can write here: trust only a private folder of ours.
            stat = os.lstat(folder)
            if stat.st_uid == os.getuid() and not stat.st_mode & 0o077:
                return folder
    return None


def is_writable(folder: str, mode: int = 0o700) -> bool:
    """Whether a file can be made in `folder`, which is created with `mode` if it is missing."""
    try:
        os.makedirs(folder, mode=mode, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def _source_stamp(module_name: str) -> str:
    """A digest of a module and of all it imports, at any depth, from its own package or ours."""
    seen: set[str] = set()
    waiting = [module_name]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += _digest_and_imports(name)[1]
    return "".join(_digest_and_imports(name)[0] for name in sorted(seen))


@functools.cache
def _digest_and_imports(module_name: str) -> tuple[str, list[str]]:
    """A digest of a module's source, and the modules of its own package or ours that it imports.

    Imports are read from the source, since a constant does not say where it came from.
    """
    loader = getattr(sys.modules.get(module_name), "__loader__", None)
    get_source = getattr(loader, "get_source", None)
    if get_source is None or (source := get_source(module_name)) is None:
        raise ImportError(f"{module_name} has no source")
    imported = []
    for module, names in _IMPORT.findall(source):
        if module.partition(".")[0] in (module_name.partition(".")[0], "diversity_spark"):
            imported += [module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))]
    if module_name == "diversity_spark.compute.metrics":
        # That package imports the metrics by name, from a table.
        imported += [f"{module_name}.{module}" for module, _ in METRIC_CLASSES.values()]
    known = [name for name in imported if name in sys.modules and name not in _NOT_IN_KEYS]
    return hashlib.sha256(source.encode()).hexdigest(), known
