"""The kernel cache, in real processes."""

import os
import pickle
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from diversity_spark.common import progress
from diversity_spark.compute.kernels import cache
from diversity_spark.compute.kernels.jit import kernel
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


def run(folder, added, cache_parent, prelude="", **variables):
    """Only a constant changes, two imports away from the kernel."""
    (package := folder / "toy").mkdir(exist_ok=True)
    if added is not None:
        (package / "kernels.py").write_text(KERNELS)
        (package / "helpers.py").write_text(HELPERS)
        (package / "constants.py").write_text(f"ADDED = {added}")
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(cache_parent))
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
    folder = tmp_path / "cache"
    value, told = run(tmp_path, 1, folder)
    assert value == 3
    assert "Compiling" in told
    assert run(tmp_path, 1, folder) == (3, "")
    assert run(tmp_path, 10, folder) == (21, told)
    for entry in folder.glob("*/*"):
        entry.write_bytes(entry.read_bytes()[:20])
    assert run(tmp_path, 10, folder) == (21, told)


def test_builds_with_other_settings_have_entries_of_their_own(tmp_path):
    folder = tmp_path / "cache"
    # The generic build comes last, since any processor would load it in place of compiling.
    for variables in ({}, {"NUMBA_BOUNDSCHECK": "1"}, {"NUMBA_CPU_NAME": "generic"}):
        assert "Compiling" in run(tmp_path, 1, folder, **variables)[1]
    assert len(list(folder.glob("*/*"))) == 3


def add_one(x):
    return x + 1


@pytest.fixture
def own_folder(tmp_path, monkeypatch, caplog):
    """An empty cache for this process, whose log is captured."""
    caplog.set_level("DEBUG", cache.log.name)
    monkeypatch.setattr(cache, "cache_folder", lambda: str(tmp_path))
    monkeypatch.setattr(cache, "_readable_folders", lambda: [str(tmp_path)])
    monkeypatch.setattr(cache, "_source_stamp", lambda _: "")
    return tmp_path


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    "content", [b"", b"not zlib", zlib.compress(b"not a pickle"), zlib.compress(pickle.dumps([1]))]
)
def test_a_damaged_entry_is_logged_and_a_missing_one_is_not(own_folder, caplog, content):
    assert kernel(add_one)(1) == 2
    assert "Cannot" not in caplog.text
    (entry,) = own_folder.iterdir()
    entry.write_bytes(content)
    assert kernel(add_one)(1) == 2
    assert f"Cannot load the kernel in {entry}" in caplog.text


@pytest.mark.parametrize(
    ("step", "told"),
    [
        ("_write_atomically", "Cannot keep the kernel add_one"),
        ("_locked", "Cannot lock"),
        ("_source_stamp", "Cannot cache the kernel add_one"),
    ],
)
def test_a_failing_disk_is_logged(own_folder, monkeypatch, caplog, step, told):
    monkeypatch.setattr(cache, step, raising(OSError("No space left")))
    assert kernel(add_one)(1) == 2
    assert any(told in line and "No space left" in line for line in caplog.messages)


@pytest.mark.parametrize("step", ["CacheEntry._read", "_write_atomically", "_locked"])
def test_an_unexpected_error_is_not_swallowed(own_folder, monkeypatch, step):
    monkeypatch.setattr(f"{cache.__name__}.{step}", raising(MemoryError()))
    with pytest.raises(MemoryError):
        kernel(add_one)(1)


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
    from diversity_spark.compute.metrics import METRICS

    stamp = cache._source_stamp(pairwise.__name__)
    assert all(cache._digest_and_imports(type(m).__module__)[0] in stamp for m in METRICS.values())
