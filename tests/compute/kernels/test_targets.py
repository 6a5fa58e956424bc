"""The code that kernels get under this run's settings. `make test-kernels` varies the settings."""

import os

import numba
import numpy as np
import pytest

from diversity_spark.compute.geometry.screens import dense
from diversity_spark.compute.kernels import cache
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.kernels.processors import has_avx512, this_processor
from diversity_spark.compute.kernels.simd import load, load_first, splat, store, total

TARGET = os.environ.get("NUMBA_CPU_NAME")


@pytest.fixture(scope="module")
def fold():
    """The dense screen's inner loop, inside a function that is compiled here and now."""
    compiled = numba.njit(lambda *arguments: dense.fold_products(*arguments))
    stage, table = np.ones((6, 5), np.float32), np.ones((1, 5, dense.TILE), np.float32)
    out = np.zeros(6 * dense.TILE, np.float32)
    compiled(stage, np.arange(6), 0, table, 0, out)
    assert (out == 5).all()
    return compiled


def test_the_dense_screen_has_the_lanes_of_the_target(fold):
    (code,) = fold.inspect_llvm().values()
    lanes = {count for count in (16, 32) if f"llvm.fmuladd.v{count}f32" in code}
    if TARGET == "x86-64-v3":
        # The cache makes both AVX2 and AVX-512 machine code from this.
        assert lanes == {16, 32}
    else:
        assert lanes == ({32} if has_avx512(this_processor()) else {16})


@pytest.mark.skipif(not TARGET, reason="the target is this machine's own processor")
def test_a_named_target_gets_its_own_instructions(fold):
    (code,) = fold.inspect_asm().values()
    assert this_processor()[1:] == (TARGET, "")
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
