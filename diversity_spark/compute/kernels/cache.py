"""Compiled kernels on disk. A cache that cannot be used costs a compilation, never the run.

numba's own `cache=True` raises where no folder is writable, and misses changes to the kernels that
a kernel calls. Here the cache lives in the first writable folder, or nowhere, and its key covers
the versions and the source of everything that a kernel can inline, constants included.
"""

import functools
import hashlib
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
from typing import Any, cast

import numba
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from diversity_spark import __version__
from diversity_spark.common.metric_table import METRIC_CLASSES
from diversity_spark.compute.kernels.compiler import machine_code
from diversity_spark.compute.kernels.processors import (
    Processor,
    runnable_on,
    this_processor,
    upgrades,
)

# Kernels that were installed with the package. They are trusted as far as its source is.
SHIPPED = Path(__file__).with_name("compiled")

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
# No kernel inlines these, and what they do cannot change a result.
_NOT_IN_KEYS = {
    "diversity_spark",
    "diversity_spark.compute.kernels.dispatch",
    "diversity_spark.common.progress",
}
# Far more than any kernel takes, so a process that holds a lock for this long has been suspended.
_LONGEST_WAIT_SECONDS = 180


@dataclass(frozen=True)
class CacheEntry:
    """The code of one `function` for one `signature`, in a file of its own for each processor."""

    function: Callable[..., Any]
    signature: tuple[Any, ...]
    context: Any

    def load(self) -> Any:
        """numba's compile result, from the best code that this processor can run; or None."""
        # numba's own cache would also import its whole library here, which takes most of a second.
        rtsys.initialize(self.context)
        for processor in runnable_on(this_processor()):
            for folder in _readable_folders():
                with suppress(Exception):
                    packed = Path(folder, self._name(processor)).read_bytes()
                    # zlib's checksum keeps damaged machine code from being run.
                    stored = pickle.loads(zlib.decompress(packed))
                    return CompileResult._rebuild(self.context, *stored)
        return None

    def save(self, result: Any) -> None:
        if (folder := cache_folder()) and not result.library.has_dynamic_globals:
            with suppress(Exception):
                (name, form, (code, bitcode)), *rest = result._reduce()
                others = {each: machine_code(result, each) for each in upgrades(this_processor())}
                for processor, its in (others | {this_processor(): code}).items():
                    _write(
                        Path(folder, self._name(processor)), ((name, form, (its, bitcode)), *rest)
                    )

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Wait while another process compiles this entry. Where there are no locks, do not."""
        with ExitStack() as held:
            with suppress(OSError, ImportError):
                if folder := cache_folder():
                    held.enter_context(
                        _locked(Path(folder, f"{self._name(this_processor())}.lock"))
                    )
            yield

    def _name(self, processor: Processor) -> str:
        module = self.function.__module__
        versions = (__version__, numba.__version__, sys.implementation.cache_tag, *processor)
        key = (_source_stamp(module), module, str(self.signature), versions)
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        return f"{self.function.__name__}-{digest}.{processor.name}"


def _write(path: Path, stored: Any) -> None:
    staged = path.with_name(f"{uuid.uuid4().hex}.part")
    try:
        staged.write_bytes(zlib.compress(serialize.dumps(stored), 1))
        staged.replace(path)
    finally:
        staged.unlink(missing_ok=True)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system frees the lock if its holder dies."""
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
                # Closing would not do, if the process has forked meanwhile.
                fcntl.flock(file, fcntl.LOCK_UN)
                path.unlink()


def _named_folders() -> list[str]:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    parents = (os.environ.get("NUMBA_CACHE_DIR", ""), home)
    return [f"{parent}/diversity-spark" for parent in parents if os.path.isabs(parent)]


@functools.cache
def _readable_folders() -> list[str]:
    """The cache, the read-only folders that would have been preferred, and the shipped kernels."""
    named, own = _named_folders(), cache_folder()
    passed_over = named[: named.index(own)] if own in named else named
    return [*filter(None, [own]), *passed_over, str(SHIPPED)]


@functools.cache
def cache_folder() -> str | None:
    """The first writable folder for compiled kernels, if there is one."""
    for folder in _named_folders():
        if is_writable(folder):
            return folder
    with suppress(OSError, AttributeError):
        folder = f"{tempfile.gettempdir()}/diversity-spark-{os.getuid()}"
        if is_writable(folder):
            # The cache holds code, and anyone can write here: trust only a private folder of ours.
            stat = os.lstat(folder)
            if stat.st_uid == os.getuid() and not stat.st_mode & 0o077:
                return folder
    return None


def is_writable(folder: str, mode: int = 0o700) -> bool:
    try:
        os.makedirs(folder, mode=mode, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def _source_stamp(module_name: str) -> str:
    """A digest of a module, and of all that it imports from beside it or from this package."""
    seen: set[str] = set()
    waiting = [module_name]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += _digest_and_imports(name)[1]
    return "".join(_digest_and_imports(name)[0] for name in sorted(seen))


@functools.cache
def _digest_and_imports(module_name: str) -> tuple[str, list[str]]:
    """Imports are read from the source, since a constant does not say where it came from."""
    source = cast(Any, sys.modules[module_name].__loader__).get_source(module_name)
    imported = []
    for module, names in _IMPORT.findall(source):
        if module.partition(".")[0] in (module_name.partition(".")[0], "diversity_spark"):
            imported += [module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))]
    if module_name == "diversity_spark.compute.metrics":
        imported += [f"{module_name}.{module}" for module, _ in METRIC_CLASSES.values()]
    known = [name for name in imported if name in sys.modules and name not in _NOT_IN_KEYS]
    return hashlib.sha256(source.encode()).hexdigest(), known
