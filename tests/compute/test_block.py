"""A block's carried rows stay with their points, and its parts share no needless memory."""

import weakref
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest

from diversity_spark.compute.arrow_rows import take_rows
from diversity_spark.compute.block import Block
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense
from diversity_spark.runtime.datasets.reblocking import reblock

# A pool must outlive the arrays that it gave memory to.
COUNTING_POOL = pa.proxy_memory_pool(pa.default_memory_pool())


@pytest.mark.parametrize("count", [0, 1, 20, 100])
def test_rows_in_several_batches_are_taken_as_from_one(count):
    whole = pa.table({"n": range(100), "text": pa.array(map(str, range(100))).dictionary_encode()})
    rows = pa.concat_tables([whole[:7], whole[7:7], whole[7:60], whole[60:]])
    block = Block(Dense(METRICS["euclidean"], np.zeros((100, 1))), np.arange(100), rows)
    positions = np.random.default_rng(count).integers(100, size=count)
    assert block.take(positions).rows.to_pylist() == whole.take(positions).to_pylist()


@pytest.mark.parametrize("seed", range(20))
def test_few_rows_of_large_batches_are_taken_without_copying_the_rest(seed):
    random = np.random.default_rng(seed)
    whole = pa.table({"n": range(400), "blob": [random.bytes(2**14) for _ in range(400)]})
    cuts = [0, *np.sort(random.integers(401, size=7)), 400]
    rows = pa.concat_tables([whole[start:stop] for start, stop in pairwise(cuts)])
    positions = random.choice([0, 399, *cuts[1:-1], *random.integers(400, size=9)], 12) % 400
    usual = pa.default_memory_pool()
    pa.set_memory_pool(COUNTING_POOL)
    try:
        taken = take_rows(rows, positions)
    finally:
        pa.set_memory_pool(usual)
    assert taken.equals(whole.take(positions))
    assert 0 < COUNTING_POOL.max_memory() < whole.nbytes / 4


def test_the_ids_of_a_joined_block_do_not_keep_its_points_in_memory():
    blocks = [
        Block(Dense(METRICS["euclidean"], np.ones((10, 64))), np.arange(10) + 10 * n)
        for n in range(3)
    ]
    (joined,) = reblock(blocks, 2**20)
    memory, rest = weakref.ref(joined.points.values.base), joined.without_points()
    del joined
    assert memory() is None
    assert rest.ids.tolist() == list(range(30))


def test_a_copy_in_borrowed_memory_has_the_rows_that_numpy_takes(monkeypatch):
    monkeypatch.setattr("diversity_spark.compute.metrics.points._LARGE_COPY_BYTES", 0)
    values = np.arange(30.0).reshape(10, 3)
    points = Dense(METRICS["euclidean"], values)
    for positions in (np.array([9, -1, 0, 3]), values[:, 0] > 10, np.empty(0, np.int64)):
        assert np.array_equal(points.take(positions).values, values[positions])
    with pytest.raises(IndexError):
        points.take(np.array([10]))
