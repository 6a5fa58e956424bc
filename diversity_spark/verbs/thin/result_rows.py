"""`ResultRows`, the kept or the dropped rows of a thinning.

A thinning stores only its decisions, by row id. Whenever the rows are asked for, tasks read the
input again and join it with those decisions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.compute.block import Block
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense
from diversity_spark.io.formats.arrow_types import concat_rows
from diversity_spark.runtime.datasets.dataset import Input, Open
from diversity_spark.runtime.datasets.row_output import LazyRows, gives_frames
from diversity_spark.runtime.datasets.splits import SplitInput
from diversity_spark.runtime.engines.local import ThreadShards
from diversity_spark.runtime.engines.shards import Item, to_itself
from diversity_spark.verbs.thin.decisions import (
    DROPPED_COLUMNS,
    DecisionJoin,
    Decisions,
    DecisionSource,
    decisions_in,
    rows_of,
)
from diversity_spark.verbs.thin.input_summary import InputSummary, RowLocations
from diversity_spark.verbs.thin.region_tasks import RowState
from diversity_spark.verbs.thin.round_output import MarkedShards


@dataclass(frozen=True, eq=False)
class ResultRows:
    """The rows of `input` that ended in `row_state`.

    Each of `sources` pairs shards with the function that reads those rows' decisions from them.
    `id` is the column that names a kept row in the dropped rows; if it is None, positions do.
    """

    row_state: RowState
    input: Input
    join: DecisionJoin
    sources: Sequence[DecisionSource]
    id: str | None

    @classmethod
    def of(
        cls,
        row_state: RowState,
        input_summary: InputSummary,
        sources: Sequence[MarkedShards],
        id: str | None,
    ) -> "ResultRows":
        readers = [(shards, partial(decisions_in, read, row_state)) for shards, read in sources]
        return cls(
            row_state,
            input_summary.dataset.input,
            DecisionJoin(input_summary.shards, input_summary.locations),
            readers,
            id,
        )

    def rows(self) -> LazyRows:
        """The rows with all their columns. Dropped rows also name a kept row and its distance."""
        sources, added = self.sources, []
        if self.row_state is RowState.DROPPED:
            check_nameable(self.input, self.id)
            names = pa.int64() if self.id is None else self.input.schema.field(self.id).type
            added = list(zip(DROPPED_COLUMNS, (names, pa.float64()), strict=True))
            if self.id is not None:
                sources = self.join.labelled(sources, self._open([self.id]), self.id)
        tables = partial(rows_of, self._open(None), self.join.locations)
        return LazyRows(self.join.with_decisions(sources), tables, self.input, pa.schema(added))

    def positions(self) -> np.ndarray:
        """The rows' positions in the input, in rising order.

        All positions are brought to the driver, so use this only for an input held in memory.
        """
        ids = [np.empty(0, np.int64), *(decisions.ids for decisions in self._decisions())]
        return self.join.locations.positions(np.sort(np.concatenate(ids)))

    def as_input_kind(self) -> Any:
        """The rows as a table of Spark, pandas or polars if the input was one, else of Arrow."""
        rows = self.rows()
        if gives_frames(self.input):
            return rows.to_frame()
        table = rows.to_table()
        if not isinstance(self.input, SplitInput) or not self.input.in_memory:
            return table
        return self.input.as_given(table, self.positions(), len(rows.added))

    def on_this_machine(self) -> "ResultRows":
        """The same rows on the local engine, so that they can be read after Spark has stopped.

        The decisions are copied to this machine. The input must be files or data in memory.
        """
        assert isinstance(self.input, SplitInput)
        local = replace(self.input, engine=replace(self.input.engine, session=None))
        held = ThreadShards.of([self._decisions()]).exchange(to_itself, 1, "Keeping the result")
        join = DecisionJoin(local.shards()[0], self.join.locations)
        return replace(self, input=local, join=join, sources=[(held, _as_they_are)])

    def fetch(self, ids: np.ndarray) -> pa.Table:
        """A few whole rows of the input, in the order of `ids`."""
        wanted, order = np.unique(ids, return_inverse=True)
        if isinstance(self.input, SplitInput):
            return self.input.fetch(_block_of(wanted)).take(order)
        task = partial(_rows_among, self._open(None), self.join.locations, wanted)
        found = self.join.shards.collect(task, "Fetching the rows")
        return concat_rows(list(chain.from_iterable(found))).take(order)

    def _open(self, columns: Sequence[str] | None) -> Open:
        # The shards that Spark has kept of a DataFrame hold whole rows, so all columns are read.
        return self.input.shards(columns if isinstance(self.input, SplitInput) else None)[1]

    def _decisions(self) -> Iterator[Decisions]:
        label = "Reading the result"
        return chain.from_iterable(shards.iterate(read, label) for shards, read in self.sources)


def check_nameable(input: Input, id: str | None) -> None:
    """Refuse to give dropped rows if nothing can name their kept rows: no `id` and no positions."""
    if id is None and not isinstance(input, SplitInput):
        raise InputError(
            "A DataFrame's rows have no positions, so the dropped rows need --id to say which "
            "column names a kept row."
        )


def _as_they_are(shard: int, items: Iterator[Item]) -> Iterator[Item]:
    return items


def _block_of(ids: np.ndarray) -> Block:
    """A block of `ids` whose points have no values, since `fetch` reads only a block's ids."""
    return Block(Dense(next(iter(METRICS.values())), np.empty((len(ids), 0))), ids)


def _rows_among(
    open_shard: Open, locations: RowLocations, ids: np.ndarray, shard: int, items: Iterator[Any]
) -> list[pa.Table]:
    own = Decisions(ids[locations.shards_of(ids) == shard])
    return list(rows_of(open_shard, locations, shard, chain([own], items)))
