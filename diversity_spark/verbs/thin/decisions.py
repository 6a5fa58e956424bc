"""From a finished net back to the input: which rows stay, and to whom the others gave way.

Verdicts travel to the shards that hold their rows, so nothing is looked up on the driver.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.compute.arrow_rows import take_rows
from diversity_spark.compute.block import GAP
from diversity_spark.compute.labels import split_by_label
from diversity_spark.io.formats.arrow_types import concat_rows
from diversity_spark.runtime.datasets.dataset import Open
from diversity_spark.runtime.engines.shards import Shards, to_itself
from diversity_spark.verbs.thin.distributed_net import DistributedNet, MarkedShards, only
from diversity_spark.verbs.thin.input_summary import RowLocations
from diversity_spark.verbs.thin.region_tasks import AWAY, NEAREST, Marked, RowState

# The id of the kept row that a row gave way to at a larger radius, and their distance.
KEEPER, DISTANCE = "keeper", "distance"
DROPPED_COLUMNS = ("kept_id", "kept_distance")


class Decisions(NamedTuple):
    """Kept rows have only `ids`. A dropped one has a keeper, with its value of --id in `labels`."""

    ids: np.ndarray
    keepers: np.ndarray | None = None
    distances: np.ndarray | None = None
    labels: pa.Table | None = None

    def take(self, positions: np.ndarray) -> "Decisions":
        if self.keepers is None or self.distances is None:
            return Decisions(self.ids[positions])
        labels = None if self.labels is None else take_rows(self.labels, positions)
        return Decisions(
            self.ids[positions], self.keepers[positions], self.distances[positions], labels
        )


def joined(parts: Sequence[Decisions]) -> Decisions:
    ids, keepers, distances, labels = zip(*parts, strict=True)
    if keepers[0] is None:
        return Decisions(np.concatenate(ids))
    names = None if labels[0] is None else concat_rows(labels)
    return Decisions(np.concatenate(ids), np.concatenate(keepers), np.concatenate(distances), names)


@dataclass(frozen=True, eq=False)
class FinalNet:
    """A net of which `kept` rows stay. Each dropped row has its keeper within `cover_radius`.

    If `by_nearest`, that is the row that the net found for it, and else its KEEPER.
    """

    net: DistributedNet
    kept: int
    by_nearest: bool
    cover_radius: float

    def sources(self) -> list[MarkedShards]:
        """All rows, as KEPT or as DROPPED with a KEEPER and a DISTANCE.

        Each shard gives up its share of any surplus, from the end of its newly kept rows.
        """
        new, surplus, seen, sources = (
            self.net.stats(RowState.KEPT).rows,
            self.net.kept - self.kept,
            0,
            [],
        )
        for output, stats_by_state in zip(self.net.outputs, self.net.stats_by_state, strict=True):
            room = {}
            for shard, stats in stats_by_state.items():
                before, seen = seen, seen + stats[RowState.KEPT].rows
                room[shard] = (
                    seen
                    - before
                    - (surplus * seen // max(new, 1) - surplus * before // max(new, 1))
                )
            sources.append(MarkedShards(output, partial(_final, room, self.by_nearest)))
        return sources


def _final(room: dict[int, int], by_nearest: bool, shard: int, items: Any) -> Iterator[Marked]:
    left = room[shard]
    for row_state, block in only(
        (RowState.KEPT, RowState.KEPT_EARLIER, RowState.DROPPED), shard, items
    ):
        if row_state is RowState.KEPT and len(block) > left:
            yield Marked(RowState.DROPPED, block.take(slice(left, None)))
            block = block.take(slice(left))
        left -= len(block) if row_state is RowState.KEPT else 0
        if row_state is RowState.DROPPED and by_nearest:
            block = replace(block, tags={KEEPER: block.tags[NEAREST], DISTANCE: block.tags[GAP]})
        if len(block):
            yield Marked(
                RowState.DROPPED if row_state is RowState.DROPPED else RowState.KEPT, block
            )


def decisions_in(
    read: Any, row_state: RowState, shard: int, items: Iterator[Any]
) -> Iterator[Decisions]:
    """Those for the rows of one kind, in a shard of `FinalNet.sources`."""
    for _, block in only((row_state,), shard, read(shard, items)):
        tags = [block.tags[KEEPER], block.tags[DISTANCE]] if row_state is RowState.DROPPED else []
        yield Decisions(block.ids, *tags)


@dataclass(frozen=True, eq=False)
class DecisionJoin:
    """Sends decisions to the input `shards` that hold their rows."""

    shards: Shards
    locations: RowLocations

    def with_decisions(self, sources: Sequence[Any], by_keeper: bool = False) -> Shards:
        """Shards of the verdicts on an input shard's rows or keepers, and then of its items."""
        routed = [
            (shards, partial(_route, read, self.locations, by_keeper)) for shards, read in sources
        ]
        label = "Finding the rows"
        return self.shards.exchange_all(
            [*routed, (self.shards, to_itself)], self.shards.count, label
        )

    def labelled(self, sources: Sequence[Any], open_shard: Open, column: str) -> list[Any]:
        """A source of the same verdicts, with their keepers' values in `column`."""
        return [
            (
                self.with_decisions(sources, by_keeper=True),
                partial(_label, open_shard, column, self.locations),
            )
        ]


