"""Choosing the algorithm and the core-set's size, or refusing a request that cannot fit."""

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

# Under conditions, more delegates than this in all slow the search by more than they help it.
_DELEGATES = 2**15
# A cluster keeps this many anyway, where they fit, so that quotas leave the search a choice.
_FEWEST_A_CLUSTER = 4
# Under --min-distance, fewer offers from a partition than this would take many more passes.
_FEWEST_OFFERS = 1024


@dataclass(frozen=True)
class Workload:
    """The input's shape. `rows` errs high, and is None where it is unknown."""

    partitions: int
    row_bytes: int
    rows: int | None
    memory: int

    def part_bytes(self, builder: CoreSetBuilder) -> int:
        """The most that one core-set takes."""
        return min(builder.rows, self.rows or 2**62) * self.row_bytes

    def union_bytes(self, builder: CoreSetBuilder) -> int:
        """The most that the core-sets of all partitions take."""
        return min(
            self.partitions * self.part_bytes(builder), (self.rows or 2**62) * self.row_bytes
        )

    def need(self, algorithm: str, builder: CoreSetBuilder) -> int:
        """The memory that the algorithm needs. Merging needs room for two core-sets."""
        merging = min(2 * self.part_bytes(builder), (self.rows or 2**62) * self.row_bytes)
        return merging if algorithm == "recursive" else max(merging, self.union_bytes(builder))


@dataclass(frozen=True)
class Plan:
    """`reason` is for the report."""

    algorithm: str
    builder: CoreSetBuilder
    reason: str


class EveryRow(CoreSetBuilder):
    """The core-set that is the input itself."""

    def build(self, block: Block) -> CoreSet:
        ranks = np.arange(len(block))
        return CoreSet(block, ranks, ranks, np.zeros(len(block)))


def make_plan(problem: Problem, load: Workload, options: Options) -> Plan:
    """The first algorithm, cheapest first, whose core-set fits the memory with k' of k or more."""
    least, most = problem.k, options.coreset_size or _default_centers(problem, load)
    if problem.min_distance:
        if load.rows and _offers_every_row(load, options):
            reason = "The input fits in memory, so the driver picks among all of its rows."
            return Plan("two-round", EveryRow(load.rows, stop_below=problem.min_distance), reason)
        least = most = options.coreset_size or _offers(problem, load, options)
    least = options.coreset_size or least
    choices = _choices(problem, load, options, most)
    for algorithm, builder in choices:
        if load.need(algorithm, replace(builder, centers=least)) <= load.memory:
            low, high = least, max(least, most)
            while low < high:
                middle = (low + high + 1) // 2
                fits = load.need(algorithm, replace(builder, centers=middle)) <= load.memory
                low, high = (middle, high) if fits else (low, middle - 1)
            builder = replace(builder, centers=low)
            return Plan(algorithm, builder, _reason(problem, load, options, algorithm, builder))
    algorithm, builder = choices[-1]
    raise InputError(_refusal(problem, load, algorithm, replace(builder, centers=least)))


