"""A block's carried rows stay with their points."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest

from diversity_spark.compute.arrow_rows import take_rows
from diversity_spark.compute.block import Block
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense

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
