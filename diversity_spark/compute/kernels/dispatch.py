"""What a call to a kernel does when it meets new types: load its code, or else compile it."""

import functools
import logging
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from diversity_spark.common.progress import interlude
from diversity_spark.compute.kernels import cache
from diversity_spark.compute.kernels.compiler import compiling_quickly

log = logging.getLogger(__name__)

_probing = threading.local()


class _NotCompiled(Exception):
    pass


def needs_compiling(call: Callable[[], object]) -> bool:
    """Whether `call` meets a kernel that is not in the cache. It is stopped there."""
    _probing.is_on = True
    try:
        call()
    except _NotCompiled:
        return True
    finally:
        _probing.is_on = False
    return False


def dispatcher(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    """As `numba.jit(**settings)(function)`."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    kind = _InlineKernel if settings.get("no_cpython_wrapper") else _Kernel
    return kind(function, {}, settings)


class _InlineKernel(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile again for each constant argument; LLVM folds those as it inlines."""
        try:
            return super().get_call_template(tuple(map(types.unliteral, args)), kws)
        except (numba.TypingError, AttributeError):
            # It needs the constant, as a count of lanes or an index into a mixed tuple.
            return super().get_call_template(args, kws)


class _Kernel(_InlineKernel):
    def compile(self, sig: Any) -> Any:
        # numba's lock always comes before an entry's, so that threads cannot deadlock.
        with global_compiler_lock:
            if known := self.overloads.get(tuple(sig)):
                return known.entry_point
            entry = cache.CacheEntry(self.py_func, tuple(sig), self.targetctx)
            if code := self._load(entry):
                return code
            if getattr(_probing, "is_on", False):
                raise _NotCompiled
            _announce_compiling()
            with interlude("Compiling kernels"), entry.lock():
                return self._load(entry) or self._build(entry)

    def _load(self, entry: cache.CacheEntry) -> Any:
        if (result := entry.load()) is None:
            return None
        self.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        self.add_overload(result)
        return result.entry_point

    def _build(self, entry: cache.CacheEntry) -> Any:
        log.debug("Compiling %s.%s", self.py_func.__module__, self.py_func.__name__)
        with compiling_quickly(self.targetctx):
            code = super().compile(entry.signature)
        entry.save(self.overloads[entry.signature])
        return code


@functools.cache
def _announce_compiling() -> None:
    kept = "later runs reuse them"
    if not cache.cache_folder():
        kept = "no folder is writable to keep them in"
    log.info("Compiling kernels for this kind of data; %s.", kept)
