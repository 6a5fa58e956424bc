"""The code that kernels get under this run's settings. `make test-kernels` varies the settings."""

import os

import numba
import numpy as np
import pytest

from diversity_spark.compute.kernels import cache, microkernel
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.processors import this_processor
from diversity_spark.compute.kernels.simd import load, load_first, splat, store, total

TARGET = os.environ.get("NUMBA_CPU_NAME")


@pytest.mark.skipif(not TARGET, reason="the target is this machine's own processor")
def test_a_named_target_gets_its_own_instructions():
    compiled = numba.njit(lambda values: store(values, 0, load(values, 0, 32) * 2.0))
    compiled(np.ones(32, np.float32))
    path = microkernel.runnable(microkernel.CODE_PATHS)[0]
    multiply = microkernel.machine_for(this_processor()).emit_assembly(
        microkernel.llvm_module(path)
    )
    assert this_processor()[1:] == (TARGET, "")
    for code in (*compiled.inspect_asm().values(), multiply):
        assert ("%ymm" in code) == (TARGET == "x86-64-v3")
        assert "%zmm" not in code


@pytest.mark.skipif(not TARGET, reason="the target is this machine's own processor")
def test_the_cache_of_a_named_target_has_no_other_code():
    """A processor also loads the code of lower levels, which would then be tested instead."""
    allowed = {TARGET, "x86-64-v4", "lock", "part"}
    assert {name.rpartition(".")[2] for name in os.listdir(cache.cache_folder())} <= allowed


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="bounds are not checked")
@pytest.mark.parametrize(
    ("access", "last"),
    [
        (lambda values, i: values[i], 7),
        (lambda values, i: total(load(values, i, 4)), 4),
        (lambda values, i: total(load_first(values, i, 4, 2)), 6),
        (lambda values, i: store(values, i, splat(0.0, 4)), 4),
    ],
    ids=["index", "load", "load_first", "store"],
)
def test_bounds_are_checked(monkeypatch, access, last):
    monkeypatch.setattr(cache, "entry_for", lambda *_: None)
    checked, values = noalloc_kernel(access), np.zeros(9)[:8]
    checked(values, last)
    with pytest.raises(IndexError):
        checked(values, last + 1)
