"""Patches that make numba's compiler quicker while it builds one of our kernels.

numba optimises every inner function three times and makes machine code of it, although only the
copy that is inlined in its caller ever runs. It also resolves the types of the same call again and
again. One patch removes each of these costs, and is skipped if it does not fit (see `patching`).
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any, TypeVar

from diversity_spark.compute.kernels.patching import (
    expect,
    expect_attributes,
    expect_parameters,
    log_skipped,
    optional_patch,
)

T = TypeVar("T")
# An object of numba's, the name of one of its class's attributes, and the value that hides it.
_Override = tuple[object, str, object]

# How the name of a wrapper starts, the function through which Python calls compiled code.
_WRAPPER_PREFIX = "_ZN7cpython"

# Whether `compile_quickly` is running. numba's compiler lock guards it.
_is_compiling = False


def compile_quickly(context: Any, compile_kernel: Callable[[], T]) -> T:
    """Call `compile_kernel` with numba's target `context` patched; if that fails, call it without.

    The caller must hold numba's compiler lock, so that no other thread compiles with the patches.
    A nested call, for a kernel that another kernel calls, leaves the patches as they are. numba
    remembers a typing error, so the second attempt can mend only the failures that come later.
    """
    global _is_compiling
    if _is_compiling:
        return compile_kernel()
    _is_compiling = True
    try:
        try:
            with _patched(context):
                return compile_kernel()
        except Exception as error:
            # If the fault is the kernel's own, the second attempt raises it again.
            failure = error
        result = compile_kernel()
        log_skipped("the compiler's patches for this kernel", failure)
        return result
    finally:
        _is_compiling = False


@contextmanager
def _patched(context: Any) -> Iterator[None]:
    """Apply the patches that fit, and pause the garbage collector, until the block ends."""
    overrides = [*(_library_patch(context) or []), *_typing_patch(context)]
    # numba loads its own libraries on first use, and they need their machine code.
    context.refresh()
    with ExitStack() as undo:
        for owner, name, value in overrides:
            setattr(owner, name, value)
            undo.callback(delattr, owner, name)
        if gc.isenabled():
            # The compiler makes millions of objects, and frees few before it ends.
            gc.disable()
            undo.callback(gc.enable)
        yield


def _expect_inherited(owner: object, name: str) -> None:
    """An override is undone by deleting it, so the original must be an attribute of the class."""
    expect(hasattr(type(owner), name) and name not in vars(owner), f"{name} belongs to the class")


@optional_patch("the library patch")
def _library_patch(context: Any) -> list[_Override]:
    """Overrides under which only a function that Python calls is optimised and made machine code.

    A "library" is numba's name for the LLVM code of one function.
    """
    from llvmlite.binding import Linkage
    from numba.core.codegen import JITCodeLibrary
    from numba.core.funcdesc import FunctionDescriptor
    from numba.core.runtime import rtsys

    codegen = context.codegen()
    _expect_inherited(codegen, "_library_class")
    _expect_inherited(codegen, "set_env")
    expect(codegen._library_class is JITCodeLibrary, "libraries are of the class JITCodeLibrary")
    expect_parameters(JITCodeLibrary._optimize_functions, "ll_module")
    expect_parameters(JITCodeLibrary._optimize_final_module)
    expect_parameters(JITCodeLibrary._finalize_final_module)
    expect_parameters(JITCodeLibrary._finalize_dynamic_globals)
    expect_attributes(codegen.create_library("probe"), "_final_module", "_finalized")
    expect_attributes(codegen, "_data_layout")
    passes, _ = codegen._module_pass_manager()
    expect_attributes(passes, "run")
    expect_parameters(codegen.set_env, "env_name", "env")
    expect_parameters(codegen._engine.is_symbol_defined, "name")
    # A wrapper that went unrecognised would get no machine code, and a call to it would crash.
    name_wrapper: Any = FunctionDescriptor.llvm_cpython_wrapper_name
    wrapper = name_wrapper.fget(SimpleNamespace(mangled_name="_ZN1m1fE"))
    expect(wrapper.startswith(_WRAPPER_PREFIX), f"wrappers' names start with {_WRAPPER_PREFIX}")
    # numba's runtime has no wrapper either, so it must be compiled before the patch is applied.
    rtsys.initialize(context)
    external, set_env = Linkage.external, codegen.set_env

    class KernelLibrary(JITCodeLibrary):
        # It stays False for a library that is loaded from the cache, which is not optimised again.
        _is_inner = False

        def _optimize_functions(self, ll_module: Any) -> None:
            ll_module.data_layout = codegen._data_layout

        def _optimize_final_module(self) -> None:
            # Only its own wrapper is external. Those of the kernels that it calls are weak.
            self._is_inner = not any(
                function.name.startswith(_WRAPPER_PREFIX) and function.linkage == external
                for function in self._final_module.functions
            )
            if not self._is_inner:
                passes, builder = codegen._module_pass_manager()
                passes.run(self._final_module, builder)

        def _finalize_final_module(self) -> None:
            if self._is_inner:
                self._finalize_dynamic_globals()
                self._finalized = True
            else:
                super()._finalize_final_module()

    def set_env_if_defined(env_name: str, env: object) -> None:
        # A function without machine code has no variable to hold its environment.
        if codegen._engine.is_symbol_defined(env_name):
            set_env(env_name, env)

    return [(codegen, "_library_class", KernelLibrary), (codegen, "set_env", set_env_if_defined)]


def _typing_patch(context: Any) -> list[_Override]:
    """An override that remembers the signature of each call, while one kernel is compiled."""
    if (resolve := _type_resolver(context)) is None:
        return []
    signatures: dict[object, object] = {}

    def resolve_once(func: object, args: tuple[object, ...], kws: object) -> object:
        key = (func, tuple(args))
        if kws or not _is_hashable(key):
            return resolve(func, args, kws)
        if (signature := signatures.get(key)) is None:
            signature = signatures[key] = resolve(func, args, kws)
        return signature

    return [(context.typing_context, "resolve_function_type", resolve_once)]


@optional_patch("the typing patch")
def _type_resolver(context: Any) -> Callable[..., object]:
    """numba's method that finds the signature of a call from the types of its arguments."""
    typing = context.typing_context
    expect_parameters(typing.resolve_function_type, "func", "args", "kws")
    _expect_inherited(typing, "resolve_function_type")
    resolve: Callable[..., object] = typing.resolve_function_type
    return resolve


def _is_hashable(value: object) -> bool:
    """Whether `value` can be a key. numba passes constant slices, which Python 3.11 cannot hash."""
    try:
        hash(value)
    except TypeError:
        return False
    return True
