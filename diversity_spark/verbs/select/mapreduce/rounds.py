"""The two rounds of the paper's MapReduce algorithm (Theorem 6).

Round 1, `build_coreset`, reduces each partition to a core-set: by GMM for remote-edge and
remote-cycle (Theorem 4), and by GMM-EXT for the other objectives (Theorem 5). These core-sets are
composable, so their union is a core-set of the whole input. Round 2, `solve`, runs a sequential
approximation algorithm on that union, at the driver.

The paper's other MapReduce algorithms are variations on these rounds:

- The randomized algorithm (Theorem 7) partitions the rows at random, and so needs fewer delegates.
- The recursive algorithm (Theorem 8) merges core-sets on the cluster until their union fits.
- The three-round algorithm (Theorem 10) keeps the clusters' sizes in place of delegates (GMM-GEN,
  Lemma 8). Its round 2 is `solve_generalized`, and its round 3 is in `instantiate.py`.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet, union
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.compute.block import Block
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Pass
from diversity_spark.runtime.datasets.reading import Tally
from diversity_spark.verbs.select.mapreduce.plan import Workload


def workload(dataset: Dataset) -> Workload:
    """The sizes of `dataset` that a plan depends on."""
    rows = dataset.input.estimated_rows
    return Workload(dataset.partitions, dataset.row_bytes, rows, dataset.memory)


def build_coreset(
    dataset: Dataset, builder: CoreSetBuilder, label: str = "Building core-sets"
) -> tuple[CoreSet | None, Tally]:
    """Round 1: build a core-set of each partition, and return their union and the row counts.

    The union is None if the input has no usable row.
    """
    return dataset.reduce(_CoreSetPass(builder, workload(dataset)), label)


def solve(problem: Problem, coreset: CoreSet) -> Block:
    """Round 2: pick k rows of the core-set by the objective's sequential algorithm."""
    return coreset.block.take(problem.objective.solve(coreset.block.points, problem.k))


def solve_generalized(problem: Problem, coreset: CoreSet) -> np.ndarray:
    """Round 2 on a generalized core-set: return the number of each pick's cluster.

    A cluster may be picked as many times as it has rows. `instantiate` then finds a distinct row
    for each pick.
    """
    assert coreset.sizes is not None
    centers = coreset.block.points.take(coreset.centers)
    return problem.objective.solve(centers, problem.k, np.minimum(coreset.sizes, problem.k))


@dataclass(frozen=True)
class _CoreSetPass(Pass[CoreSet]):
    """The pass of round 1.

    If the union of all core-sets would not fit the memory, `result_bytes` gives the size of one,
    and `Dataset.reduce` then merges core-sets on the cluster. That is the recursive algorithm.
    """

    builder: CoreSetBuilder
    load: Workload

    def over_block(self, block: Block) -> CoreSet:
        return self.builder.build(block)

    def merge(self, findings: list[CoreSet]) -> CoreSet:
        return self.builder.merge(findings)

    def result_bytes(self, row_bytes: int) -> int:
        fits = self.load.union_bytes(self.builder) <= self.load.memory
        return 0 if fits else self.load.part_bytes(self.builder)

    def block_bytes(self, memory: int) -> int:
        return memory

    def over_partition(self, blocks: Iterable[Block]) -> list[CoreSet]:
        coreset = self.builder.reduce(blocks, hold_bytes=self.load.memory // 4)
        return [] if coreset is None else [coreset]

    def on_driver(self, findings: list[CoreSet]) -> CoreSet:
        return union(findings)
