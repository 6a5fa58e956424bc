"""Cutting a task's rows into blocks of a given size, wherever the batches that were read end."""

from collections.abc import Iterable, Iterator

import numpy as np

from diversity_spark.compute.block import Block, join
from diversity_spark.compute.kernels.buffers import borrow
from diversity_spark.compute.metrics.points import Dense, Points, Sparse

# The largest buffer that is reserved for a block. Reserved memory costs nothing until it is filled,
# but the operating system refuses a request that is far too large.
_MOST_RESERVED_BYTES = 2**28


def reblock(blocks: Iterable[Block], limit: int) -> Iterator[Block]:
    """The rows of `blocks`, cut again into blocks of at most `limit` bytes.

    A single row over the limit gets a block of its own. Where blocks carry their whole input rows,
    every such row is counted at the mean size of the first block's first 64 rows. So the cuts do
    not depend on the sizes of later batches.
    """
    waiting = _BlockBuffer(limit)
    room, carried = limit, None
    for block in blocks:
        if carried is None:
            head = block.take(slice(0, 64))
            carried = 0 if head.rows is None else head.rows.nbytes // len(head)
        while len(block):
            count, used = _rows_that_fit(block.points, carried, room)
            count = max(count, 0 if waiting else 1)
            if count:
                waiting.add(block if count == len(block) else block.take(slice(0, count)))
            room -= used
            if count == len(block):
                break
            block, room = block.take(slice(count, None)), limit
            yield waiting.drain()
    if waiting:
        yield waiting.drain()


class _BlockBuffer:
    """The pieces of the next block, which `drain` joins.

    Dense pieces with no tags and no carried rows are copied into one array as they arrive, while
    they are still in the processor's cache, and are freed at once. Joining them at the end would
    take twice the memory and time.
    """

    def __init__(self, limit: int) -> None:
        self._limit = min(limit, _MOST_RESERVED_BYTES)
        self._blocks: list[Block] = []
        self._values, self._ids = np.empty((0, 0)), np.empty(0, np.int64)

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def add(self, block: Block) -> None:
        self._blocks.append(block)
        if len(self._blocks) == 2 and self._append_in_place(*self._blocks):
            self._blocks.pop()

    def drain(self) -> Block:
        """Join the pieces and forget them, so that they are freed before the block is worked on."""
        block = join(self._blocks)
        self._blocks, self._values, self._ids = [], np.empty((0, 0)), np.empty(0, np.int64)
        return block

    def _append_in_place(self, first: Block, second: Block) -> bool:
        """Copy `second` after `first` in the reserved array if possible, and say whether it was."""
        a, b = first.points, second.points
        if not (isinstance(a, Dense) and isinstance(b, Dense)) or first.rows is not None:
            return False
        rows, room = len(a) + len(b), self._limit // max(1, a.values[0].nbytes)
        if first.tags or a.values.dtype != b.values.dtype or rows > room:
            return False
        if not len(self._ids):
            layouts = [((room, a.values.shape[1]), a.values.dtype), ((room,), np.int64)]
            self._values, self._ids = borrow("rows", layouts)
            self._values[: len(a)], self._ids[: len(a)] = a.values, first.ids
        self._values[len(a) : rows], self._ids[len(a) : rows] = b.values, second.ids
        self._blocks[0] = Block(Dense(a.metric, self._values[:rows]), self._ids[:rows])
        return True


def _rows_that_fit(points: Points, carried: int, room: int) -> tuple[int, int]:
    """How many of the first points fit in `room` bytes, and the bytes that they take.

    `carried` is the size of the input row that travels with each point.
    """
    if isinstance(points, Sparse):
        ends = 16 * points.offsets + (8 + carried) * np.arange(len(points) + 1)
        count = int(np.searchsorted(ends, room, side="right")) - 1
        return count, int(ends[count])
    each = max(points.nbytes // len(points) + carried, 1)
    count = min(len(points), room // each)
    return count, count * each
