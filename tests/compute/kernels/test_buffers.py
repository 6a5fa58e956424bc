"""Borrowed memory is reused, but never while anything can still see it."""

import time
import weakref

import numpy as np
import pytest

from diversity_spark.compute.kernels import buffers

LARGE = [((2**20, 3), np.float64), ((7,), np.int32)]


@pytest.fixture(autouse=True)
def own_pool(monkeypatch):
    monkeypatch.setattr(buffers, "_pool", buffers._BufferPool())
    monkeypatch.setattr(buffers, "_IDLE_SECONDS", 60)


@pytest.mark.parametrize("layouts", [LARGE, [((3,), np.uint8), ((0, 4), int), ((5, 2), float)]])
def test_arrays_are_aligned_and_apart(layouts):
    arrays = buffers.borrow("a", layouts)
    assert [(array.shape, array.dtype) for array in arrays] == layouts
    assert not any(array.ctypes.data % 64 for array in arrays if array.size)
    assert not np.shares_memory(arrays[0], arrays[-1])


def test_a_buffer_comes_back_only_when_its_last_view_is_gone():
    view = buffers.borrow("a", LARGE)[0][:10].T
    view[:] = 7
    other = buffers.borrow("a", LARGE)[0]
    other[:] = 8
    assert (view == 7).all()
    del view
    assert buffers.borrow("a", LARGE)[0][0, 0] == 7


def test_a_spare_buffer_that_is_too_small_is_not_lent():
    buffers.borrow("a", LARGE)
    assert buffers.borrow("a", [((2**23,), np.float64)])[0].shape == (2**23,)


def test_idle_buffers_are_freed(monkeypatch):
    monkeypatch.setattr(buffers, "_IDLE_SECONDS", 0.05)
    (array,) = buffers.borrow("a", LARGE[:1])
    buffer = weakref.ref(array.base.base.obj)
    del array
    deadline = time.monotonic() + 30
    while buffer() is not None and time.monotonic() < deadline:
        time.sleep(0.01)
    assert buffer() is None
