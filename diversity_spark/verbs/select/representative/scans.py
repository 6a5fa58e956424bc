"""The passes of k-medoids: measuring picks, finding candidates, and listing rows' neighbours.

A field that is a function without arguments loads a broadcast value inside the task.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diversity_spark.algorithms.coresets.weighted_sample import draw, uniforms
from diversity_spark.algorithms.problem.quotas import groups_of
from diversity_spark.algorithms.search.neighbour_lists import NeighbourLists, list_neighbours
from diversity_spark.compute.block import GAP, GROUP, Block, join
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.products import is_wide
from diversity_spark.compute.kernels.jit import inline_kernel, noalloc_kernel
from diversity_spark.compute.labels import by_label, first_of_each
from diversity_spark.compute.metrics.distance import distance
from diversity_spark.compute.metrics.metric import View
from diversity_spark.compute.metrics.points import Points, to_common_layout
from diversity_spark.runtime.datasets.passes import Pass


def clusters_of(block: Block, picks: Points) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the position of its nearest pick, and their distance.

    If an `--away-from` row is nearer than every pick, the position is k, and the distance is to
    that row.
    """
    owners, gaps = nearest(block.points, picks)
    if GAP in block.tags:
        is_away = block.tags[GAP] < gaps
        return np.where(is_away, len(picks), owners), np.where(is_away, block.tags[GAP], gaps)
    return owners, gaps


class MedoidCandidates(NamedTuple):
    """Rows that may be better picks than the current ones.

    Row i is in the bucket `buckets[i]`, and a bucket keeps its rows with the highest `scores`.
    `CandidateFinder` defines both. The scores have nothing to do with `--score`.
    """

    rows: Block
    buckets: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True, eq=False)
