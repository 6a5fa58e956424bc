"""Choosing the MapReduce algorithm and the core-set's size, or refusing what cannot fit in memory.

As in the paper, k' is the number of centers in one partition's core-set, and ℓ is the number of
partitions.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder
from diversity_spark.algorithms.coresets.weighted_sample import WeightedSampler
from diversity_spark.algorithms.problem.delegates import MatroidDelegates
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.search.neighbour_lists import most_rows
from diversity_spark.common.errors import InputError
from diversity_spark.common.options import Options, format_size
from diversity_spark.compute.block import GROUP, SCORE, Block

# Under conditions, the total number of delegates that all clusters keep. Further delegates would
# slow the search more than they would help it.
_DELEGATES = 2**15
# Each cluster still keeps this many rows if they fit, so that quotas leave the search a choice.
_FEWEST_PER_CLUSTER = 4
# Under --min-distance, fewer centers from each partition than this would take many more passes.
_FEWEST_NET_CENTERS = 1024


@dataclass(frozen=True)
class Workload:
    """The sizes that a plan depends on.

    `rows` estimates the input's length, errs high, and is None if unknown. `row_bytes` is what one
    row takes in a block, and `memory` is the most bytes that a pass may bring back.
    """

    partitions: int
    row_bytes: int
    rows: int | None
    memory: int

    def part_bytes(self, builder: CoreSetBuilder) -> int:
        """The most bytes that one partition's core-set takes."""
        return min(builder.rows, self.rows or 2**62) * self.row_bytes

    def union_bytes(self, builder: CoreSetBuilder) -> int:
        """The most bytes that the core-sets of all partitions take together."""
        return min(
            self.partitions * self.part_bytes(builder), (self.rows or 2**62) * self.row_bytes
        )

    def memory_needed(self, algorithm: str, builder: CoreSetBuilder) -> int:
        """The bytes that `algorithm` needs.

        Every algorithm needs room to merge two core-sets. All but the recursive one also hold the
        whole union.
        """
        merging = min(2 * self.part_bytes(builder), (self.rows or 2**62) * self.row_bytes)
        return merging if algorithm == "recursive" else max(merging, self.union_bytes(builder))


@dataclass(frozen=True)
class Plan:
    """An algorithm's name, the builder of its core-sets, and the report's reason for the choice."""

    algorithm: str
    builder: CoreSetBuilder
    reason: str


class EveryRow(CoreSetBuilder):
    """A builder whose core-set is the whole input, with each row as a center of radius 0."""

    def build(self, block: Block) -> CoreSet:
        ranks = np.arange(len(block))
        return CoreSet(block, ranks, ranks, np.zeros(len(block)))


def make_plan(problem: Problem, load: Workload, options: Options) -> Plan:
    """Choose the cheapest algorithm that fits the memory with k' ≥ k, and then its k'.

    k' is the largest that fits, up to a default. A given `--coreset-size` is used as it is. If no
    algorithm fits, the `InputError` says what would.
    """
    least, most = problem.k, options.coreset_size or _default_centers(problem, load)
    if problem.min_distance:
        if load.rows and _needs_no_coreset(load, options):
            reason = "The input fits in memory, so the driver picks among all of its rows."
            return Plan("two-round", EveryRow(load.rows, stop_below=problem.min_distance), reason)
        least = most = options.coreset_size or _net_centers(problem, load, options)
    least = options.coreset_size or least
    choices = _choices(problem, load, options, most)
    for algorithm, builder in choices:
        if load.memory_needed(algorithm, replace(builder, centers=least)) <= load.memory:
            low, high = least, max(least, most)
            while low < high:
                middle = (low + high + 1) // 2
                fits = (
                    load.memory_needed(algorithm, replace(builder, centers=middle)) <= load.memory
                )
                low, high = (middle, high) if fits else (low, middle - 1)
            builder = replace(builder, centers=low)
            return Plan(algorithm, builder, _reason(problem, load, options, algorithm, builder))
    algorithm, builder = choices[-1]
    raise InputError(_does_not_fit(problem, load, algorithm, replace(builder, centers=least)))


