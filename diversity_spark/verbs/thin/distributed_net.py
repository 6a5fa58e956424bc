"""Thinning at one radius, in rounds. Spark shuffles the rows, and the driver sees only samples.

This is the paper's round 1 on partitions that are regions of space, with the conflicts at their
borders settled afterwards. A round cuts the rows that are still pending into regions. Each region

1. drops its rows that are near one kept in the round before;
2. sends the rows that may be kept to the regions within their reach, as guests;
3. keeps those that no earlier guest is near, and drops those that gave way to them.

The others are pending for the next round, whose regions are fewer and lie elsewhere. Under scores
a row is kept only when every better row near it is dropped, which gives the rows that one greedy
sweep would keep (Blelloch, Fineman and Shun). The first pending row is always settled, so it ends.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from diversity_spark.compute.block import SCORE, Block
from diversity_spark.runtime.datasets.passes import BLOCK_BYTES
from diversity_spark.runtime.datasets.reblocking import reblock
from diversity_spark.runtime.engines.shards import Router, Shards
from diversity_spark.verbs.thin.region_tasks import (
    Marked,
    Round,
    RowState,
    SweepSettings,
    as_halo,
    by_priority,
    marked,
)
from diversity_spark.verbs.thin.regions import Regions
from diversity_spark.verbs.thin.row_stats import RowStats, Sampling

# Guests only pass through a region, so it can take this many times as much of them as of its own.
_GUESTS_A_ROW = 4
# Under scores, a round lets only as many rows contend as make this many guests for each row.
_MOST_COPIES = 8
# Rows are routed in blocks of this much for each region, so that no item is tiny.
_BYTES_A_REGION = 2**17

StatsByState = dict[RowState, RowStats]


class MarkedShards(NamedTuple):
    """Shards, and how a task reads the marked rows of one."""

    shards: Shards
    read: Callable[[int, Iterator[Any]], Iterator[Marked]]


@dataclass(frozen=True, eq=False)
class DistributedNet:
    """The rows at one radius: the `outputs` of its rounds, and the stocks of each one's shards."""

    radius: float
    outputs: list[Shards]
    stats_by_state: list[dict[int, StatsByState]]
    sampling: Sampling

    def stats(self, *row_states: RowState) -> RowStats:
        shards = [
            stats_by_state for output in self.stats_by_state for stats_by_state in output.values()
        ]
        return self.sampling.merge(
            [stats_by_state[row_state] for stats_by_state in shards for row_state in row_states]
        )

    @property
    def kept(self) -> int:
        return self.stats(RowState.KEPT, RowState.KEPT_EARLIER).rows


def thin_at(
    rule: SweepSettings,
    rows: Sequence[MarkedShards],
    pending: RowStats,
    earlier: Sequence[MarkedShards],
    halo: RowStats,
    sampling: Sampling,
    fewest_regions: int,
    label: str,
) -> DistributedNet:
    """Settle the pending `rows`; the others among them pass through.

    `earlier` has the rows that were kept at a larger radius. The two stocks may be estimates.
    """
    net, hosts = DistributedNet(rule.radius, [], [], sampling), earlier
    while not net.outputs or pending.rows:
        wanted = math.ceil(max(pending.nbytes, halo.nbytes / _GUESTS_A_ROW) / rule.memory)
        wanted = wanted if net.outputs else max(wanted, fewest_regions)
        regions = Regions.of(pending.sample, wanted, rule.radius, rule.exact)
        this = Round(rule, regions, not net.outputs, _last_contender(pending.sample, regions))
        output, stats_by_state = _run(
            this, rows, hosts, sampling, f"{label}, round {len(net.outputs) + 1}"
        )
        net = DistributedNet(
            rule.radius, [*net.outputs, output], [*net.stats_by_state, stats_by_state], sampling
        )
        pending, halo = (
            sampling.merge([each[row_state] for each in stats_by_state.values()])
            for row_state in (RowState.PENDING, RowState.KEPT)
        )
        rows = [MarkedShards(output, partial(only, (RowState.PENDING,)))]
        hosts = [MarkedShards(output, partial(only, (RowState.KEPT,)))]
    return net


