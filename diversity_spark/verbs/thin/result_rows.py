"""The kept or the dropped rows of a thinning, which tasks make whenever they are asked for."""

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
from diversity_spark.runtime.datasets.row_output import Rows, gives_frames
from diversity_spark.runtime.datasets.splits import SplitInput
from diversity_spark.runtime.engines.local import ThreadShards
from diversity_spark.runtime.engines.shards import to_itself
from diversity_spark.verbs.thin.decisions import (
    DROPPED_COLUMNS,
    Join,
    Verdicts,
    rows_of,
    verdicts_in,
)
from diversity_spark.verbs.thin.distributed_net import Source
from diversity_spark.verbs.thin.input_summary import Survey
from diversity_spark.verbs.thin.region_tasks import Kind


@dataclass(frozen=True, eq=False)
class Delivery:
    """`sources` read the verdicts on rows of one `kind`. `id` is the column that names a keeper."""

    kind: Kind
    input: Input
    join: Join
    sources: Sequence[Any]
    id: str | None

    @classmethod
    def of(
        cls, kind: Kind, survey: Survey, sources: Sequence[Source], id: str | None
    ) -> "Delivery":
        readers = [(shards, partial(verdicts_in, read, kind)) for shards, read in sources]
        return cls(kind, survey.dataset.input, Join(survey.shards, survey.places), readers, id)

    def rows(self) -> Rows:
        sources, added = self.sources, []
        if self.kind is Kind.DROPPED:
            check_nameable(self.input, self.id)
            names = pa.int64() if self.id is None else self.input.schema.field(self.id).type
            added = list(zip(DROPPED_COLUMNS, (names, pa.float64()), strict=True))
            if self.id is not None:
                sources = self.join.labelled(sources, self._open([self.id]), self.id)
        tables = partial(rows_of, self._open(None), self.join.places)
        return Rows(self.join.with_verdicts(sources), tables, self.input, pa.schema(added))

    def positions(self) -> np.ndarray:
        """The rows' rising positions, for an input that the driver holds anyway."""
        ids = [np.empty(0, np.int64), *(verdicts.ids for verdicts in self._verdicts())]
        return self.join.places.positions(np.sort(np.concatenate(ids)))

    def as_input_kind(self) -> Any:
        """The kind of table that `select` gives for this input."""
        rows = self.rows()
        if gives_frames(self.input):
            return rows.to_frame()
        table = rows.to_table()
        if not isinstance(self.input, SplitInput) or not self.input.in_memory:
            return table
        return self.input.as_given(table, self.positions(), len(rows.added))

    def on_this_machine(self) -> "Delivery":
        """For files or memory, such that Spark may stop: the verdicts move to a temporary file."""
        assert isinstance(self.input, SplitInput)
        local = replace(self.input, engine=replace(self.input.engine, session=None))
        held = ThreadShards.of([self._verdicts()]).exchange(to_itself, 1, "Keeping the result")
        join = Join(local.shards()[0], self.join.places)
        return replace(self, input=local, join=join, sources=[(held, _as_they_are)])

    def fetch(self, ids: np.ndarray) -> pa.Table:
        """A few whole rows of the input, in the order of `ids`."""
        wanted, order = np.unique(ids, return_inverse=True)
        if isinstance(self.input, SplitInput):
            return self.input.fetch(_block_of(wanted)).take(order)
        task = partial(_rows_among, self._open(None), self.join.places, wanted)
        return concat_rows(list(chain(*self.join.shards.collect(task, "Fetching the rows")))).take(
            order
        )

    def _open(self, columns: Sequence[str] | None) -> Open:
        # A DataFrame's durable shards hold whole rows.
        return self.input.shards(columns if isinstance(self.input, SplitInput) else None)[1]

    def _verdicts(self) -> Iterator[Verdicts]:
        label = "Reading the result"
        return chain.from_iterable(shards.iterate(read, label) for shards, read in self.sources)


def check_nameable(input: Input, id: str | None) -> None:
    if id is None and not isinstance(input, SplitInput):
        raise InputError(
            "A DataFrame's rows have no positions, so the dropped rows need --id to say which "
            "column names a kept row."
        )


def _as_they_are(shard: int, items: Iterator[Any]) -> Iterator[Any]:
    return items


def _block_of(ids: np.ndarray) -> Block:
    return Block(Dense(next(iter(METRICS.values())), np.empty((len(ids), 0))), ids)


def _rows_among(
    open_shard: Open, places: Any, ids: np.ndarray, shard: int, items: Any
) -> list[pa.Table]:
    own = Verdicts(ids[places.shards_of(ids) == shard])
    return list(rows_of(open_shard, places, shard, chain([own], items)))