def rows_of(
    open_shard: Open, locations: RowLocations, shard: int, items: Iterator[Any]
) -> Iterator[pa.Table]:
    """Shards of the decisions on an input shard's rows or keepers, and then its items."""
    for rows, decisions in _matched(
        open_shard, locations, shard, *_gathered(items, by_keeper=False)
    ):
        if decisions.keepers is not None:
            by_position = pa.array(
                locations.positions(decisions.keepers), mask=decisions.keepers == AWAY
            )
            names = by_position if decisions.labels is None else decisions.labels[0]
            added = [names, pa.array(decisions.distances)]
            rows = pa.table([*rows.columns, *added], [*rows.column_names, *DROPPED_COLUMNS])
        yield rows


def _route(
    read: Any, locations: RowLocations, by_keeper: bool, shard: int, items: Any
) -> Iterator[tuple[int, Decisions]]:
    for decisions in read(shard, items):
        for target, rows in split_by_label(locations.shards_of(_key(decisions, by_keeper))):
            yield target, decisions.take(rows)


def _key(decisions: Decisions, by_keeper: bool) -> np.ndarray:
    """The row to look up. One that gave way to an --away-from row looks up itself."""
    if not by_keeper or decisions.keepers is None:
        return decisions.ids
    return np.where(decisions.keepers == AWAY, decisions.ids, decisions.keepers)


def _gathered(items: Iterator[Any], by_keeper: bool) -> tuple[Decisions, np.ndarray, Iterator[Any]]:
    """A shard's verdicts in the order of their keys, those keys, and the input's items."""
    parts = []
    for item in items:
        if not isinstance(item, Decisions):
            items = chain([item], items)
            break
        parts.append(item)
    if not parts:
        return Decisions(np.empty(0, np.int64)), np.empty(0, np.int64), iter(())
    decisions = joined(parts)
    order = np.argsort(keys := _key(decisions, by_keeper), kind="stable")
    return decisions.take(order), keys[order], items


def _matched(
    open_shard: Open,
    locations: RowLocations,
    shard: int,
    decisions: Decisions,
    keys: np.ndarray,
    items: Any,
) -> Iterator[tuple[pa.Table, Decisions]]:
    """Batch by batch, the rows that the rising `keys` name, with their verdicts."""
    if not len(keys):
        return
    read = 0
    for stretch in open_shard(shard, items):
        first = stretch.first_id
        for batch in stretch.batches:
            own = np.arange(*np.searchsorted(keys, [first, first + len(batch)]))
            if len(own):
                yield (
                    take_rows(pa.Table.from_batches([batch]), keys[own] - first),
                    decisions.take(own),
                )
            first, read = first + len(batch), read + len(batch)
    if read != (expected := int(locations.sizes[locations.shards == shard].sum())):
        raise InputError(
            f"The input changed during the run: a part had {expected:,} rows, and has {read:,}. "
            "Run again on rows that hold still."
        )


def _label(
    open_shard: Open, column: str, locations: RowLocations, shard: int, items: Iterator[Any]
) -> Iterator[Decisions]:
    for rows, decisions in _matched(
        open_shard, locations, shard, *_gathered(items, by_keeper=True)
    ):
        own = pa.array(np.arange(len(rows)), mask=decisions.keepers == AWAY)
        yield decisions._replace(labels=rows.select([column]).take(own))
