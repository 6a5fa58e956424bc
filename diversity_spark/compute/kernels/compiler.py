"""numba's compiler, without the work that kernels have no use for.

numba optimises every inner function three times and makes machine code of it, although only its
caller's copy ever runs; and it resolves the same call's types again and again.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from llvmlite.binding import Linkage, Target
from numba.core.codegen import JITCodeLibrary

from diversity_spark.compute.kernels.processors import Processor


@contextmanager
def compiling_quickly(context: Any) -> Iterator[None]:
    """Change the target `context` inside the block.

    The caller holds numba's compiler lock, so the user's own numba functions never meet the change.
    """
    codegen, typing = context.codegen(), context.typing_context
    if "_library_class" in vars(codegen):
        yield
        return
    context.refresh()
    with ExitStack() as undo:

        def override(owner: Any, name: str, value: Any) -> None:
            setattr(owner, name, value)
            undo.callback(delattr, owner, name)

        override(codegen, "_library_class", _Library)
        override(codegen, "set_env", _if_defined(codegen, codegen.set_env))
        override(typing, "resolve_function_type", _remembering(typing.resolve_function_type))
        if gc.isenabled():
            # The compiler makes millions of objects, and frees few before it ends.
            gc.disable()
            undo.callback(gc.enable)
        yield


def machine_code(result: Any, processor: Processor) -> bytes:
    """A compiled kernel's code for an x86-64 `processor` that has more features than its own."""
    # The settings of numba's own target machine.
    machine = Target.from_triple(processor.triple).create_target_machine(
        cpu=processor.name, opt=3, reloc="static", codemodel="jitdefault", jit=True
    )
    return bytes(machine.emit_object(result.library._final_module.clone()))


class _Library(JITCodeLibrary):
    """One function's LLVM code. Only if Python calls it is it optimised and made machine code."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self._is_called_from_python():
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        if self._is_called_from_python():
            super()._finalize_final_module()
        else:
            self._finalize_dynamic_globals()
            self._finalized = True

    def _is_called_from_python(self) -> bool:
        """Whether it has a wrapper of its own. Those of the kernels that it calls are weak."""
        return any(
            function.name.startswith("_ZN7cpython") and function.linkage == Linkage.external
            for function in self._final_module.functions
        )


def _if_defined(codegen: Any, set_env: Callable[[str, Any], None]) -> Callable[[str, Any], None]:
    """A function that has no machine code has no place for its environment either."""

    def guarded(name: str, environment: Any) -> None:
        if codegen._engine.is_symbol_defined(name):
            set_env(name, environment)

    return guarded


def _remembering(resolve: Callable[..., Any]) -> Callable[..., Any]:
    signatures: dict[Any, Any] = {}

    def remembered(function: Any, args: Any, keywords: Any) -> Any:
        if keywords:
            return resolve(function, args, keywords)
        key = (function, tuple(args))
        if (signature := signatures.get(key)) is None:
            signature = signatures[key] = resolve(function, args, keywords)
        return signature

    return remembered
