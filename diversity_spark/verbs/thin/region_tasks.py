"""How one region keeps and drops its rows. `distributed_net.py` describes a whole round.

A row's state between shuffles is a `RowState`. Within a task, the sweep tracks finer states, which
are defined in `compute/geometry/nets/states.py`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from diversity_spark.common.progress import announce
from diversity_spark.compute.block import GAP, GROUP, SCORE, Block, join
from diversity_spark.compute.geometry.nets import states as state
from diversity_spark.compute.geometry.nets.sweep import sweep
from diversity_spark.compute.geometry.pairwise import measure_to
from diversity_spark.compute.metrics.points import Dense, Points
from diversity_spark.runtime.datasets.reblocking import reblock
from diversity_spark.verbs.thin.regions import Regions

# A dropped row's NEAREST tag is the id of the kept row that was found near it, and its GAP tag is
# their distance. NEAREST has the value AWAY if the near row is an --away-from row.
NEAREST, AWAY = "nearest", -1
# Tags that a row carries only from `propose` to `resolve`: its state in the sweep, and the position
# of its keeper among the region's rows.
_STATE, _KEEPER_AT = "state", "keeper at"
# The size of an item in a shuffle. It is small because Spark holds many items at once.
_ITEM_BYTES = 4 * 2**20


class RowState(Enum):
    """What has been decided about a row, or that it is only a copy."""

    PENDING = auto()  # Neither kept nor dropped yet.
    HALO = auto()  # A copy of a row of another region or round, which may drop rows here.
    KEPT = auto()
    KEPT_EARLIER = auto()  # Kept at a larger radius.
    DROPPED = auto()


class MarkedBlock(NamedTuple):
    """A block whose rows are all in the same state. It is the item that rounds shuffle."""

    row_state: RowState
    block: Block


@dataclass(frozen=True)
class SweepSettings:
    """The settings that all regions share at one radius.

    Two rows that are nearer than `radius` cannot both be kept, though a sweep that is not `exact`
    may miss such a pair. A task holds about `memory` bytes of rows. With `keep_points`, dropped
    rows retain their points and tags, because a smaller radius may yet keep them.
    """

    radius: float
    exact: bool
    memory: int
    keep_points: bool = False


def as_items(row_state: RowState, block: Block, settings: SweepSettings) -> Iterator[MarkedBlock]:
    """Cut `block` into items for a shuffle, leaving out what rows in `row_state` no longer need."""
    if row_state is RowState.DROPPED and not settings.keep_points:
        tags = {name: block.tags[name] for name in (NEAREST, GAP)}
        block = Block(_no_points(block.points), block.ids, tags=tags)
    step = max(1, len(block) * _ITEM_BYTES // max(block.nbytes, 1))
    return (
        MarkedBlock(row_state, block.take(slice(start, start + step)))
        for start in range(0, len(block), step)
    )


def by_priority(block: Block) -> np.ndarray:
    """The positions of the rows, in the order in which a sweep visits them.

    The highest score comes first. Without scores the largest GAP comes first, if the rows have that
    tag. Ties go to the lower id.
    """
    priorities = block.tags.get(SCORE, block.tags.get(GAP))
    if priorities is None:
        return np.argsort(block.ids, kind="stable")
    return np.lexsort((block.ids, -priorities))


def near_halo_rows(
    block: Block, halo: Iterable[Block], settings: SweepSettings, any_score: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `block`, the id of a near `halo` row of its group, and their distance.

    A row that has none gets -1 and infinity. If the rows have scores, a halo row counts only if it
    comes before the row in `by_priority`, unless `any_score` is set.
    """
    ids, gaps = np.full(len(block), -1), np.full(len(block), np.inf)
    for chunk in reblock(halo, settings.memory // 2):
        unmatched = np.flatnonzero(ids < 0)
        both = join([chunk, block if len(unmatched) == len(block) else block.take(unmatched)])
        states = np.repeat(
            np.array([state.KEPT, state.PASSIVE], np.int8), [len(chunk), len(unmatched)]
        )
        order = by_priority(both) if SCORE in both.tags and not any_score else np.arange(len(both))
        groups = both.tags.get(GROUP)
        keepers = sweep(both.points, settings.radius, states, order, groups, settings.exact)
        near = np.flatnonzero(keepers >= 0)
        rows = unmatched[near - len(chunk)]
        ids[rows], gaps[rows] = both.ids[keepers[near]], _gaps(both.points, keepers)[near]
    return ids, gaps


@dataclass(frozen=True, eq=False)
class Round:
    """One round, whose two steps `propose` and `resolve` are routers that run once in each region.

    If the round `is_first` at its radius, the halo rows that `propose` receives were kept at a
    larger radius, and they drop any near row whatever its score. In later rounds they were kept in
    the round before. `last_candidate` is the score and the id of the worst row that this round may
    keep, if there is such a limit.
    """

    settings: SweepSettings
    regions: Regions
    is_first: bool
    last_candidate: tuple[float, int] | None

    @property
    def has_borders(self) -> bool:
        """Whether rows of different regions can conflict. If not, `propose` is the only step."""
        return self.regions.count > 1 and self.settings.radius > 0

    def propose(
        self, region: int, items: Iterator[MarkedBlock]
    ) -> Iterator[tuple[int, MarkedBlock]]:
        """Drop the rows near an already kept row, and send the candidates to the regions nearby.

        Without scores, the candidates are the rows that a sweep of this region keeps. With scores,
        the sweep waits for `resolve`, and every row up to `last_candidate` is a candidate.
        """
        own, halo = list[Block](), list[MarkedBlock]()
        yield from _sent_to(region, _read_until_halo(items, own, halo))
        if not own:
            return
        block, settings = _join_and_clear(own), self.settings
        if halo:
            ids, gaps = near_halo_rows(block, _blocks(halo, items), settings, self.is_first)
            yield from _sent_to(region, self._dropped(block, ids, gaps))
            block = block.take(np.flatnonzero(ids < 0))
        states, keepers = self._first_states(block), np.full(len(block), -1)
        if SCORE not in block.tags or not self.has_borders:
            keepers = self._sweep(block, states)
        if not self.has_borders:
            yield from _sent_to(region, self._output(block, states, keepers))
            return
        tagged = replace(block, tags={**block.tags, _STATE: states, _KEEPER_AT: keepers})
        yield from _sent_to(region, as_items(RowState.PENDING, tagged, settings))
        for target, rows in self.regions.within_reach(as_halo(block).take(_candidates(states))):
            # Without scores any order of the rows will do. The lower region's rows are taken to
            # come first, so only higher regions need the candidates.
            if target > region or (target < region and SCORE in block.tags):
                yield from _sent_to(target, as_items(RowState.HALO, rows, settings))

    def resolve(
        self, region: int, items: Iterator[MarkedBlock]
    ) -> Iterator[tuple[int, MarkedBlock]]:
        """Keep the candidates that no earlier candidate is near, and drop the rows near them.

        A candidate that is near an earlier one of another region stays pending, and so do the rows
        whose decisions depend on it.
        """
        own, halo = list[Block](), list[MarkedBlock]()
        yield from _sent_to(region, _read_until_halo(items, own, halo))
        if not own:
            return
        block = _join_and_clear(own)
        states, keepers = block.tags[_STATE].copy(), block.tags[_KEEPER_AT]
        block = block.without(_STATE).without(_KEEPER_AT)
        candidates = _candidates(states)
        near_ids = near_halo_rows(
            block.take(candidates), _blocks(halo, items), self.settings, any_score=False
        )[0]
        in_conflict = candidates[near_ids >= 0]
        if SCORE in block.tags:
            states[in_conflict] = state.EXPOSED
            keepers = self._sweep(block, states)
        else:
            states[in_conflict] = state.UNDECIDED
            states[(keepers >= 0) & (states[keepers] == state.UNDECIDED)] = state.UNDECIDED
        yield from _sent_to(region, self._output(block, states, keepers))

    def _first_states(self, block: Block) -> np.ndarray:
        """The states before a sweep: OPEN, or PASSIVE for rows worse than `last_candidate`."""
        states = np.full(len(block), state.OPEN, np.int8)
        if self.last_candidate:
            scores, (score, last_id) = block.tags[SCORE], self.last_candidate
            states[(scores < score) | ((scores == score) & (block.ids > last_id))] = state.PASSIVE
        return states

    def _sweep(self, block: Block, states: np.ndarray) -> np.ndarray:
        """Update `states` by a greedy sweep, and return each row's keeper's position, or -1."""
        radius, exact, groups = self.settings.radius, self.settings.exact, block.tags.get(GROUP)
        # With several regions, the engine shows progress by counting the finished ones.
        progress = None
        if self.regions.count == 1:
            progress = partial(announce, "Comparing rows", total=len(block))
        return sweep(block.points, radius, states, by_priority(block), groups, exact, progress)

    def _output(
        self, block: Block, states: np.ndarray, keepers: np.ndarray
    ) -> Iterator[MarkedBlock]:
        """The region's rows as KEPT, DROPPED or PENDING, according to their states in the sweep."""
        kept = block.take(np.flatnonzero(states == state.KEPT))
        if self.settings.keep_points:
            # --keep drops its surplus from the end, so the best rows must come first.
            kept = kept.take(by_priority(kept))
        yield from as_items(RowState.KEPT, kept, self.settings)
        ids = np.where(states == state.DROPPED, block.ids[keepers], -1)
        yield from self._dropped(block, ids, _gaps(block.points, keepers))
        pending = np.flatnonzero(np.isin(states, (state.UNDECIDED, state.PASSIVE)))
        yield from as_items(RowState.PENDING, block.take(pending), self.settings)

    def _dropped(self, block: Block, ids: np.ndarray, gaps: np.ndarray) -> Iterator[MarkedBlock]:
        """The rows whose entry in `ids` names a keeper, as DROPPED and tagged with that keeper."""
        block = replace(block, tags={**block.tags, NEAREST: ids, GAP: gaps})
        if not self.settings.keep_points:
            block = replace(block, points=_no_points(block.points))
        return as_items(RowState.DROPPED, block.take(np.flatnonzero(ids >= 0)), self.settings)


def as_halo(block: Block) -> Block:
    """The rows with only the tags that halo rows need, which are the score and the group."""
    tags = {name: tag for name, tag in block.tags.items() if name in (SCORE, GROUP)}
    return Block(block.points, block.ids, tags=tags)


def _read_until_halo(
    items: Iterator[MarkedBlock], own: list[Block], halo: list[MarkedBlock]
) -> Iterator[MarkedBlock]:
    """Read `items` up to the first halo item, and append that item to `halo`.

    The blocks of pending rows are appended to `own`. Rows that are already decided only pass
    through the region, so they are yielded. The remaining halo items are left unread in `items`.
    """
    for item in items:
        if item.row_state is RowState.HALO:
            halo.append(item)
            return
        if item.row_state is RowState.PENDING:
            own.append(item.block)
        else:
            yield item


def _sent_to(region: int, items: Iterable[MarkedBlock]) -> Iterator[tuple[int, MarkedBlock]]:
    return ((region, item) for item in items)


def _blocks(*items: Iterable[MarkedBlock]) -> Iterator[Block]:
    return (item.block for item in chain(*items))


def _join_and_clear(blocks: list[Block]) -> Block:
    """Join `blocks`, and empty the list so that their memory is freed."""
    block = join(blocks)
    blocks.clear()
    return block


def _candidates(states: np.ndarray) -> np.ndarray:
    """The positions of the rows that this round may keep."""
    return np.flatnonzero(np.isin(states, (state.KEPT, state.OPEN)))


def _no_points(points: Points) -> Points:
    """Placeholders for `points` that have no coordinates, and so take no memory."""
    return Dense(points.metric, np.empty((len(points), 0)))


def _gaps(points: Points, keepers: np.ndarray) -> np.ndarray:
    """Each point's distance to the point at its position in `keepers`, or to itself for -1."""
    gaps = np.empty(len(points))
    others = np.where(keepers < 0, np.arange(len(points)), keepers)
    measure_to(points.view, points.view, others, gaps)
    return gaps
