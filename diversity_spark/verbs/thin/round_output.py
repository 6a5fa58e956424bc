"""The output of one round, which stays on the cluster, and the ways to read it.

A round shuffles each row to its region once, and those shards are the rows' *home*. Copying wide
points again would cost more than deciding on them. So the most numerous rows that still need their
points are listed in the output without them, and a task that wants the points reads the output
beside the home. Under `--keep`, the first round at every later radius uses the first home again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from diversity_spark.compute.block import Block, join
from diversity_spark.runtime.engines.shards import Producer, Shards
from diversity_spark.verbs.thin.region_tasks import MarkedBlock, RowState
from diversity_spark.verbs.thin.regions import Regions
from diversity_spark.verbs.thin.row_stats import RowStats

StatsByState = dict[RowState, RowStats]

# The states of the rows that a smaller radius may yet keep.
UNKEPT = (RowState.PENDING, RowState.DROPPED)


class PointsAtHome(MarkedBlock):
    """A marked block whose points were left in the round's home."""

    @classmethod
    def of(cls, item: MarkedBlock) -> "PointsAtHome":
        return cls(item.row_state, item.block.without_points())


# A shard of a round's output holds a region's rows, followed by one item with their stats.
OutputItem = MarkedBlock | StatsByState


class MarkedShards(NamedTuple):
    """Some `shards`, and the function with which a task reads one of them as marked blocks."""

    shards: Shards[Any]
    read: Producer[Any, MarkedBlock]


class Home(NamedTuple):
    """The `shards` that hold the rows of each of some `regions`, which were cut for `radius`."""

    shards: Shards[MarkedBlock]
    regions: Regions
    radius: float


@dataclass(frozen=True, eq=False)
class RoundOutput:
    """A round's output `shards`, and the `stats` of the rows in each of them.

    If there is a `home`, then the rows in the state `at_home` have left their points there.
    """

    shards: Shards[OutputItem]
    stats: dict[int, StatsByState]
    home: Home | None
    at_home: RowState | None

    def with_points(self, *row_states: RowState) -> Shards[OutputItem]:
        """Shards from which `blocks_in_states` reads the rows in `row_states` with their points."""
        if self.home is None or self.at_home not in row_states:
            return self.shards
        return self.shards.beside(self.home.shards)

    def rows(self, *row_states: RowState) -> MarkedShards:
        """The rows in `row_states`, with their points."""
        return MarkedShards(self.with_points(*row_states), partial(blocks_in_states, row_states))


def blocks_in_states(
    row_states: Sequence[RowState], shard: int, items: Iterator[OutputItem]
) -> Iterator[MarkedBlock]:
    """The blocks among a shard's `items` whose rows are in one of `row_states`.

    If the home follows the output among the items, then rows get back the points that they left.
    """
    waiting: list[MarkedBlock] = []
    for item in items:
        if not isinstance(item, MarkedBlock):
            break
        if item.row_state in row_states and isinstance(item, PointsAtHome):
            waiting.append(MarkedBlock(*item))
        elif item.row_state in row_states:
            yield item
    if not waiting:
        return
    row_state, rows = waiting[0].row_state, None
    for item in items:
        assert isinstance(item, MarkedBlock)
        if item.row_state is not RowState.HALO:
            rows = rows or _by_id(waiting)
            if len(found := _with_points_of(rows, item.block)):
                yield MarkedBlock(row_state, found)
    if rows is None:
        yield from waiting


def pending_from_home(items: Iterator[MarkedBlock]) -> Iterator[MarkedBlock]:
    """Give pending rows their points from the home, which follows them among the `items`.

    The home's own blocks are left out, and all other items pass through.
    """
    waiting: list[MarkedBlock] = []
    rows = None
    for item in items:
        if isinstance(item, PointsAtHome) and item.row_state is RowState.PENDING:
            waiting.append(item)
        elif isinstance(item, PointsAtHome) or item.row_state not in UNKEPT:
            yield item
        elif waiting:
            rows = rows or _by_id(waiting)
            if len(found := _with_points_of(rows, item.block)):
                yield MarkedBlock(RowState.PENDING, found)


def _by_id(items: list[MarkedBlock]) -> Block:
    block = join([item.block for item in items])
    return block.take(np.argsort(block.ids))


def _with_points_of(rows: Block, whole: Block) -> Block:
    """Those of `rows`, which are in the order of their ids, that `whole` has, with its points."""
    places = np.minimum(np.searchsorted(rows.ids, whole.ids), len(rows) - 1)
    found = np.flatnonzero(rows.ids[places] == whole.ids)
    points = whole.points if len(found) == len(whole) else whole.points.take(found)
    return replace(rows.take(places[found]), points=points)
