"""What one region does in a round of thinning. `rounds.py` says how the steps fit together."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from diversity_spark.common.progress import announce
from diversity_spark.compute.block import GAP, GROUP, SCORE, Block, join
from diversity_spark.compute.geometry.nets import states as state
from diversity_spark.compute.geometry.nets.sweep import sweep
from diversity_spark.compute.geometry.pairwise import measure_to
from diversity_spark.compute.metrics.points import Dense, Points
from diversity_spark.runtime.datasets.reblocking import reblock
from diversity_spark.verbs.thin.regions import Regions

# The id of the kept row that a row's GAP is to, or AWAY for an --away-from row.
NEAREST, AWAY = "nearest", -1
# Between a round's two steps: a row's state in the sweep, and its keeper's place in the region.
_STATE, _KEEPER_AT = "state", "keeper at"
# Spark holds many items at once while it shuffles them.
_ITEM_BYTES = 4 * 2**20


class RowState(Enum):
    PENDING = auto()  # Not settled yet.
    HALO = auto()  # A copy of a row of another region or round, which may drop rows here.
    KEPT = auto()
    KEPT_EARLIER = auto()  # Kept at a larger radius.
    DROPPED = auto()


class Marked(NamedTuple):
    """An item of a shuffle."""

    row_state: RowState
    block: Block


@dataclass(frozen=True)
class SweepSettings:
    """Rows nearer than `radius` cannot both stay. A task holds about `memory` of rows.

    If a smaller radius may follow, dropped rows `keep_points`.
    """

    radius: float
    exact: bool
    memory: int
    keep_points: bool = False


def marked(row_state: RowState, block: Block, rule: SweepSettings) -> Iterator[Marked]:
    """The rows as items of bounded size, with no more than their kind needs."""
    if row_state is RowState.DROPPED and not rule.keep_points:
        tags = {name: block.tags[name] for name in (NEAREST, GAP)}
        block = Block(_no_points(block.points), block.ids, tags=tags)
    step = max(1, len(block) * _ITEM_BYTES // max(block.nbytes, 1))
    return (
        Marked(row_state, block.take(slice(at, at + step))) for at in range(0, len(block), step)
    )


def by_priority(block: Block) -> np.ndarray:
    """Positions by falling score; without scores, farthest from the kept rows first; then by id."""
    merits = block.tags.get(SCORE, block.tags.get(GAP))
    return (
        np.argsort(block.ids, kind="stable") if merits is None else np.lexsort((block.ids, -merits))
    )


def near_halo_rows(
    block: Block, halo: Iterable[Block], rule: SweepSettings, any_score: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the id of a near guest of its group, or -1; and their distance.

    Unless `any_score`, only a guest counts that comes before the row by its score.
    """
    ids, gaps = np.full(len(block), -1), np.full(len(block), np.inf)
    for chunk in reblock(halo, rule.memory // 2):
        waiting = np.flatnonzero(ids < 0)
        both = join([chunk, block if len(waiting) == len(block) else block.take(waiting)])
        states = np.repeat(
            np.array([state.KEPT, state.PASSIVE], np.int8), [len(chunk), len(waiting)]
        )
        order = by_priority(both) if SCORE in both.tags and not any_score else np.arange(len(both))
        keepers = sweep(both.points, rule.radius, states, order, both.tags.get(GROUP), rule.exact)
        near = np.flatnonzero(keepers >= 0)
        rows = waiting[near - len(chunk)]
        ids[rows], gaps[rows] = both.ids[keepers[near]], _gaps(both.points, keepers)[near]
    return ids, gaps


@dataclass(frozen=True, eq=False)
class Round:
    """The two steps of a round, as routers.

    Its guests were `kept_earlier`, at a larger radius, or else in the round before. Under scores,
    only rows up to the score and the id in `last` may be kept in it.
    """

    rule: SweepSettings
    regions: Regions
    kept_earlier: bool
    last: tuple[float, int] | None

    @property
    def has_borders(self) -> bool:
        return self.regions.count > 1 and self.rule.radius > 0

    def contend(self, region: int, items: Iterator[Marked]) -> Iterator[tuple[int, Marked]]:
        """Drop the rows near kept guests. Then show the neighbours which rows may be kept here."""
        home, halo = list[Block](), list[Marked]()
        yield from ((region, item) for item in _until_guests(items, home, halo))
        if not home:
            return
        block, rule = _drained(home), self.rule
        if halo:
            ids, gaps = near_halo_rows(block, _blocks(halo, items), rule, self.kept_earlier)
            yield from ((region, item) for item in self._dropped(block, ids, gaps))
            block = block.take(np.flatnonzero(ids < 0))
        states, keepers = self._first_states(block), np.full(len(block), -1)
        if SCORE not in block.tags or not self.has_borders:
            keepers = self._sweep(block, states)
        if not self.has_borders:
            yield from ((region, item) for item in self._settled(block, states, keepers))
            return
        waiting = replace(block, tags={**block.tags, _STATE: states, _KEEPER_AT: keepers})
        yield from ((region, item) for item in marked(RowState.PENDING, waiting, rule))
        contenders = as_halo(block).take(np.flatnonzero(np.isin(states, (state.KEPT, state.OPEN))))
        for target, rows in self.regions.within_reach(contenders):
            # Without scores any order will do, so the lower region comes first.
            if target > region or (target < region and SCORE in block.tags):
                yield from ((target, item) for item in marked(RowState.HALO, rows, rule))

    def resolve(self, region: int, items: Iterator[Marked]) -> Iterator[tuple[int, Marked]]:
        """Keep the rows that no guest contends with, and drop those that gave way to them."""
        home, halo = list[Block](), list[Marked]()
        yield from ((region, item) for item in _until_guests(items, home, halo))
        if not home:
            return
        block = _drained(home)
        states, keepers = block.tags[_STATE].copy(), block.tags[_KEEPER_AT]
        block = block.without(_STATE).without(_KEEPER_AT)
        contenders = np.flatnonzero(np.isin(states, (state.KEPT, state.OPEN)))
        rivals = near_halo_rows(block.take(contenders), _blocks(halo, items), self.rule, False)[0]
        exposed = contenders[rivals >= 0]
        if SCORE in block.tags:
            states[exposed] = state.EXPOSED
            keepers = self._sweep(block, states)
        else:
            states[exposed] = state.UNDECIDED
            states[(keepers >= 0) & (states[keepers] == state.UNDECIDED)] = state.UNDECIDED
        yield from ((region, item) for item in self._settled(block, states, keepers))

    def _first_states(self, block: Block) -> np.ndarray:
        states = np.full(len(block), state.OPEN, np.int8)
        if self.last:
            scores, (score, last_id) = block.tags[SCORE], self.last
            states[(scores < score) | ((scores == score) & (block.ids > last_id))] = state.PASSIVE
        return states

    def _sweep(self, block: Block, states: np.ndarray) -> np.ndarray:
        rule, groups = self.rule, block.tags.get(GROUP)
        # Where there are several regions, the engine counts those that are done.
        progress = (
            partial(announce, "Comparing rows", total=len(block))
            if self.regions.count == 1
            else None
        )
        return sweep(
            block.points, rule.radius, states, by_priority(block), groups, rule.exact, progress
        )

    def _settled(self, block: Block, states: np.ndarray, keepers: np.ndarray) -> Iterator[Marked]:
        kept = block.take(np.flatnonzero(states == state.KEPT))
        yield from marked(
            RowState.KEPT,
            kept.take(by_priority(kept)) if self.rule.keep_points else kept,
            self.rule,
        )
        ids = np.where(states == state.DROPPED, block.ids[keepers], -1)
        yield from self._dropped(block, ids, _gaps(block.points, keepers))
        pending = np.flatnonzero(np.isin(states, (state.UNDECIDED, state.PASSIVE)))
        yield from marked(RowState.PENDING, block.take(pending), self.rule)

    def _dropped(self, block: Block, ids: np.ndarray, gaps: np.ndarray) -> Iterator[Marked]:
        """The rows that have a keeper in `ids`."""
        block = replace(block, tags={**block.tags, NEAREST: ids, GAP: gaps})
        if not self.rule.keep_points:
            block = replace(block, points=_no_points(block.points))
        return marked(RowState.DROPPED, block.take(np.flatnonzero(ids >= 0)), self.rule)


def _until_guests(
    items: Iterator[Marked], home: list[Block], halo: list[Marked]
) -> Iterator[Marked]:
    """Read up to the first guest, which goes to `halo`. Pending rows go to `home`, and the
    settled ones, which only pass through, are yielded.
    """
    for item in items:
        if item.row_state is RowState.HALO:
            halo.append(item)
            return
        if item.row_state is RowState.PENDING:
            home.append(item.block)
        else:
            yield item


def _blocks(*items: Iterable[Any]) -> Iterator[Block]:
    return (item.block for item in chain(*items))


def _drained(blocks: list[Block]) -> Block:
    """One block, with the pieces freed."""
    block = join(blocks)
    blocks.clear()
    return block


def as_halo(block: Block) -> Block:
    """With only the tags that decide whom a row may drop."""
    tags = {name: tag for name, tag in block.tags.items() if name in (SCORE, GROUP)}
    return Block(block.points, block.ids, tags=tags)


def _no_points(points: Points) -> Points:
    return Dense(points.metric, np.empty((len(points), 0)))


def _gaps(points: Points, keepers: np.ndarray) -> np.ndarray:
    gaps = np.empty(len(points))
    measure_to(
        points.view, points.view, np.where(keepers < 0, np.arange(len(points)), keepers), gaps
    )
    return gaps