def _default_centers(problem: Problem, load: Workload) -> int:
    """k' where memory is no object. The theorems' k' is far larger than practice needs."""
    if problem.is_representative:
        # Half of the memory is left for the rows that scans bring.
        rows = min(most_rows(problem.k, load.memory), load.memory // 2 // load.row_bytes)
        return max(problem.k, math.ceil(rows / load.partitions))
    if problem.objective.needs_delegates:
        return max(problem.k, 128)
    return max(problem.k + min(problem.k, 1024), 2048 // load.partitions)


def _offers_every_row(load: Workload, options: Options) -> bool:
    """Whether `--min-distance` can do with one traversal, where rounds would repeat its work."""
    chosen = options.k or options.coreset_size or options.partitions or options.partitioning
    fits = load.rows is not None and load.rows * load.row_bytes <= load.memory
    return fits and not chosen and options.algorithm == "auto"


def _offers(problem: Problem, load: Workload, options: Options) -> int:
    """k' for `--min-distance`. The number of picks is unknown, so it is what the memory holds."""
    room = load.memory // load.row_bytes
    centers = min(room // 2, max(room // load.partitions, _FEWEST_OFFERS))
    if options.algorithm not in ("auto", "recursive"):
        centers = min(centers, room // load.partitions)
    return max(1, min(centers, _default_centers(problem, load)))


def _choices(
    problem: Problem, load: Workload, options: Options, centers: int
) -> list[tuple[str, CoreSetBuilder]]:
    """The algorithms that the options allow, cheapest first, each with its core-set."""
    k, asked = problem.k, options.algorithm
    if not (problem.is_plain and problem.objective.needs_delegates):
        names = {"auto": ["two-round", "recursive"], "recursive": ["recursive"]}
        builders = _builders(problem, centers * load.partitions, options.seed)
        return [(name, builder) for name in names.get(asked, ["two-round"]) for builder in builders]
    delegates, counts = CoreSetBuilder(k, k, counted=True), CoreSetBuilder(k, counted=True)
    fewer = CoreSetBuilder(k, _random_share(k, load), counted=True)
    shuffled = [("randomized", fewer)] if options.dealing == "random" else []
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
    """Core-sets with as many delegates as the conditions have use for, and then with fewer."""
    quota, tags = problem.quota, problem.tags
    shares: tuple[int, ...] = ()
    if problem.is_representative:
        leaders = MatroidDelegates(quota, shares, tags) if GROUP in tags else None
        return [WeightedSampler(quota.k, policy=leaders, seed=seed)]
    if problem.is_edge:
        # Two picks in one cluster are close whichever rows they are, so one a group is enough.
        shares = (1,) if GROUP in tags or SCORE in tags else ()
    elif problem.objective.needs_delegates:
        shares = (quota.at_most, quota.at_least) if quota.at_least else (quota.at_most,)
    if problem.min_distance or not (shares or tags):
        return [CoreSetBuilder(quota.k, stop_below=problem.min_distance or 0.0)]
    most = min(quota.k, max(_FEWEST_A_CLUSTER, _DELEGATES // clusters))
    if problem.is_edge and GROUP not in tags:
        most = 1
    policy = MatroidDelegates(quota, shares, tags)
    counts = sorted({most, min(most, _FEWEST_A_CLUSTER), 1}, reverse=True)
    return [CoreSetBuilder(quota.k, count, counted=True, policy=policy) for count in counts]


def _random_share(k: int, load: Workload) -> int:
    """Θ(max(log n, k/ℓ)): the likely most of any k rows in one partition (Theorem 7)."""
    log_n = math.log2(max(load.rows or 2**32, 2))
    return min(k, math.ceil(max(log_n, 2 * k / load.partitions)))


def _reason(
    problem: Problem, load: Workload, options: Options, algorithm: str, builder: CoreSetBuilder
) -> str:
    union, memory = format_size(load.union_bytes(builder)), format_size(load.memory)
    sized = (
        f"the core-sets of {load.partitions:,} partition{'s' * (load.partitions > 1)} with "
        f"k'={builder.centers:,} take up to {union} of the {memory} allowed"
    )
    if load.union_bytes(builder) > load.memory:
        sized += ", so they are merged before they reach the driver"
    if options.algorithm == "auto":
        reason = f"The cheapest algorithm that fits: {sized}."
    elif options.algorithm != algorithm:
        reason = (
            f"{options.objective} needs no delegates, so {options.algorithm} is two-round: {sized}."
        )
    else:
        reason = f"As asked: {sized}."
    if algorithm == "recursive" and builder.is_generalized and problem.k > 1:
        reason += " They hold counts in place of delegates, as in three-round."
    if load.memory < options.memory:
        reason += f" The Spark driver's settings allow only {memory} of --memory."
    return reason


def _refusal(problem: Problem, load: Workload, algorithm: str, builder: CoreSetBuilder) -> str:
    cures = [f"--memory {format_size(load.need(algorithm, builder))}"]
    # The other cures count on a core-set of centers alone.
    rows = load.memory // load.row_bytes if problem.is_plain else 0
    if algorithm != "recursive" and 2 * builder.centers <= rows:
        if (partitions := load.memory // load.part_bytes(builder)) > 1:
            cures.append(f"--partitions {partitions}")
        cures.append("--algorithm auto")
    elif 2 * problem.k <= rows:
        cures.append(f"--coreset-size {rows // 2} with --algorithm auto")
    elif rows >= 2:
        cures.append(f"-k {rows // 2} and --coreset-size {rows // 2} with --algorithm auto")
    return (
        f"{algorithm} with k={problem.k:,} and k'={builder.centers:,} does not fit in "
        f"{format_size(load.memory)}, at {load.row_bytes:,} bytes a row. "
        "To keep a large share of the rows, use `thin --keep`. "
        f"What would fit: {', or '.join(cures)}."
    )
