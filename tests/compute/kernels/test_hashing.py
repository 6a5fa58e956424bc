"""The hash that tells whether an input in memory has been changed."""

from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest

from diversity_spark.compute.kernels.hashing import hash_bytes


@pytest.mark.parametrize("size", [1, 7, 8, 13, 64, 203])
@pytest.mark.parametrize("fill", ["zeros", "random"])
def test_every_flipped_bit_changes_the_hash(size, fill):
    bits = np.random.default_rng(0).integers(2 if fill == "random" else 1, size=8 * size)
    versions = np.packbits([bits, *(bits ^ np.eye(8 * size, dtype=int))], axis=1)
    assert len(set(map(hash_bytes, versions))) == len(versions)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("change", [np.flip, np.negative])
def test_changes_that_cancel_in_a_plain_sum_change_the_hash(dtype, change):
    values = np.arange(1, 41, dtype=dtype)
    for pair in map(list, combinations(range(len(values)), 2)):
        changed = values.copy()
        changed[pair] = change(values[pair])
        assert hash_bytes(changed) != hash_bytes(values)


@pytest.mark.parametrize("width", [30, 2048])
def test_swapping_one_hot_rows_changes_the_hash(width):
    rows = np.eye(30, width, dtype=np.float32)
    hashes = [hash_bytes(rows)]
    for pair in map(list, combinations(range(len(rows)), 2)):
        swapped = rows.copy()
        swapped[pair] = rows[pair[::-1]]
        hashes.append(hash_bytes(swapped))
    assert len(set(hashes)) == len(hashes)


@pytest.mark.parametrize("rows", [0, 1, 100])
def test_the_hash_depends_on_the_bytes_alone(rows):
    # Without its first row, the array is not aligned to a word.
    matrix = np.random.default_rng(0).random((rows + 1, 3), np.float32)[1:]
    data = matrix.tobytes()
    assert hash_bytes(matrix) == hash_bytes(data) == hash_bytes(pa.py_buffer(data))