class CandidateFinder:
    """How a scan chooses candidates: `central` rows for each pick, and `random` rows in all.

    Central rows could replace their own pick. A row is scored by how much nearer than the pick it
    is, on average, to the *reference rows* of the pick's cluster. A cluster has up to `per_cluster`
    reference rows: first those that `references` loads, together with their clusters, and then rows
    of the block itself. Only a `share` of the rows is scored.

    Random rows are drawn with a chance that grows with their gap, to reach regions that no pick
    serves.

    Each pick has a bucket for its central rows, and one last bucket holds the random rows. Under
    quotas, `groups` has each pick's group, and each pick has a second bucket for central rows of
    other groups.
    """

    references: Callable[[], tuple[Points, np.ndarray]]
    per_cluster: int
    share: float
    central: int
    random: int
    groups: np.ndarray | None
    seed: int

    def capacities(self, k: int) -> np.ndarray:
        """The number of rows that each bucket keeps."""
        buckets = k if self.groups is None else 2 * k
        return np.append(np.full(buckets, self.central), self.random)

    def find(
        self, block: Block, picks: Points, owners: np.ndarray, gaps: np.ndarray
    ) -> MedoidCandidates:
        """The block's candidates. `owners` and `gaps` are as `clusters_of` gives them."""
        k, randoms = len(picks), uniforms(block, self.seed)
        sizes = gaps
        if self.groups is not None:
            # Rows of a rare group are drawn more often, since a quota may demand them.
            groups = groups_of(block)
            counts = np.bincount(groups)
            sizes = gaps * (1 + len(block) / len(counts) / counts[groups])
        priorities = sizes / randoms
        count = min(self.random, len(block))
        drawn = np.flatnonzero(
            (priorities >= np.partition(priorities, -count)[-count]) & (gaps > 0)
        )
        clustered = np.flatnonzero(owners < k)
        tested = clustered[(randoms[clustered] > 1 - self.share) & (gaps[clustered] > 0)]
        buckets = owners[tested]
        if self.groups is not None:
            buckets = buckets + k * (block.tags[GROUP][tested] != self.groups[buckets])
        scores = self._savings(block.points, picks, owners, gaps, tested, clustered)
        return self.best_of_buckets(
            block,
            np.concatenate([tested, drawn]),
            np.concatenate([buckets, np.full(len(drawn), len(self.capacities(k)) - 1)]),
            np.concatenate([scores, priorities[drawn]]),
            k,
        )

    def best_of_buckets(
        self, block: Block, rows: np.ndarray, buckets: np.ndarray, scores: np.ndarray, k: int
    ) -> MedoidCandidates:
        """Keep the highest scores of each bucket. `rows` are positions in `block`."""
        order = np.argsort(-scores, kind="stable")
        best = order[first_of_each(buckets[order], self.capacities(k))]
        return MedoidCandidates(block.take(rows[best]), buckets[best], scores[best])

    def _savings(
        self,
        points: Points,
        picks: Points,
        owners: np.ndarray,
        gaps: np.ndarray,
        rows: np.ndarray,
        clustered: np.ndarray,
    ) -> np.ndarray:
        """Score the points at the positions `rows` against their clusters' reference rows.

        `clustered` has the positions of all points that belong to a pick, which supply further
        reference rows.
        """
        k, (references, clusters) = len(picks), self.references()
        local = clustered[:: len(clustered) // (self.per_cluster * k) + 1]
        given = len(clusters)
        clusters = np.append(clusters, owners[local])
        by_cluster = by_label(first_of_each(clusters, np.full(k, self.per_cluster)), clusters)
        starts = np.searchsorted(clusters[by_cluster], np.arange(k + 1))
        # A reference from the block is listed as the complement of its position, which is negative.
        by_cluster = np.append(np.arange(given), ~local)[by_cluster]
        # Going cluster by cluster keeps a cluster's reference rows in the processor's cache.
        order = by_label(np.arange(len(rows)), owners[rows])
        points, references, picks = to_common_layout(points, references, picks)
        scores = np.empty(len(rows))
        # Wide rows cost so much to score that only the nearer half of a large cluster is.
        least = gaps if is_wide(points) and self.groups is None else np.zeros(len(points))
        views = points.view, references.view, picks.view
        _mean_savings(
            *views,
            rows,
            owners,
            order,
            by_cluster,
            starts,
            least,
            np.empty(self.per_cluster),
            scores,
        )
        return scores


@noalloc_kernel
def _mean_savings(
    points: View,
    references: View,
    picks: View,
    rows: np.ndarray,
    owners: np.ndarray,
    order: np.ndarray,
    by_cluster: np.ndarray,
    starts: np.ndarray,
    least: np.ndarray,
    gaps: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Set `scores` to how much nearer each of `rows` is to the references than its pick is.

    The score is a mean over the references of the row's cluster. A reference that lies on the row
    or on the pick is skipped, since it would favour that one. In a cluster that has as many
    references as `gaps` holds, a row is not scored if `least`, a lower bound on its distance from
    its pick, is above the references' mean distance from the pick.

    `by_cluster[starts[c]:starts[c + 1]]` are the positions of cluster c's references. `order`
    visits `rows` cluster by cluster, and `gaps` is scratch space.
    """
    cluster, usual = -1, 0.0
    for place in order:
        i = rows[place]
        first, count = starts[owners[i]], starts[owners[i] + 1] - starts[owners[i]]
        if owners[i] != cluster:
            cluster, usual = owners[i], 0.0 if count == len(gaps) else np.inf
            for at in range(count):
                gaps[at] = _to_reference(picks, cluster, points, references, by_cluster[first + at])
                usual += gaps[at] / count
        saved, terms = 0.0, 0
        for at in range(count if least[i] <= usual else 0):
            gap = _to_reference(points, i, points, references, by_cluster[first + at])
            if gap > 0 and gaps[at] > 0:
                saved, terms = saved + gaps[at] - gap, terms + 1
        scores[place] = saved / terms if terms else -np.inf


@inline_kernel
def _to_reference(own: View, i: int, points: View, references: View, listed: int) -> float:
    return distance(own, i, points if listed < 0 else references, max(listed, ~listed))


class GapSum(NamedTuple):
    """What a `GapSumScan` finds: the `total` of the gaps of `rows` rows, and any candidates."""

    total: float
    rows: int
    candidates: MedoidCandidates | None


@dataclass(frozen=True, eq=False)
class GapSumScan(Pass[GapSum]):
    """The pass that sums every row's gap, which is the exact cost of the k `picks`.

    With a `finder`, it also collects candidates that may lower the cost.
    """

    picks: Callable[[], Points]
    k: int
    finder: CandidateFinder | None

    def over_block(self, block: Block) -> GapSum:
        picks, finder = self.picks(), self.finder
        owners, gaps = clusters_of(block, picks)
        candidates = finder.find(block, picks, owners, gaps) if finder else None
        return GapSum(float(gaps.sum()), len(block), candidates)

    def merge(self, findings: list[GapSum]) -> GapSum:
        totals, counts, found = zip(*findings, strict=True)
        candidates = None
        if self.finder:
            blocks, buckets, scores = zip(*found, strict=True)
            rows, figures = join(blocks), (np.concatenate(buckets), np.concatenate(scores))
            candidates = self.finder.best_of_buckets(rows, np.arange(len(rows)), *figures, self.k)
        return GapSum(sum(totals), sum(counts), candidates)

    def result_bytes(self, row_bytes: int) -> int:
        return int(self.finder.capacities(self.k).sum()) * row_bytes if self.finder else 0


@dataclass(frozen=True, eq=False)
class SampledCosts(Pass[np.ndarray]):
    """The pass that estimates the cost of each set of picks in `draws`, on a `share` of rows."""

    draws: Callable[[], Sequence[Points]]
    share: float
    seed: int

    def over_block(self, block: Block) -> np.ndarray:
        rows, weights = draw(block, self.share, self.seed)
        return np.array([(clusters_of(rows, picks)[1] * weights).sum() for picks in self.draws()])

    def merge(self, findings: list[np.ndarray]) -> np.ndarray:
        return np.sum(findings, axis=0)

    def result_bytes(self, row_bytes: int) -> int:
        return 0


# For each block, the neighbour lists of its sampled rows, and how many rows each stands for.
WeightedLists = list[tuple[NeighbourLists, np.ndarray]]


@dataclass(frozen=True, eq=False)
class ListScan(Pass[WeightedLists]):
    """The pass that samples a `share` of the rows as clients, and lists their nearest candidates.

    Each list has `length` candidates, and the first k `candidates` are the picks. In many
    dimensions a list is far smaller than a point, so the driver can search with more clients than
    it could hold as points.
    """

    candidates: Callable[[], Points]
    k: int
    length: int
    share: float
    seed: int

    def over_block(self, block: Block) -> WeightedLists:
        rows, weights = draw(block, self.share, self.seed)
        if not rows:
            return []
        picks = np.arange(self.k)
        return [(list_neighbours(rows, weights, self.candidates(), picks, self.length), weights)]

    def merge(self, findings: list[WeightedLists]) -> WeightedLists:
        return [part for found in findings for part in found]

    def result_bytes(self, row_bytes: int) -> int:
        return 0
