"""Points together with what identifies their input rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from diversity_spark.compute.labels import split_by_label
from diversity_spark.compute.metrics.points import Points, Positions, concat

# A code for the row's group; its score as read; its distance to the nearest --away-from row;
# and the number of the included row that it matches, or -1.
GROUP, SCORE, GAP, MATCH = "group", "score", "gap", "match"


@dataclass(frozen=True, eq=False)
class Block:
    """Some input rows, one for each point.

    `ids` are int64, and differ between the rows of one pass over the input. `rows` holds the whole
    rows where they cannot be fetched again by id: from a DataFrame or a stream. `tags` are numeric
    arrays with one entry a row, such as a score.
    """

    points: Points
    ids: np.ndarray
    rows: pa.Table | None = None
    tags: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def nbytes(self) -> int:
        carried = 0 if self.rows is None else self.rows.nbytes
        return self.points.nbytes + self.ids.nbytes * (1 + len(self.tags)) + carried

    def take(self, positions: Positions) -> "Block":
        """The rows at `positions`. A slice shares memory with this block; an array copies."""
        rows = self.rows
        if rows is not None:
            rows = rows[positions] if isinstance(positions, slice) else _take(rows, positions)
        tags = {name: tag[positions] for name, tag in self.tags.items()}
        return Block(self.points.take(positions), self.ids[positions], rows, tags)

    def without(self, tag: str) -> "Block":
        return replace(self, tags={name: each for name, each in self.tags.items() if name != tag})


def _take(rows: pa.Table, positions: np.ndarray) -> pa.Table:
    """Arrow joins a table's batches before it takes from them, which copies every row."""
    if not 0 < len(positions) < len(rows) // 4 or len(batches := rows.to_batches()) < 2:
        return rows.take(positions)
    starts = np.cumsum([0, *map(len, batches)])
    parts = list(split_by_label(np.searchsorted(starts, positions, side="right") - 1))
    taken = [batches[at].take(positions[places] - starts[at]) for at, places in parts]
    order = np.argsort(np.concatenate([places for _, places in parts]))
    return pa.Table.from_batches(taken, rows.schema).take(order)


class Pool(NamedTuple):
    """The `rows` that a search may use, with the picks at their `places`."""

    rows: Block
    places: np.ndarray

    @classmethod
    def of(cls, picks: Block) -> "Pool":
        return cls(picks, np.arange(len(picks)))

    @property
    def picks(self) -> Block:
        return self.rows.take(self.places)


def join(blocks: Sequence[Block]) -> Block:
    """One block of all the rows, in order. `blocks` is not empty."""
    first = blocks[0]
    if len(blocks) == 1:
        return first
    return Block(
        concat([block.points for block in blocks]),
        np.concatenate([block.ids for block in blocks]),
        None if first.rows is None else pa.concat_tables([block.rows for block in blocks]),
        {name: np.concatenate([block.tags[name] for block in blocks]) for name in first.tags},
    )
