"""The bridge against pyarrow's own conversions."""

import numpy as np
import pyarrow as pa
import pytest

from diversity_spark.compute.numpy_bridge import to_arrow, to_numpy


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i1", "i8", "u1", "u4", "bool"])
@pytest.mark.parametrize("part", [slice(None), slice(3, 14), slice(None, None, 2), slice(0)])
def test_both_ways_agree_with_pyarrow(dtype, part):
    values = np.arange(-5, 15).astype(dtype)
    nulls = np.arange(20) % 3 == 0
    assert to_arrow(values[part]).equals(pa.array(values[part]))
    assert to_arrow(values[part], nulls[part]).equals(pa.array(values[part], mask=nulls[part]))
    back = to_numpy(pa.array(values)[part])
    assert back.dtype == values.dtype
    assert np.array_equal(back, values[part])
