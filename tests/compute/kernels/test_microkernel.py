"""The microkernel's sums against numpy's, and the instructions that each path gets."""

import ctypes
import platform

import numpy as np
import pytest

from diversity_spark.compute.kernels import microkernel
from diversity_spark.compute.kernels.microkernel import LARGEST_CODE, SEGMENT_WORDS, TILE
from diversity_spark.compute.kernels.processors import Processor, this_processor
from tests.compute.paths import CODE_PATHS, FLOAT_PATHS, name_of

POSITIONS = np.array([3, 0, 12, 5, 5, 1, 9, 2])


def multiply(path, rows, tile, words):
    out = np.full((12, TILE + 3), np.nan, np.float32)
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)(microkernel.address_of(path))
    given = rows.ctypes.data, rows.strides[0], POSITIONS.ctypes.data, len(POSITIONS), words
    function(*given, tile.ctypes.data, out.ctypes.data, out.shape[1])
    assert np.isnan(out[:, TILE:]).all()
    return out[: len(POSITIONS), :TILE]


def tile_of(codes):
    """The layout that the module's docstring describes."""
    words, lines = codes.reshape(TILE, -1, 4).transpose(1, 0, 2), []
    for segment in np.split(words, range(SEGMENT_WORDS, len(words), SEGMENT_WORDS)):
        halves = segment.reshape(-1, TILE, 2, 2).sum(axis=(0, 3)).astype(np.int16)
        lines += [halves.tobytes(), segment.astype(np.int8).tobytes()]
    return np.frombuffer(b"".join(lines), np.uint8)


def extreme_codes(rng, count, width):
    """Codes whose halves are as long as is allowed: a few of the largest, or many of one sign."""
    codes = rng.integers(-22, 23, (count, width))
    codes[::3], codes[1::3] = 22 * rng.choice([-1, 1], (len(codes[::3]), 1)), 0
    codes[1::3, :8] = LARGEST_CODE * rng.choice([-1, 1], (len(codes[1::3]), 1))
    return codes


@pytest.mark.parametrize("path", CODE_PATHS, ids=name_of)
@pytest.mark.parametrize("words", [1, 7, 32, 33, 96, 100])
def test_products_of_codes_are_exact(path, words):
    rng = np.random.default_rng(words)
    rows, centers = extreme_codes(rng, 13, 4 * words), extreme_codes(rng, TILE, 4 * words)
    found = multiply(path, (rows + LARGEST_CODE).astype(np.uint8), tile_of(centers), words)
    assert np.array_equal(found, rows[POSITIONS] @ centers.T)


@pytest.mark.parametrize(
    "path",
    [*FLOAT_PATHS, *microkernel.runnable(microkernel.DIFFERENCE_PATHS)],
    ids=name_of,
)
@pytest.mark.parametrize("words", [1, 5, 70])
def test_sums_of_small_whole_floats_are_exact(path, words):
    values = np.random.default_rng(words).integers(-99, 99, (13 + TILE, words)).astype(np.float32)
    rows, centers = values[:13], values[13:]
    expected = rows[POSITIONS] @ centers.T
    if isinstance(path, microkernel.Differences):
        expected = np.abs(rows[POSITIONS, None] - centers).sum(axis=2)
    assert np.array_equal(multiply(path, rows, centers.T.copy(), words), expected)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are instructions of x86-64")
@pytest.mark.parametrize(
    ("number", "processor", "instruction", "registers"),
    [
        (0, "cascadelake", "vpdpbusd", "%zmm"),
        (0, "znver4", "vpdpbusd", "%zmm"),
        (1, "alderlake", "vpdpbusd", "%ymm"),
        (2, "skylake-avx512", "vpmaddubsw", "%zmm"),
        (3, "haswell", "vpmaddubsw", "%ymm"),
    ],
)
def test_each_path_gets_its_instruction_with_all_sums_in_registers(
    number, processor, instruction, registers
):
    machine = microkernel.machine_for(Processor(this_processor().triple, processor))
    code = machine.emit_assembly(microkernel.llvm_module(microkernel.CODE_PATHS[number]))
    lines = code.splitlines()
    found = [at for at, line in enumerate(lines) if instruction in line and registers in line]
    assert len(found) == 2 * microkernel.ROWS
    assert not any("(%rsp)" in line for line in lines[found[0] : found[-1]])


@pytest.mark.parametrize(
    ("name", "features", "best"),
    [
        ("own", "+avx2,+avx512bw,+avx512vnni,+avxvnni", 0),
        ("own", "+avx2,-avx512bw,+avxvnni", 1),
        ("own", "+avx2,+avx512bw,-avx512vnni", 2),
        ("x86-64-v4", "", 2),
        ("x86-64-v3", "", 3),
        ("own", "+neon", 4),
        ("generic", "", 4),
    ],
)
def test_a_processor_gets_the_best_path_that_it_can_run(name, features, best, monkeypatch):
    monkeypatch.setattr(microkernel, "this_processor", lambda: Processor("", name, features))
    assert microkernel.runnable(microkernel.CODE_PATHS)[0] is microkernel.CODE_PATHS[best]