def only(row_states: Sequence[RowState], shard: int, items: Iterator[Any]) -> Iterator[Marked]:
    """The rows of these kinds in a round's output."""
    return (item for item in items if isinstance(item, Marked) and item.row_state in row_states)


def _run(
    this: Round,
    rows: Sequence[MarkedShards],
    hosts: Sequence[MarkedShards],
    sampling: Sampling,
    label: str,
) -> tuple[Shards, dict[int, StatsByState]]:
    count, step = this.regions.count, this.contend
    # Guests come last, so that a region has its own rows by then.
    routed = [(source.shards, partial(_to_homes, this, source.read)) for source in rows]
    routed += [(source.shards, partial(_to_hosts, this, source.read)) for source in hosts]
    shards = rows[0].shards.exchange_all(routed, count, f"{label}: sorting rows into regions")
    doing = label
    if this.has_borders:
        shards = shards.exchange(step, count, f"{label}: comparing within regions", own_first=True)
        step, doing = this.resolve, f"{label}: comparing across borders"
    counted = partial(_with_stocks, step, sampling.for_one_of(count), this.rule.keep_points)
    output = shards.exchange(counted, count, doing)
    return output, dict(chain(*output.collect(_stocks_in, label)))


def _last_contender(sample: Block | None, regions: Regions) -> tuple[float, int] | None:
    """Where rows are dense for the radius, the best go first, and drop most others cheaply."""
    if not sample or SCORE not in sample.tags:
        return None
    copies = sum(len(rows) for _, rows in regions.within_reach(sample)) / len(sample)
    if copies <= _MOST_COPIES:
        return None
    last = by_priority(sample)[int(len(sample) * _MOST_COPIES / copies)]
    return float(sample.tags[SCORE][last]), int(sample.ids[last])


def _to_homes(this: Round, read: Any, shard: int, items: Any) -> Iterator[tuple[int, Marked]]:
    waiting: list[Block] = []
    for item in read(shard, items):
        if item.row_state is RowState.PENDING:
            waiting.append(item.block)
        else:
            yield from (
                (shard % this.regions.count, part)
                for part in marked(item.row_state, item.block, this.rule)
            )
        if sum(block.nbytes for block in waiting) >= _routed_bytes(this):
            yield from _route(this.regions.homes, RowState.PENDING, waiting, this)
            waiting = []
    yield from _route(this.regions.homes, RowState.PENDING, waiting, this)


def _to_hosts(this: Round, read: Any, shard: int, items: Any) -> Iterator[tuple[int, Marked]]:
    if this.rule.radius:
        blocks = (as_halo(item.block) for item in read(shard, items))
        yield from _route(this.regions.within_reach, RowState.HALO, blocks, this)


def _route(
    descend: Any, row_state: RowState, blocks: Any, this: Round
) -> Iterator[tuple[int, Marked]]:
    for block in reblock(blocks, _routed_bytes(this)):
        for region, rows in descend(block):
            yield from ((region, item) for item in marked(row_state, rows, this.rule))


def _routed_bytes(this: Round) -> int:
    return min(max(BLOCK_BYTES, this.regions.count * _BYTES_A_REGION), this.rule.memory // 2)


def _with_stocks(
    step: Router, sampling: Sampling, keep_points: bool, region: int, items: Iterator[Any]
) -> Iterator[tuple[int, Any]]:
    stats_by_state = {row_state: RowStats() for row_state in RowState}
    for target, item in step(region, items):
        sampled = item.row_state is RowState.PENDING or (
            item.row_state is RowState.DROPPED and keep_points
        )
        stats_by_state[item.row_state] = sampling.add(
            stats_by_state[item.row_state], item.block, sampled
        )
        yield target, item
    yield region, stats_by_state


def _stocks_in(shard: int, items: Iterator[Any]) -> list[tuple[int, StatsByState]]:
    return [(shard, item) for item in items if not isinstance(item, Marked)]