def _default_centers(problem: Problem, load: Workload) -> int:
    """The k' to use if memory allows. The theorems ask for far more than practice needs."""
    if problem.is_representative:
        # Half of the memory is left for the rows that scans bring.
        rows = min(most_rows(problem.k, load.memory), load.memory // 2 // load.row_bytes)
        return max(problem.k, math.ceil(rows / load.partitions))
    if problem.objective.needs_delegates:
        return max(problem.k, 128)
    return max(problem.k + min(problem.k, 1024), 2048 // load.partitions)


def _needs_no_coreset(load: Workload, options: Options) -> bool:
    """Whether `--min-distance` should bring every row to the driver, for a single traversal.

    Core-sets and rounds would only repeat that traversal's work. The rows must fit the memory, and
    the user must not have set -k or any option of the algorithm.
    """
    is_tuned = options.k or options.coreset_size or options.partitions or options.partitioning
    fits = load.rows is not None and load.rows * load.row_bytes <= load.memory
    return fits and not is_tuned and options.algorithm == "auto"


def _net_centers(problem: Problem, load: Workload, options: Options) -> int:
    """k' for `--min-distance`. The number of picks is unknown, so the memory decides."""
    room = load.memory // load.row_bytes
    centers = min(room // 2, max(room // load.partitions, _FEWEST_NET_CENTERS))
    if options.algorithm not in ("auto", "recursive"):
        centers = min(centers, room // load.partitions)
    return max(1, min(centers, _default_centers(problem, load)))


def _choices(
    problem: Problem, load: Workload, options: Options, centers: int
) -> list[tuple[str, CoreSetBuilder]]:
    """The algorithms that the options allow, cheapest first, each with its core-set builder."""
    k, asked = problem.k, options.algorithm
    if not (problem.is_plain and problem.objective.needs_delegates):
        names = {"auto": ["two-round", "recursive"], "recursive": ["recursive"]}
        builders = _builders(problem, centers * load.partitions, options.seed)
        return [(name, builder) for name in names.get(asked, ["two-round"]) for builder in builders]
    delegates, counts = CoreSetBuilder(k, k, counted=True), CoreSetBuilder(k, counted=True)
    fewer = CoreSetBuilder(k, _randomized_delegates(k, load), counted=True)
    shuffled = [("randomized", fewer)] if options.effective_partitioning == "random" else []
    return {
        "auto": [
            ("two-round", delegates),
            *shuffled,
            ("three-round", counts),
            ("recursive", counts),
        ],
        "two-round": [("two-round", delegates)],
        "randomized": shuffled,
        "three-round": [("three-round", counts)],
        "recursive": [("recursive", delegates), ("recursive", counts)],
    }[asked]


def _builders(problem: Problem, clusters: int, seed: int) -> list[CoreSetBuilder]:
    """The core-set builders to try, those with the most delegates first.

    This serves problems with conditions, and objectives that need no delegates. `clusters` is the
    number of clusters in all partitions together.
    """
    quota, tags = problem.quota, problem.tags
    # A cluster keeps one set of delegates for each entry, with at most that many rows of a group.
    shares: tuple[int, ...] = ()
    if problem.is_representative:
        leaders = MatroidDelegates(quota, shares, tags) if GROUP in tags else None
        return [WeightedSampler(quota.k, policy=leaders, seed=seed)]
    if problem.is_edge:
        # Two picks in one cluster are close whichever rows they are, so a cluster needs only one
        # row of each group.
        shares = (1,) if GROUP in tags or SCORE in tags else ()
    elif problem.objective.needs_delegates:
        shares = (quota.at_most, quota.at_least) if quota.at_least else (quota.at_most,)
    if problem.min_distance or not (shares or tags):
        return [CoreSetBuilder(quota.k, stop_below=problem.min_distance or 0.0)]
    most = min(quota.k, max(_FEWEST_PER_CLUSTER, _DELEGATES // clusters))
    if problem.is_edge and GROUP not in tags:
        most = 1
    policy = MatroidDelegates(quota, shares, tags)
    counts = sorted({most, min(most, _FEWEST_PER_CLUSTER), 1}, reverse=True)
    return [CoreSetBuilder(quota.k, count, counted=True, policy=policy) for count in counts]


def _randomized_delegates(k: int, load: Workload) -> int:
    """The rows that a cluster keeps in the randomized algorithm: Θ(max(log n, k/ℓ)).

    With high probability, no random partition has more than that of any k given rows (Theorem 7).
    """
    log_n = math.log2(max(load.rows or 2**32, 2))
    return min(k, math.ceil(max(log_n, 2 * k / load.partitions)))


def _reason(
    problem: Problem, load: Workload, options: Options, algorithm: str, builder: CoreSetBuilder
) -> str:
    """The report's `algorithm_reason`."""
    union, memory = format_size(load.union_bytes(builder)), format_size(load.memory)
    noun = "partitions" if load.partitions > 1 else "partition"
    sizes = (
        f"the core-sets of {load.partitions:,} {noun} with "
        f"k'={builder.centers:,} take up to {union} of the {memory} allowed"
    )
    if load.union_bytes(builder) > load.memory:
        sizes += ", so they are merged before they reach the driver"
    if options.algorithm == "auto":
        reason = f"The cheapest algorithm that fits: {sizes}."
    elif options.algorithm != algorithm:
        reason = (
            f"{options.objective} needs no delegates, so {options.algorithm} is two-round: {sizes}."
        )
    else:
        reason = f"As asked: {sizes}."
    if algorithm == "recursive" and builder.is_generalized and problem.k > 1:
        reason += " They hold counts in place of delegates, as in three-round."
    if load.memory < options.memory:
        reason += f" The Spark driver's settings allow only {memory} of --memory."
    return reason


def _does_not_fit(problem: Problem, load: Workload, algorithm: str, builder: CoreSetBuilder) -> str:
    """The message for a request that does not fit the memory, with options that would fit."""
    remedies = [f"--memory {format_size(load.memory_needed(algorithm, builder))}"]
    # The other remedies assume a core-set of centers alone, which conditions may not allow.
    rows = load.memory // load.row_bytes if problem.is_plain else 0
    if algorithm != "recursive" and 2 * builder.centers <= rows:
        if (partitions := load.memory // load.part_bytes(builder)) > 1:
            remedies.append(f"--partitions {partitions}")
        remedies.append("--algorithm auto")
    elif 2 * problem.k <= rows:
        remedies.append(f"--coreset-size {rows // 2} with --algorithm auto")
    elif rows >= 2:
        remedies.append(f"-k {rows // 2} and --coreset-size {rows // 2} with --algorithm auto")
    return (
        f"{algorithm} with k={problem.k:,} and k'={builder.centers:,} does not fit in "
        f"{format_size(load.memory)}, at {load.row_bytes:,} bytes a row. "
        "To keep a large share of the rows, use `thin --keep`. "
        f"What would fit: {', or '.join(remedies)}."
    )
