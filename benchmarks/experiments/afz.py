"""The baseline: Aghamolaei, Farhadi and Zarrabi-Zadeh's local-search core-set for remote-clique."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.common.options import Options
from diversity_spark.compute.block import Block, join
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.pairwise import pairwise
from diversity_spark.runtime.datasets.inputs import open_dataset
from diversity_spark.runtime.datasets.passes import AllRows

EPSILON = 0.1


def afz_value(points: np.ndarray, k: int, partitions: int) -> float:
    """Two rounds on our engine and kernels, with k rows from each partition."""
    clique = OBJECTIVES["remote-clique"]
    with open_dataset(points, Options(k=k, partitions=partitions, engine="local")) as dataset:
        union = dataset.scan(_CoreSets(k), "AFZ").points
    return clique.value(union.take(clique.solve(union, k))).value


@dataclass(frozen=True)
class _CoreSets(AllRows):
    k: int

    def over_partition(self, blocks: Iterable[Block]) -> list[Block]:
        return [local_search(self.k, blocks)]


def local_search(k: int, blocks: Iterable[Block]) -> Block:
    """From a far pair and arbitrary rows, swap while that gains a factor of 1 + ε/n."""
    block = join(list(blocks))
    far = farthest_first(
        block.points, 2, start=int(farthest_first(block.points, 2).indices[1])
    ).indices
    picks = np.array(list(dict.fromkeys([*far, *range(k)]))[:k])
    gaps = pairwise(block.points.take(picks), block.points)
    while True:
        sums = gaps.sum(axis=0)
        gains = sums - gaps - sums[picks, None]
        gains[:, picks] = 0
        slot, row = np.unravel_index(gains.argmax(), gains.shape)
        if gains[slot, row] <= sums[picks].sum() / 2 * EPSILON / len(block):
            return block.take(picks)
        picks[slot] = row
        gaps[slot] = pairwise(block.points.take(picks[[slot]]), block.points)[0]
