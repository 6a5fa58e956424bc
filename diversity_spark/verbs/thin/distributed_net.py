"""Building the net at one radius, in rounds. The engine shuffles rows, and the driver sees samples.

This is the paper's round 1, run on partitions that are regions of space, with the conflicts at
their borders resolved afterwards. A round cuts the rows that are still pending into regions. Halo
rows are copies of rows from elsewhere, which a region receives because they may be near its own.
Each region

1. drops its rows that are near a row that was kept in the round before;
2. sends its candidates, which are the rows that it may keep, as halo rows to the regions nearby;
3. keeps each candidate that has no earlier halo row near it, and drops the rows near those it kept.

All other rows are pending in the next round, which has new borders and usually fewer regions. With
--score, a row is kept only once every better row near it has been dropped, so the result is that of
a single greedy sweep (Blelloch, Fineman and Shun). Every round decides at least the first pending
row, so the rounds come to an end.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from diversity_spark.compute.block import SCORE, Block
from diversity_spark.runtime.datasets.passes import BLOCK_BYTES
from diversity_spark.runtime.datasets.reblocking import reblock
from diversity_spark.runtime.engines.shards import Item, Producer, Router, Shards
from diversity_spark.verbs.thin.region_tasks import (
    MarkedBlock,
    Round,
    RowState,
    SweepSettings,
    as_halo,
    as_items,
    by_priority,
)
from diversity_spark.verbs.thin.regions import Regions
from diversity_spark.verbs.thin.row_stats import NO_ROWS, RowStats, Sampling

# A region reads its halo rows in chunks and never holds them all, so it may receive this many times
# as many bytes of halo rows as of its own rows.
_HALO_RATIO = 4
# With --score, a round limits its candidates so that it sends about this many halo rows, at most,
# for each pending row.
_MOST_COPIES = 8
# A task routes its rows in blocks of this many bytes for each region, so that the items that it
# sends are not tiny.
_BYTES_PER_REGION = 2**17

StatsByState = dict[RowState, RowStats]
# A shard of a round's output holds a region's rows, followed by one item with their stats.
OutputItem = MarkedBlock | StatsByState


class MarkedShards(NamedTuple):
    """Some `shards`, and the function with which a task reads one of them as marked blocks."""

    shards: Shards[Any]
    read: Producer[Any, MarkedBlock]


@dataclass(frozen=True, eq=False)
class DistributedNet:
    """The net at one radius, which stays on the cluster as the `outputs` of its rounds.

    `shard_stats[i][shard]` describes the rows in that shard of `outputs[i]`.
    """

    radius: float
    outputs: list[Shards[OutputItem]]
    shard_stats: list[dict[int, StatsByState]]
    sampling: Sampling

    def stats(self, *row_states: RowState) -> RowStats:
        """The stats of the rows that are in any of `row_states`, over all rounds."""
        shards = [shard for output in self.shard_stats for shard in output.values()]
        return self.sampling.merge([shard[each] for shard in shards for each in row_states])

    @property
    def kept(self) -> int:
        """The number of kept rows, including those that were kept at a larger radius."""
        return self.stats(RowState.KEPT, RowState.KEPT_EARLIER).rows


def build_net(
    settings: SweepSettings,
    rows: Sequence[MarkedShards],
    pending: RowStats,
    halo_rows: Sequence[MarkedShards],
    halo: RowStats,
    sampling: Sampling,
    min_regions: int,
) -> DistributedNet:
    """Run rounds until each PENDING row among `rows` is kept or dropped.

    Rows in any other state pass through to the first round's output. `halo_rows` are the rows that
    were kept at a larger radius. `pending` and `halo` describe the pending rows and the halo rows,
    and may be estimates. The first round has at least `min_regions` regions, if the sample allows.
    """
    outputs: list[Shards[OutputItem]] = []
    shard_stats: list[dict[int, StatsByState]] = []
    while not outputs or pending.rows:
        is_first = not outputs
        round_ = _plan_round(settings, pending, halo, is_first, min_regions if is_first else 0)
        label = f"Thinning at {settings.radius:.4g}, round {len(outputs) + 1}"
        output, stats = _run_round(round_, rows, halo_rows, sampling, label)
        outputs.append(output)
        shard_stats.append(stats)
        pending = sampling.merge([shard[RowState.PENDING] for shard in stats.values()])
        halo = sampling.merge([shard[RowState.KEPT] for shard in stats.values()])
        rows = [MarkedShards(output, partial(blocks_in_states, (RowState.PENDING,)))]
        halo_rows = [MarkedShards(output, partial(blocks_in_states, (RowState.KEPT,)))]
    return DistributedNet(settings.radius, outputs, shard_stats, sampling)


def blocks_in_states(
    row_states: Sequence[RowState], shard: int, items: Iterator[OutputItem]
) -> Iterator[MarkedBlock]:
    """The blocks among a shard's `items` whose rows are in one of `row_states`."""
    return (
        item for item in items if isinstance(item, MarkedBlock) and item.row_state in row_states
    )


