"""Our patches to numba: all are in use on the pinned version, and a run can do without any."""

import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.registry import cpu_target

import diversity_spark
from diversity_spark.compute.kernels import cache, compiler, dispatch, processors
from diversity_spark.compute.kernels.jit import inline_kernel, kernel

# For each patch, a change that a later numba might make. numba itself still works after each.
CHANGES = {
    "the dispatcher patch": "change(registry.CPUDispatcher, 'add_overload')",
    "the kernel cache": "change(compiler.CompileResult, '_reduce')",
    "the library patch": "change(codegen.JITCodeLibrary, '_optimize_final_module')",
    "the typing patch": "change(typing.Context, 'resolve_function_type')",
    "the look-up of the target processor": "codegen.JITCPUCodegen.magic_tuple = lambda _: ()",
}
PROGRAM = """
import json, logging
import numpy as np
from numba.core import codegen, compiler, registry, typing

def change(owner, name):
    original = getattr(owner, name)
    setattr(owner, name, lambda self, *args, **keywords: original(self, *args, **keywords))

{changes}
logging.basicConfig()
logging.getLogger("diversity_spark").setLevel("DEBUG")
import diversity_spark

rows = np.random.default_rng(0).random((200, 20))
found = diversity_spark.select(rows, 5, effort="fast", engine="local")
print(json.dumps([found.indices.tolist(), found.value]))
"""


@pytest.fixture
def uncached(monkeypatch):
    """Compile the test's kernels every time, and keep them nowhere."""
    monkeypatch.setattr(cache, "entry_for", lambda *_: None)


def test_every_patch_fits_the_pinned_numba():
    context = cpu_target.target_context
    assert dispatch._numba_parts()
    assert cache.fits_numba()
    assert processors.numba_target()
    assert compiler._library_patch(context)
    assert compiler._typing_patch(context)


def test_the_patches_apply_to_our_kernels_and_to_nothing_else(uncached, caplog):
    caplog.set_level("DEBUG", "diversity_spark")
    inner = inline_kernel(lambda x: x + 1)
    outer, foreign = kernel(lambda x: inner(x) * 2), numba.njit(lambda x: x)
    assert (outer(1), foreign(1)) == (4, 1)

    def library(function):
        (result,) = function.overloads.values()
        return result.library

    assert library(inner)._is_inner
    assert not library(outer)._is_inner
    assert not hasattr(library(foreign), "_is_inner")
    assert "resolve_function_type" not in vars(cpu_target.typing_context)
    assert "Skipping" not in caplog.text


# Without the dispatcher patch the others are never tried, so that one has a run of its own.
@pytest.mark.parametrize(
    "patches",
    [["the dispatcher patch"], list(CHANGES)[1:4], ["the look-up of the target processor"]],
    ids=["dispatcher", "cache and compiler", "target"],
)
def test_a_job_gives_the_same_result_where_numba_is_not_as_expected(tmp_path, patches):
    program = PROGRAM.format(changes="\n".join(CHANGES[name] for name in patches))
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", program], env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert all(done.stderr.count(f"Skipping {name},") == 1 for name in patches)
    assert not list(tmp_path.glob("*/*"))
    rows = np.random.default_rng(0).random((200, 20))
    expected = diversity_spark.select(rows, 5, effort="fast", engine="local")
    assert json.loads(done.stdout) == [expected.indices.tolist(), expected.value]


def test_a_kernel_is_compiled_again_if_a_patch_fails_in_use(uncached, monkeypatch, caplog):
    def broken(*_):
        raise AttributeError("gone")

    caplog.set_level("DEBUG", "diversity_spark")
    codegen = cpu_target.target_context.codegen()
    monkeypatch.setattr(compiler, "_library_patch", lambda _: [(codegen, "set_env", broken)])
    assert kernel(lambda x: x + 1)(1) == 2
    assert "Skipping the compiler's patches" in caplog.text
    assert "set_env" not in vars(codegen)


def test_a_fault_in_a_kernel_is_still_raised(uncached):
    with pytest.raises(numba.TypingError, match="no_such_field"):
        kernel(lambda x: x.no_such_field)(1)


def test_the_typing_patch_takes_a_constant_slice(uncached, caplog):
    """numba passes the slice itself as a type, and Python 3.11 cannot hash one."""
    caplog.set_level("DEBUG", "diversity_spark")
    assert kernel(lambda values: values[1:3])((1, 2.0, 3, 4)) == (2.0, 3)
    assert kernel(lambda values: values[1:3])(np.arange(4)).tolist() == [1, 2]
    assert "Skipping" not in caplog.text
