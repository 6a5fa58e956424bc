"""The kernel cache, in real processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from diversity_spark.common import progress
from diversity_spark.compute.kernels.processors import Processor, runnable_on, this_processor

KERNELS = """
from diversity_spark.compute.kernels.jit import kernel
from toy.helpers import step

@kernel
def twice(x):
    return step(step(x))
"""
HELPERS = """
from diversity_spark.compute.kernels.jit import inline_kernel
from toy.constants import ADDED

@inline_kernel
def step(x):
    return x + ADDED
"""
PROGRAM = (
    "import logging; logging.basicConfig(level='INFO'); "
    "from toy.kernels import twice; print(twice(1))"
)


def run(folder, added, cache, prelude="", **variables):
    """Only a constant changes, two imports away from the kernel."""
    (package := folder / "toy").mkdir(exist_ok=True)
    if added is not None:
        (package / "kernels.py").write_text(KERNELS)
        (package / "helpers.py").write_text(HELPERS)
        (package / "constants.py").write_text(f"ADDED = {added}")
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(cache))
    command = [sys.executable, "-B", "-c", prelude + PROGRAM]
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | places | variables,
        capture_output=True,
        text=True,
        check=True,
    )
    return int(done.stdout), done.stderr


def test_an_entry_is_reused_until_it_is_stale_or_damaged(tmp_path):
    cache = tmp_path / "cache"
    value, told = run(tmp_path, 1, cache)
    assert value == 3
    assert "Compiling" in told
    assert run(tmp_path, 1, cache) == (3, "")
    assert run(tmp_path, 10, cache) == (21, told)
    for entry in cache.glob("*/*"):
        entry.write_bytes(entry.read_bytes()[:20])
    assert run(tmp_path, 10, cache) == (21, told)


def test_kernels_work_where_nothing_can_be_written(tmp_path):
    (blocked := tmp_path / "a file").touch()
    value, told = run(
        tmp_path, 1, blocked, f"import tempfile; tempfile.tempdir = {str(blocked)!r}; "
    )
    assert value == 3
    assert "no folder is writable" in told


def test_processes_that_start_at_once_compile_a_kernel_once(tmp_path):
    run(tmp_path, 1, tmp_path / "other", "raise SystemExit(print(0)); ")
    telling = "import logging; logging.getLogger('diversity_spark').setLevel('DEBUG'); "
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda _: run(tmp_path, None, tmp_path / "cache", telling), "ab"))
    assert [value for value, _ in runs] == [3, 3]
    assert sum(told.count("Compiling toy.kernels.twice") for _, told in runs) == 1
    assert len(list(tmp_path.glob("cache/*/*"))) == 1


def test_shipped_kernels_are_loaded_only_where_they_can_run(tmp_path):
    if "x86-64-v3" not in [each.name for each in runnable_on(this_processor())]:
        pytest.skip("this processor is not x86-64 with AVX2")
    run(tmp_path, 1, tmp_path / "built", NUMBA_CPU_NAME="x86-64-v3", NUMBA_CPU_FEATURES="")
    shipped = tmp_path / "built" / "diversity-spark"
    assert sorted(entry.suffix for entry in shipped.iterdir()) == [".x86-64-v3", ".x86-64-v4"]
    ship = f"from diversity_spark.compute.kernels import cache; cache.SHIPPED = {str(shipped)!r}; "
    assert run(tmp_path, 1, tmp_path / "empty", ship) == (3, "")
    older = {"NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": "+sse4.2,+popcnt,-avx"}
    assert "Compiling" in run(tmp_path, 1, tmp_path / "empty", ship, **older)[1]


def test_a_level_needs_every_one_of_its_features():
    haswell = "cx16 sahf popcnt crc32 sse3 ssse3 sse4.1 sse4.2 avx avx2 bmi bmi2 f16c fma lzcnt"
    haswell += " movbe xsave"

    def levels(features, lacking):
        listed = ",".join("+-"[name == lacking] + name for name in features.split())
        return [each.name for each in runnable_on(Processor("x86_64", "own", listed))]

    assert levels(haswell, "") == ["own", "x86-64-v3", "generic"]
    assert levels(haswell, "fma") == ["own", "generic"]
    skylake = haswell + " avx512f avx512bw avx512cd avx512dq avx512vl"
    assert levels(skylake, "") == ["own", "x86-64-v4", "x86-64-v3", "generic"]
    assert "x86-64-v4" not in levels(skylake, "avx512bw")


def test_progress_tells_of_compiling_and_then_goes_back(caplog):
    caplog.set_level("DEBUG", progress.log.name)
    progress.announce("Reading", 1, 3)
    with progress.interlude("Compiling kernels"):
        progress.announce("Reading", 2, 3)
    told = ["Reading: 1 of 3", "Compiling kernels", "Compiling kernels", "Reading: 2 of 3"]
    assert caplog.messages == told


def test_every_metrics_source_is_in_the_key_of_a_kernel_that_measures():
    from diversity_spark.compute.geometry import pairwise
    from diversity_spark.compute.kernels import cache
    from diversity_spark.compute.metrics import METRICS

    stamp = cache._source_stamp(pairwise.__name__)
    assert all(cache._digest_and_imports(type(m).__module__)[0] in stamp for m in METRICS.values())
