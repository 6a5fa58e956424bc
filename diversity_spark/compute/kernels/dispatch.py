"""The dispatcher of a kernel: on a call with new types, it loads cached code or else compiles.

Our dispatchers are subclasses of numba's. If numba's class is not as they expect (see `patching`),
a kernel is an ordinary `numba.jit` function, without our cache or our patches to the compiler.
"""

import functools
import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn

import numba
from numba import types

from diversity_spark.common.errors import InputError
from diversity_spark.common.progress import interlude
from diversity_spark.compute.kernels import cache
from diversity_spark.compute.kernels.compiler import compile_quickly
from diversity_spark.compute.kernels.patching import (
    expect,
    expect_attributes,
    expect_parameters,
    optional_patch,
)

log = logging.getLogger(__name__)

# `is_on` is true on a thread that is inside `needs_compiling`.
_probing = threading.local()


class _NotCompiled(Exception):
    """Stops the call in `needs_compiling` at the first kernel that is not in the cache."""


def needs_compiling(call: Callable[[], object]) -> bool:
    """Whether `call` reaches a kernel that is not in the cache. The call is stopped there."""
    _probing.is_on = True
    try:
        call()
    except _NotCompiled:
        return True
    finally:
        _probing.is_on = False
    return False


def can_cache() -> bool:
    """Whether our cache works with the installed numba."""
    return _numba_parts() is not None and cache.fits_numba()


def check_jit_is_enabled() -> None:
    """Refuse NUMBA_DISABLE_JIT. Kernels use SIMD operations that exist only as compiled code."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        _refuse_without_jit()


def _refuse_without_jit(*_: object) -> NoReturn:
    raise InputError("NUMBA_DISABLE_JIT is set, but our kernels run only when compiled. Unset it.")


def dispatcher(function: Callable[..., object], settings: Mapping[str, Any]) -> Callable[..., Any]:
    """Make `function` a kernel, as `numba.jit(**settings)(function)` does."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        # The refusal waits for a call, so that the package can still be imported.
        return _refuse_without_jit
    if _numba_parts() is None:
        return numba.jit(**settings)(function)
    kind = _InlineKernel if settings.get("no_cpython_wrapper") else _Kernel
    return kind(py_func=function, locals={}, targetoptions=dict(settings))


@optional_patch("the dispatcher patch")
def _numba_parts() -> tuple[type, AbstractContextManager[object]]:
    """numba's dispatcher class, and the lock that it holds while it compiles."""
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import CPUDispatcher

    expect_parameters(CPUDispatcher.compile, "sig")
    expect_parameters(CPUDispatcher.add_overload, "cres")
    expect_parameters(CPUDispatcher.get_call_template, "args", "kws")
    expect_attributes(types, "unliteral")
    expect_attributes(global_compiler_lock, "__enter__", "__exit__")
    probe = CPUDispatcher(py_func=lambda: None, locals={}, targetoptions={"nopython": True})
    expect_attributes(probe, "py_func", "targetctx")
    expect(isinstance(probe.overloads, Mapping), "a dispatcher's overloads are a mapping")
    return CPUDispatcher, global_compiler_lock


# The classes below must be at module level to be pickled. With the stand-ins they are never used.
_NumbaDispatcher: Any
_NumbaDispatcher, _compiler_lock = _numba_parts() or (object, nullcontext())


class _InlineKernel(_NumbaDispatcher):
    """The dispatcher of a kernel that only kernels call. Its code is cached inside its callers."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Type a call as if its constant arguments were variables.

        numba would compile the kernel again for each constant; LLVM folds constants as it inlines.
        """
        try:
            return super().get_call_template(tuple(map(types.unliteral, args)), kws)
        except (numba.TypingError, AttributeError):
            # The kernel needs the constant, as a count of lanes or an index into a mixed tuple.
            return super().get_call_template(args, kws)


class _Kernel(_InlineKernel):
    """The dispatcher of a kernel that Python calls. It has a cache entry for each signature."""

    def compile(self, sig: Any) -> Any:
        # numba's lock always comes before an entry's, so that threads cannot deadlock.
        with _compiler_lock:
            if isinstance(sig, tuple) and sig not in self.overloads:
                self._load_or_build(sig)
            # numba finds the code among the overloads, and returns it.
            return super().compile(sig)

    def _load_or_build(self, signature: tuple[object, ...]) -> None:
        entry = cache.entry_for(self.py_func, signature, self.targetctx)
        if entry and self._load(entry):
            return
        if getattr(_probing, "is_on", False):
            raise _NotCompiled
        _announce_compiling()
        with interlude("Compiling kernels"), entry.lock() if entry else nullcontext():
            # Another process may have compiled the kernel while this one waited for the lock.
            if entry and self._load(entry):
                return
            log.debug("Compiling %s.%s", self.py_func.__module__, self.py_func.__name__)
            compile_quickly(self.targetctx, functools.partial(super().compile, signature))
            if entry and (result := self.overloads.get(signature)):
                entry.save(result)

    def _load(self, entry: cache.CacheEntry) -> bool:
        """Add the entry's code to the overloads. Returns whether the cache had any."""
        if (result := entry.load()) is None:
            return False
        self.add_overload(result)
        return True


@functools.cache
def _announce_compiling() -> None:
    """Tell the user, once a process, why the run is slow to start."""
    kept = "later runs reuse them"
    if not can_cache():
        kept = "they cannot be kept with this version of numba"
    elif not cache.cache_folder():
        kept = "no folder is writable to keep them in"
    log.info("Compiling kernels for this kind of data; %s.", kept)