def _plan_round(
    settings: SweepSettings, pending: RowStats, halo: RowStats, is_first: bool, min_regions: int
) -> Round:
    """A round with enough regions that each one's rows fit in `--memory`."""
    needed = math.ceil(max(pending.nbytes, halo.nbytes / _HALO_RATIO) / settings.memory)
    regions = Regions.of(pending.sample, max(needed, min_regions), settings.radius, settings.exact)
    return Round(settings, regions, is_first, _last_candidate(pending.sample, regions))


def _last_candidate(sample: Block | None, regions: Regions) -> tuple[float, int] | None:
    """The score and the id of the worst row that a round may keep, or None for no such limit.

    With --score, every candidate is sent to each region within its reach. If that would make too
    many copies, only the best rows are candidates. The rows are then dense for the radius, so those
    few drop most of the others.
    """
    if not sample or SCORE not in sample.tags:
        return None
    copies = sum(len(rows) for _, rows in regions.within_reach(sample)) / len(sample)
    if copies <= _MOST_COPIES:
        return None
    last = by_priority(sample)[int(len(sample) * _MOST_COPIES / copies)]
    return float(sample.tags[SCORE][last]), int(sample.ids[last])


def _run_round(
    round_: Round,
    rows: Sequence[MarkedShards],
    halo_rows: Sequence[MarkedShards],
    sampling: Sampling,
    label: str,
) -> tuple[Shards[OutputItem], dict[int, StatsByState]]:
    """Run a round's shuffles, and return its output and the stats of each shard of the output."""
    count = round_.regions.count
    # The halo rows come last, so that a region has all of its own rows when they arrive.
    routed = [(shards, partial(_route_rows, round_, read)) for shards, read in rows]
    routed += [(shards, partial(_route_halo, round_, read)) for shards, read in halo_rows]
    shards = rows[0].shards.exchange_all(routed, count, f"{label}: sorting rows into regions")
    last_step, last_label = round_.propose, label
    if round_.has_borders:
        within = f"{label}: comparing within regions"
        shards = shards.exchange(round_.propose, count, within, own_first=True)
        last_step, last_label = round_.resolve, f"{label}: comparing across borders"
    keep_points = round_.settings.keep_points
    router = partial(_with_stats, last_step, sampling.for_one_of(count), keep_points)
    output = shards.exchange(router, count, last_label)
    return output, dict(chain(*output.collect(_stats_in, label)))


def _route_rows(
    round_: Round, read: Producer[Item, MarkedBlock], shard: int, items: Iterator[Item]
) -> Iterator[tuple[int, MarkedBlock]]:
    """Send each pending row to its region. Decided rows only pass through, in any region."""
    regions, buffered = round_.regions, list[Block]()
    for row_state, block in read(shard, items):
        if row_state is RowState.PENDING:
            buffered.append(block)
        else:
            for item in as_items(row_state, block, round_.settings):
                yield shard % regions.count, item
        if sum(each.nbytes for each in buffered) >= _routed_bytes(round_):
            yield from _route(round_, regions.by_region, RowState.PENDING, buffered)
            buffered = []
    yield from _route(round_, regions.by_region, RowState.PENDING, buffered)


def _route_halo(
    round_: Round, read: Producer[Item, MarkedBlock], shard: int, items: Iterator[Item]
) -> Iterator[tuple[int, MarkedBlock]]:
    """Send a copy of each kept row to every region that may hold a row near it."""
    if round_.settings.radius:
        blocks = (as_halo(item.block) for item in read(shard, items))
        yield from _route(round_, round_.regions.within_reach, RowState.HALO, blocks)


def _route(
    round_: Round,
    targets_of: Callable[[Block], Iterator[tuple[int, Block]]],
    row_state: RowState,
    blocks: Iterable[Block],
) -> Iterator[tuple[int, MarkedBlock]]:
    """Mark the rows with `row_state`, and send them to the regions that `targets_of` gives."""
    for block in reblock(blocks, _routed_bytes(round_)):
        for region, rows in targets_of(block):
            yield from ((region, item) for item in as_items(row_state, rows, round_.settings))


def _routed_bytes(round_: Round) -> int:
    """The size of the blocks that a task divides among the regions."""
    wanted = max(BLOCK_BYTES, round_.regions.count * _BYTES_PER_REGION)
    return min(wanted, round_.settings.memory // 2)


def _with_stats(
    step: Router[MarkedBlock, MarkedBlock],
    sampling: Sampling,
    keep_points: bool,
    region: int,
    items: Iterator[MarkedBlock],
) -> Iterator[tuple[int, OutputItem]]:
    """Send on what `step` yields for a region, followed by the stats of those rows.

    Only rows that a later round may cut into regions are sampled. These are the pending rows, and
    with `keep_points` also the dropped rows.
    """
    stats = dict.fromkeys(RowState, NO_ROWS)
    for target, item in step(region, items):
        row_state = item.row_state
        sampled = row_state is RowState.PENDING or (row_state is RowState.DROPPED and keep_points)
        stats[row_state] = sampling.add(stats[row_state], item.block, sampled)
        yield target, item
    yield region, stats


def _stats_in(shard: int, items: Iterator[OutputItem]) -> list[tuple[int, StatsByState]]:
    return [(shard, item) for item in items if not isinstance(item, MarkedBlock)]
