"""Taking rows from an Arrow table by position, whatever its column types and its batches."""

import numpy as np
import pyarrow as pa

from diversity_spark.compute.numpy_bridge import to_arrow

# Arrow copies about this many bytes in the time that one more call to take from a batch costs.
_BYTES_WORTH_A_CALL = 2**18


def take_rows(table: pa.Table, positions: np.ndarray) -> pa.Table:
    """The rows at `positions`, which may repeat and come in any order."""
    positions = np.asarray(positions, np.int64)
    try:
        if _is_faster_by_batch(table, len(positions)):
            return _take_by_batch(table, positions)
        return table.take(to_arrow(positions))
    except pa.ArrowException:  # Arrow cannot take from string views, among others.
        return pa.concat_tables([table.slice(position, 1) for position in positions] or [table[:0]])


def _is_faster_by_batch(table: pa.Table, count: int) -> bool:
    """Whether to take `count` rows from the batches that hold them, and not from the whole table.

    `Table.take` first joins all batches, which copies every row. Avoiding that copy pays when few
    rows are taken from large batches.
    """
    if not (table.num_columns and 0 < count < len(table) // 4):
        return False
    batches = max(column.num_chunks for column in table.columns)
    calls = min(count, batches)
    return batches > 1 and table.get_total_buffer_size() >= calls * _BYTES_WORTH_A_CALL


def _take_by_batch(table: pa.Table, positions: np.ndarray) -> pa.Table:
    batches = table.to_batches()
    starts = np.cumsum([0, *map(len, batches)])
    order = np.argsort(positions)
    rising = positions[order]
    cuts = np.searchsorted(rising, starts)
    taken = [
        batches[at].take(to_arrow(rising[cuts[at] : cuts[at + 1]] - starts[at]))
        for at in np.flatnonzero(np.diff(cuts))
    ]
    return pa.Table.from_batches(taken, table.schema).take(to_arrow(np.argsort(order)))
