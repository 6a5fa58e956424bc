"""SMM and SMM-EXT: the paper's streaming core-sets, built in one pass over the rows.

SMM keeps only centers, which is enough for remote-edge and remote-cycle (Theorem 1). SMM-EXT also
keeps up to k rows of each cluster, for the other objectives (Theorem 2). A third variant keeps only
the clusters' sizes, and is the first pass of the two-pass algorithm (Theorem 9).

The paper's set T is called the anchors here, and its d_i is `scale`. Anchors are more than 2·scale
apart. After a merge step every row is within 4·scale of an anchor. When there would be more than k'
anchors, a new phase starts and the scale at least doubles.

The code differs from the paper in one way. The paper keeps only T, even when T has far fewer than
k' points, and discards every row within 4·scale of T. Where all distances are much alike, as
between texts, it soon discards every row. So here the farthest of the other rows fill the unused
capacity as further centers, and a row is discarded only if it is within `threshold` of a center.
`threshold` is at most 2·scale. The paper's bound on the radius still holds.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.smm_merge import (
    DistanceTable,
    OnDemandDistances,
    distances_among,
)
from diversity_spark.algorithms.coresets.smm_update import assign
from diversity_spark.compute.block import Block, join
from diversity_spark.compute.labels import first_of_each

# SMM keeps centers, SMM-EXT up to k rows a cluster, and the generalized core-set only counts.
Variant = Literal["plain", "delegates", "counts"]

# The number of rows assigned in one call. Rows that come after a merge step must be assigned again,
# so the stride adapts: a short one repeats less work, and a long one builds the screen's index less
# often.
SHORTEST_STRIDE, LONGEST_STRIDE = 256, 2**19


@dataclass(frozen=True, eq=False)
class SMM:
    """The state of SMM or SMM-EXT after some rows of the stream. Each step returns a new state.

    `radii`, `sizes` and the mask `anchors` have an entry for each of `centers`. `capacity` is the
    paper's k'. `delegates` is kept in pieces, so that adding a few rows does not copy them all, and
    `owners` gives the cluster of each delegate.
    """

    k: int
    capacity: int
    variant: Variant
    centers: Block
    radii: np.ndarray
    sizes: np.ndarray
    anchors: np.ndarray
    delegates: tuple[Block, ...]
    owners: np.ndarray
    scale: float = 0.0
    threshold: float = 0.0

    @property
    def seen(self) -> int:
        """The number of rows taken in so far."""
        return int(self.sizes.sum())

    @property
    def point_bytes(self) -> int:
        return sum(block.points.nbytes for block in (self.centers, *self.delegates))

    def coreset(self) -> CoreSet:
        """The core-set of all rows so far, with the centers first."""
        centers = np.arange(len(self.centers))
        block = join([self.centers, *self.delegates])
        return CoreSet(block, centers, np.append(centers, self.owners), self.radii, self.sizes)


def start(k: int, coreset_size: int, variant: Variant, like: Block) -> SMM:
    """The state before the first row. Later blocks have the same layout and columns as `like`."""
    # A merge step frees a quarter of the capacity, and must leave k centers.
    capacity = max(coreset_size, -(-4 * k // 3))
    none = np.empty(0, np.int64)
    radii, anchors = np.empty(0), np.empty(0, bool)
    return SMM(k, capacity, variant, like.take(none), radii, none, anchors, (), none)


def update(smm: SMM, block: Block) -> SMM:
    """Take in the next rows. The result does not depend on how a stream is cut into blocks."""
    done, stride = 0, LONGEST_STRIDE
    while done < len(block):
        stride = max(min(stride, smm.seen // 4, LONGEST_STRIDE), SHORTEST_STRIDE)
        smm, taken = _update_step(smm, block.take(slice(done, done + stride)))
        if len(smm.centers) > smm.capacity:
            smm = _merge_step(smm)
        done, stride = done + taken, 2 * taken
    return smm


def absorb(smm: SMM, other: CoreSet) -> SMM:
    """Take in the core-set of other rows. It must have `sizes` and, for SMM-EXT, delegates."""
    assert other.sizes is not None
    others = np.setdiff1d(np.arange(len(other)), other.centers)
    smm = replace(
        smm,
        centers=join([smm.centers, other.block.take(other.centers)]),
        radii=np.append(smm.radii, other.radii),
        sizes=np.append(smm.sizes, other.sizes),
        anchors=np.append(smm.anchors, np.zeros(len(other.centers), bool)),
        delegates=_appended(smm.delegates, other.block.take(others)),
        owners=np.append(smm.owners, other.owners[others] + len(smm.centers)),
    )
    return _merge_step(smm) if len(smm.centers) > smm.capacity else smm


def _update_step(smm: SMM, block: Block) -> tuple[SMM, int]:
    """SMM's update step: take in rows until the centers exceed the capacity, or the block ends.

    Returns the new state and the number of rows taken in.
    """
    room = smm.capacity + 1 - len(smm.centers)
    owners, admitted, radii = assign(
        block.points, smm.centers.points, smm.radii, smm.threshold, room
    )
    sizes = np.bincount(owners, minlength=len(radii))
    sizes[: len(smm.sizes)] += smm.sizes
    if len(kept := _rows_to_keep(smm, owners, len(radii))):
        kept = np.setdiff1d(kept, admitted, assume_unique=True)
    return replace(
        smm,
        centers=join([smm.centers, block.take(admitted)]) if len(admitted) else smm.centers,
        radii=radii,
        sizes=sizes,
        anchors=np.append(smm.anchors, np.zeros(len(admitted), bool)),
        delegates=_appended(smm.delegates, block.take(kept)) if len(kept) else smm.delegates,
        owners=np.append(smm.owners, owners[kept]),
    ), len(owners)


def _rows_to_keep(smm: SMM, owners: np.ndarray, clusters: int) -> np.ndarray:
    if smm.variant == "delegates":
        room = np.full(clusters, smm.k)
        room[: len(smm.centers)] -= 1 + np.bincount(smm.owners, minlength=len(smm.centers))
        return first_of_each(owners, room)
    # A stream with fewer than k distinct points must still yield k rows.
    missing = smm.k - smm.seen if smm.variant == "plain" else 0
    return np.arange(min(missing, len(owners)))


def _appended(pieces: tuple[Block, ...], piece: Block) -> tuple[Block, ...]:
    while pieces and len(pieces[-1]) <= 2 * len(piece):
        pieces, piece = pieces[:-1], join([pieces[-1], piece])
    return (*pieces, piece)


def _merge_step(smm: SMM) -> SMM:
    """SMM's merge step: keep a maximal independent set as anchors, then the farthest others."""
    among, scale = distances_among(smm.centers.points), smm.scale
    order, gaps = among.farthest_first(np.flatnonzero(smm.anchors), smm.capacity + 1)
    if gaps[-1] > 2 * scale:
        # A new phase starts. Its scale is the least gap, like d_1, and is over twice the last one.
        order, gaps = among.farthest_first(order[:0], smm.capacity + 1)
        scale = max(float(gaps[-1]), 2 * scale)
    anchors = int(np.count_nonzero(gaps > 2 * scale))
    count = max(anchors, smm.capacity * 3 // 4)
    threshold = 2 * scale if count == anchors else float(gaps[count])
    smm = replace(smm, scale=scale, threshold=threshold)
    return _merged_into(smm, among, order[:count], anchors)


def _merged_into(
    smm: SMM, among: OnDemandDistances | DistanceTable, kept: np.ndarray, anchors: int
) -> SMM:
    """Merge all other clusters into those in `kept`, of which the first `anchors` are anchors."""
    dropped = np.delete(np.arange(len(smm.centers)), kept)
    targets, gaps = among.nearest(dropped, kept)
    # Anchors last the whole phase, so a cluster that ends in one cannot drift any farther.
    too_far = np.flatnonzero(gaps + smm.radii[dropped] > 4 * smm.scale)
    if len(too_far):
        targets[too_far], gaps[too_far] = among.nearest(dropped[too_far], kept[:anchors])
    radii, sizes = smm.radii[kept], smm.sizes[kept]
    np.maximum.at(radii, targets, gaps + smm.radii[dropped])
    np.add.at(sizes, targets, smm.sizes[dropped])

    # A row joins the first center that is near enough, so the largest clusters go first.
    order = np.argsort(-sizes, kind="stable")
    cluster = np.empty(len(smm.centers), np.int64)
    cluster[kept[order]] = np.arange(len(kept))
    cluster[dropped] = cluster[kept[targets]]

    delegates: tuple[Block, ...] = ()
    owners = smm.owners[:0]
    if smm.variant == "delegates":
        # Former centers come first, since they are spread out and delegates merely came early.
        owners = cluster[np.append(dropped, smm.owners)]
        stay = first_of_each(owners, np.full(len(kept), smm.k - 1))
        delegates = (join([smm.centers.take(dropped), *smm.delegates]).take(stay),)
        owners = owners[stay]
    return replace(
        smm,
        centers=smm.centers.take(kept[order]),
        radii=radii[order],
        sizes=sizes[order],
        anchors=order < anchors,
        delegates=delegates,
        owners=owners,
    )
