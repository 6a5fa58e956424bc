"""Round 2 of k-medoids: seeds and swaps on the weighted core-set, at the driver."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.gmm import CoreSetBuilder
from diversity_spark.algorithms.coresets.weighted_sample import sample_of
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.algorithms.problem.quotas import groups_of
from diversity_spark.algorithms.search.budget import Budget
from diversity_spark.algorithms.search.facility_location import seed_order
from diversity_spark.algorithms.search.fasterpam import fasterpam
from diversity_spark.algorithms.search.neighbour_lists import (
    BAND_CLIENTS,
    ROWS_A_PICK,
    NeighbourLists,
    discount_self,
    list_length,
    list_neighbours,
    most_rows,
)
from diversity_spark.common.options import Method
from diversity_spark.compute.block import Block, Pool
from diversity_spark.compute.geometry.several_nearest import pair_cost
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.engines.local import ThreadShards
from diversity_spark.verbs.select.conditions.define_problem import pool_within

# The work in measuring all pairs of the rows that are searched: a few seconds, or less when fast.
PAIR_WORK, _FAST_SHARE = 4e9, 1 / 8


def solve_medoids(
    problem: Problem,
    dataset: Dataset,
    sampler: CoreSetBuilder,
    coreset: CoreSet,
    included: Block,
    options: Method,
) -> tuple[Problem, Pool]:
    """The problem with what the core-set tells of the groups, and its first picks.

    It searches the core-set, or a sample of it that is small enough to measure all its pairs.
    """
    is_fast, k = options.effort == "fast", problem.k
    work = PAIR_WORK * (_FAST_SHARE if is_fast else 1)
    affordable = math.isqrt(int(work / pair_cost(coreset.block.points)))
    rows = min(most_rows(k, dataset.memory), max(affordable, ROWS_A_PICK * k))
    coreset = replace(sampler, centers=rows).merge([coreset])
    problem, pool = pool_within(problem, dataset, coreset, included)
    merits = np.empty(len(pool))
    order = seed_order(pool, problem.fixed, k, np.random.default_rng(options.seed))
    merits[order] = -np.arange(len(pool))
    start = Pool(pool, problem.quota.best(merits, groups_of(pool), problem.fixed))
    budget = Budget(0.0 if is_fast else 1.0, dataset.memory)
    return problem, swap_among(problem, start, *sample_of(coreset), budget, options.seed)


def swap_among(
    problem: Problem, start: Pool, clients: Block, weights: np.ndarray, budget: Budget, seed: int
) -> Pool:
    """Better picks of the same pool, for clients that the driver holds."""
    pool, picks = start
    length = list_length(len(pool), problem.k)

    def listed(shard: int, bands: Iterator[slice]) -> NeighbourLists:
        band = next(bands)
        return list_neighbours(clients.take(band), weights[band], pool.points, picks, length)

    bands = [[slice(at, at + BAND_CLIENTS)] for at in range(0, len(clients), BAND_CLIENTS)]
    lists = NeighbourLists.join(ThreadShards.of(bands).collect(listed, "Listing neighbours"))
    discount_self(lists, weights)
    return Pool(pool, fasterpam(lists, picks, len(pool), problem.rules(pool), budget, seed))
