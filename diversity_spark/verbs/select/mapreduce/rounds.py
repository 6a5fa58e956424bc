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
    rows = dataset.input.estimated_rows
    return Workload(dataset.partitions, dataset.row_bytes, rows, dataset.memory)


def build_coreset(
    dataset: Dataset, builder: CoreSetBuilder, label: str = "Building core-sets"
) -> tuple[CoreSet | None, Tally]:
    """Round 1: the union of a core-set of each partition; None if there is no usable row."""
    return dataset.reduce(_CoreSets(builder, workload(dataset)), label)


def solve(problem: Problem, coreset: CoreSet) -> Block:
    """Round 2: the paper's sequential algorithm on the union."""
    return coreset.block.take(problem.objective.solve(coreset.block.points, problem.k))


def solve_generalized(problem: Problem, coreset: CoreSet) -> np.ndarray:
    """Round 2 with multiplicities: the cluster of each pick, for `instantiate` to find rows in."""
    assert coreset.sizes is not None
    centers = coreset.block.points.take(coreset.centers)
    return problem.objective.solve(centers, problem.k, np.minimum(coreset.sizes, problem.k))


@dataclass(frozen=True)
class _CoreSets(Pass[CoreSet]):
    builder: CoreSetBuilder
    load: Workload

    def look(self, block: Block) -> CoreSet:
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
