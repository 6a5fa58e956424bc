"""The passes of k-medoids: the mean distance, rows that may be better, and neighbour lists."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from diversity_spark.algorithms.coresets.weighted_sample import draw, lots
from diversity_spark.algorithms.problem.quotas import groups_of
from diversity_spark.algorithms.search.neighbour_lists import NeighbourLists, list_neighbours
from diversity_spark.compute.block import GAP, GROUP, Block, join
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.kernels.jit import noalloc_kernel
from diversity_spark.compute.labels import by_label, first_of_each
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.points import Points, concat, to_common_layout
from diversity_spark.runtime.datasets.passes import Pass


def clusters_of(block: Block, picks: Points) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest pick and its gap. An --away-from row that is nearer counts as pick k."""
    owners, gaps = nearest(block.points, picks)
    if GAP in block.tags:
        owned = block.tags[GAP] < gaps
        return np.where(owned, len(picks), owners), np.where(owned, block.tags[GAP], gaps)
    return owners, gaps


class Nominees(NamedTuple):
    """Rows that may be better picks. Each competes by its merit with the others in its contest."""

    rows: Block
    contests: np.ndarray
    merits: np.ndarray


@dataclass(frozen=True, eq=False)
class Nomination:
    """How a scan chooses rows: `central` ones for each pick, and `random` ones in all.

    A row is central if it is nearer than its pick to the judges, which are up to `panel` other rows
    of the cluster: those that `judges` gives with their clusters, and then the block's own. Only a
    `share` of the rows is judged. Random rows are drawn by their gap, to reach what no pick serves.
    `groups` has each pick's, under quotas.
    """

    judges: Callable[[], tuple[Points, np.ndarray]]
    panel: int
    share: float
    central: int
    random: int
    groups: np.ndarray | None
    seed: int

    def room(self, k: int) -> np.ndarray:
        """The winners of each contest: for each pick, then for its rivals from other groups."""
        contests = k if self.groups is None else 2 * k
        return np.append(np.full(contests, self.central), self.random)

    def among(self, block: Block, picks: Points, owners: np.ndarray, gaps: np.ndarray) -> Nominees:
        k, chances = len(picks), lots(block, self.seed)
        sizes = gaps
        if self.groups is not None:
            # A rare group gets its part of the rows, since a quota may demand them.
            groups = groups_of(block)
            counts = np.bincount(groups)
            sizes = gaps * (1 + len(block) / len(counts) / counts[groups])
        priorities = sizes / chances
        count = min(self.random, len(block))
        drawn = np.flatnonzero(
            (priorities >= np.partition(priorities, -count)[-count]) & (gaps > 0)
        )
        served = np.flatnonzero(owners < k)
        judged = served[(chances[served] > 1 - self.share) & (gaps[served] > 0)]
        contests = owners[judged]
        if self.groups is not None:
            contests = contests + k * (block.tags[GROUP][judged] != self.groups[contests])
        merits = self._merits(block.points, picks, owners, judged, served)
        return self.winners(
            block,
            np.concatenate([judged, drawn]),
            np.concatenate([contests, np.full(len(drawn), len(self.room(k)) - 1)]),
            np.concatenate([merits, priorities[drawn]]),
            k,
        )

    def winners(
        self, block: Block, rows: np.ndarray, contests: np.ndarray, merits: np.ndarray, k: int
    ) -> Nominees:
        order = np.argsort(-merits, kind="stable")
        won = order[first_of_each(contests[order], self.room(k))]
        return Nominees(block.take(rows[won]), contests[won], merits[won])

    def _merits(
        self,
        points: Points,
        picks: Points,
        owners: np.ndarray,
        rows: np.ndarray,
        served: np.ndarray,
    ) -> np.ndarray:
        k, (judges, clusters) = len(picks), self.judges()
        own = served[:: len(served) // (self.panel * k) + 1]
        judges, clusters = concat([judges, points.take(own)]), np.append(clusters, owners[own])
        seated = by_label(first_of_each(clusters, np.full(k, self.panel)), clusters)
        starts = np.searchsorted(clusters[seated], np.arange(k + 1))
        # In the order of the clusters, a panel is read from the processor's cache.
        order = by_label(np.arange(len(rows)), owners[rows])
        points, judges, picks = to_common_layout(points, judges, picks)
        merits = np.empty(len(rows))
        views = points.view, judges.view, picks.view
        _judge(*views, rows, owners, order, seated, starts, np.empty(self.panel), merits)
        return merits


@noalloc_kernel
def _judge(
    points: Any,
    judges: Any,
    picks: Any,
    rows: np.ndarray,
    owners: np.ndarray,
    order: np.ndarray,
    seated: np.ndarray,
    starts: np.ndarray,
    gaps: np.ndarray,
    merits: np.ndarray,
) -> None:
    """What a row saves each judge against the pick. Neither is judged by its own point."""
    cluster = -1
    for place in order:
        i = rows[place]
        first, count = starts[owners[i]], starts[owners[i] + 1] - starts[owners[i]]
        if owners[i] != cluster:
            cluster = owners[i]
            for at in range(count):
                gaps[at] = distance(picks, cluster, judges, seated[first + at])
        saved, votes = 0.0, 0
        for at in range(count):
            gap = distance(points, i, judges, seated[first + at])
            if gap > 0 and gaps[at] > 0:
                saved, votes = saved + gaps[at] - gap, votes + 1
        merits[place] = saved / votes if votes else -np.inf


class GapSum(NamedTuple):
    """The sum of the gaps of `rows` rows."""

    total: float
    rows: int
    nominees: Nominees | None


@dataclass(frozen=True, eq=False)
class GapSumScan(Pass[GapSum]):
    """The exact cost of the k `picks`; and with a `nomination`, rows that may lower it."""

    picks: Callable[[], Points]
    k: int
    nomination: Nomination | None

    def look(self, block: Block) -> GapSum:
        picks, nomination = self.picks(), self.nomination
        owners, gaps = clusters_of(block, picks)
        nominees = nomination.among(block, picks, owners, gaps) if nomination else None
        return GapSum(float(gaps.sum()), len(block), nominees)

    def merge(self, findings: list[GapSum]) -> GapSum:
        totals, counts, found = zip(*findings, strict=True)
        nominees = None
        if self.nomination:
            blocks, contests, merits = zip(*found, strict=True)
            rows, figures = join(blocks), (np.concatenate(contests), np.concatenate(merits))
            nominees = self.nomination.winners(rows, np.arange(len(rows)), *figures, self.k)
        return GapSum(sum(totals), sum(counts), nominees)

    def result_bytes(self, row_bytes: int) -> int:
        return int(self.nomination.room(self.k).sum()) * row_bytes if self.nomination else 0


@dataclass(frozen=True, eq=False)
class SampledCosts(Pass[np.ndarray]):
    """The sum of the gaps to each of several sets of picks, estimated on a `share` of the rows."""

    draws: Callable[[], Sequence[Points]]
    share: float
    seed: int

    def look(self, block: Block) -> np.ndarray:
        rows, weights = draw(block, self.share, self.seed)
        return np.array([(clusters_of(rows, picks)[1] * weights).sum() for picks in self.draws()])

    def merge(self, findings: list[np.ndarray]) -> np.ndarray:
        return np.sum(findings, axis=0)

    def result_bytes(self, row_bytes: int) -> int:
        return 0


Listed = list[tuple[NeighbourLists, np.ndarray]]


@dataclass(frozen=True, eq=False)
class ListScan(Pass[Listed]):
    """The neighbour lists of a `share` of the rows, with how many rows each stands for.

    The first k `candidates` are the picks. In many dimensions a list is far smaller than a point,
    so the driver can search with more clients than it could hold.
    """

    candidates: Callable[[], Points]
    k: int
    length: int
    share: float
    seed: int

    def look(self, block: Block) -> Listed:
        rows, weights = draw(block, self.share, self.seed)
        if not rows:
            return []
        picks = np.arange(self.k)
        return [(list_neighbours(rows, weights, self.candidates(), picks, self.length), weights)]

    def merge(self, findings: list[Listed]) -> Listed:
        return [part for found in findings for part in found]

    def result_bytes(self, row_bytes: int) -> int:
        return 0
