"""A block's carried rows stay with their points."""

import numpy as np
import pyarrow as pa
import pytest

from diversity_spark.compute.block import Block
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense


@pytest.mark.parametrize("count", [0, 1, 20, 100])
def test_rows_in_several_batches_are_taken_as_from_one(count):
    whole = pa.table({"n": range(100), "text": pa.array(map(str, range(100))).dictionary_encode()})
    rows = pa.concat_tables([whole[:7], whole[7:7], whole[7:60], whole[60:]])
    block = Block(Dense(METRICS["euclidean"], np.zeros((100, 1))), np.arange(100), rows)
    positions = np.random.default_rng(count).integers(100, size=count)
    assert block.take(positions).rows.to_pylist() == whole.take(positions).to_pylist()
