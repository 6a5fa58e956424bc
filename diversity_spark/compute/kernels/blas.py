"""Limiting BLAS to one thread, since the engines spread work over the cores themselves."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy  # noqa: F401  Loads the BLAS that the controller has to find.
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# The number of open `one_thread` blocks, and the limit that the first of them set.
_holders = 0
_limit = ExitStack()


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Run BLAS on one thread inside the block.

    The setting belongs to the whole process, so the first block to start sets it, and the last
    block to end, on whichever thread, restores the user's setting.
    """
    global _holders
    with _lock:
        if not _holders:
            _limit.callback(_blas().limit(limits=1).restore_original_limits)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
