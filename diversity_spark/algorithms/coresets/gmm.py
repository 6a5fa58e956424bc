"""GMM, GMM-EXT and GMM-GEN: the core-sets of the paper's MapReduce algorithms.

All three choose k' centers by farthest-first traversal, and each row belongs to the cluster of its
nearest center. They differ in what else they keep:

- GMM keeps only the centers, which is enough for remote-edge and remote-cycle (Theorem 4).
- GMM-EXT also keeps delegates from each cluster, which the other objectives need (Theorem 5).
- GMM-GEN keeps each cluster's size in place of its delegates (Lemma 8, used in Theorem 10).

`CoreSetBuilder` builds any of the three, and merges several core-sets into one (Theorem 8).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet, union
from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.geometry.pairwise import measure_to
from diversity_spark.compute.labels import first_of_each
from diversity_spark.compute.metrics.points import Points


def gmm(block: Block, centers: int) -> CoreSet:
    """GMM: k' centers by farthest-first, a core-set for remote-edge and -cycle (Theorem 4)."""
    return CoreSetBuilder(centers).build(block)


def gmm_ext(block: Block, centers: int, per_cluster: int) -> CoreSet:
    """GMM-EXT: GMM with up to `per_cluster` rows of each cluster, center included (Theorem 5)."""
    return CoreSetBuilder(centers, per_cluster, counted=True).build(block)


def gmm_gen(block: Block, centers: int) -> CoreSet:
    """GMM-GEN: GMM with cluster sizes in place of delegates, a generalized core-set (Lemma 8)."""
    return gmm_ext(block, centers, per_cluster=1)


def gaps_to_given(block: Block, fixed: Points | None) -> np.ndarray | None:
    """Each row's distance to the nearest --away-from or `fixed` row; None if there is neither."""
    gaps = block.tags.get(GAP)
    if not fixed:
        return gaps
    to_fixed = nearest(block.points, fixed)[1]
    return to_fixed if gaps is None else np.minimum(gaps, to_fixed)


class DelegatePolicy(Protocol):
    """A rule for choosing delegates when a cluster's rows differ, as in group or in score."""

    @property
    def by_cluster(self) -> bool:
        """Whether the choice depends on which cluster a row is in."""

    def most_rows(self, centers: int, per_cluster: int) -> int:
        """The most rows that a core-set can have under this policy, its centers included."""

    def choose(self, block: Block, owners: np.ndarray, per_cluster: int) -> np.ndarray:
        """The positions of the rows to keep, given each row's cluster. Positions may repeat."""


@dataclass(frozen=True, eq=False)
class CoreSetBuilder:
    """Builds and merges core-sets that have k' `centers`, and `per_cluster` rows of each cluster.

    With one row a cluster it builds GMM, or GMM-GEN if the clusters are `counted`. With more rows
    it builds GMM-EXT, whose delegates are each cluster's first rows unless a `policy` chooses them.

    The traversal treats the `fixed` rows and the --away-from rows as already chosen, and stops
    early once every row is nearer than `stop_below` to a chosen row. So each input row is within
    its cluster's radius of either that cluster's center, a `fixed` row or an --away-from row.
    """

    centers: int
    per_cluster: int = 1
    counted: bool = False
    policy: DelegatePolicy | None = None
    fixed: Points | None = None
    stop_below: float = 0.0

    @property
    def rows(self) -> int:
        """The most rows that one core-set can have."""
        if self.policy:
            return self.policy.most_rows(self.centers, self.per_cluster)
        return self.centers * self.per_cluster

    @property
    def is_generalized(self) -> bool:
        """Whether this is GMM-GEN, whose multiplicities a last round must turn into rows."""
        return self.counted and self.per_cluster == 1 and self.policy is None

    def build(self, block: Block) -> CoreSet:
        """The core-set of one block of rows."""
        initial = gaps_to_given(block, self.fixed)
        centers, owners, radius = self._cluster(block.points, initial, owners=self.counted)
        if owners is None:
            ranks = np.arange(len(centers))
            return CoreSet(block.take(centers), ranks, ranks, np.full(len(ranks), radius))
        if initial is not None:
            self._assign_unclustered(owners, block.points, centers)
        sizes = np.bincount(owners, minlength=len(centers))
        return self._with_delegates(block, centers, owners, np.where(sizes > 1, radius, 0.0), sizes)

    def merge(self, parts: list[CoreSet]) -> CoreSet:
        """The union of `parts`, reduced to k' centers by running GMM on the parts' centers.

        A merged cluster's radius grows by the distance from its old center to the new one, so the
        radii of successive merges add up (Theorem 8).
        """
        whole = union(parts)
        if len(whole.centers) <= self.centers:
            return whole
        old = whole.block.take(whole.centers)
        initial = gaps_to_given(old, self.fixed)
        centers, targets, _ = self._cluster(old.points, initial, owners=True)
        assert targets is not None
        moves = np.empty(len(old))
        measure_to(old.points.view, old.points.view, centers[targets], moves)
        if initial is not None:
            moves = np.where(targets < 0, initial, moves)
            self._assign_unclustered(targets, old.points, centers)
        radii = np.zeros(len(centers))
        np.maximum.at(radii, targets, moves + whole.radii)
        sizes = None if whole.sizes is None else np.bincount(targets, whole.sizes).astype(np.int64)
        owners = targets[whole.owners]
        return self._with_delegates(whole.block, whole.centers[centers], owners, radii, sizes)

    def reduce(self, blocks: Iterable[Block], hold_bytes: int) -> CoreSet | None:
        """The core-set of a partition of any size, built block by block; None if it has no row.

        Each merge adds to the radius, so the blocks' core-sets are merged only once they take more
        than `hold_bytes`, and at the end.
        """
        held: list[CoreSet] = []
        for part in map(self.build, blocks):
            held.append(part)
            if sum(waiting.block.nbytes for waiting in held) > hold_bytes:
                held = [self.merge(held)]
        return self.merge(held) if held else None

    def _cluster(
        self, points: Points, initial: np.ndarray | None, owners: bool
    ) -> tuple[np.ndarray, np.ndarray | None, float]:
        found = farthest_first(
            points, self.centers, initial=initial, stop_below=self.stop_below, owners=owners
        )
        return found.indices, found.owners, found.radius

    def _assign_unclustered(self, owners: np.ndarray, points: Points, centers: np.ndarray) -> None:
        """Give a cluster to each point that only a `fixed` or an --away-from row covers."""
        unclustered = np.flatnonzero(owners < 0)
        owners[unclustered] = 0
        if self.policy and self.policy.by_cluster:
            owners[unclustered] = nearest(points.take(unclustered), points.take(centers))[0]

    def _with_delegates(
        self,
        block: Block,
        centers: np.ndarray,
        owners: np.ndarray,
        radii: np.ndarray,
        sizes: np.ndarray | None,
    ) -> CoreSet:
        delegates = centers[:0]
        if self.policy:
            delegates = np.setdiff1d(self.policy.choose(block, owners, self.per_cluster), centers)
        elif self.per_cluster > 1:
            # A cluster's center may or may not be among its first rows.
            firsts = first_of_each(owners, np.full(len(centers), self.per_cluster))
            others = firsts[firsts != centers[owners[firsts]]]
            room = np.full(len(centers), self.per_cluster - 1)
            delegates = others[first_of_each(owners[others], room)]
        kept = np.concatenate([centers, delegates])
        return CoreSet(block.take(kept), np.arange(len(centers)), owners[kept], radii, sizes)
