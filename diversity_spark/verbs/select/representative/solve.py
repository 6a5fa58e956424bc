"""Round 2 for k-medoids: seed the picks on the weighted core-set, and improve them by FasterPAM."""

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
    ROWS_PER_PICK,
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

# The work allowed for measuring all pairs of the rows that are searched, which takes a few seconds;
# and the share of that work under --effort fast.
PAIR_WORK, _FAST_SHARE = 4e9, 1 / 8


def solve_medoids(
    problem: Problem,
    dataset: Dataset,
    sampler: CoreSetBuilder,
    coreset: CoreSet,
    included: Block,
    options: Method,
) -> tuple[Problem, Pool]:
    """Return the problem as `pool_within` completes it, and the first picks in their pool.

    The search runs on the core-set, or on a sample of the core-set if measuring all its pairs would
    cost too much.
    """
    is_fast, k = options.effort == "fast", problem.k
    work = PAIR_WORK * (_FAST_SHARE if is_fast else 1)
    affordable = math.isqrt(int(work / pair_cost(coreset.block.points)))
    rows = min(most_rows(k, dataset.memory), max(affordable, ROWS_PER_PICK * k))
    coreset = replace(sampler, centers=rows).merge([coreset])
    problem, pool = pool_within(problem, dataset, coreset, included)
    # Take the earliest rows of the seeding order that the quotas allow.
    priorities = np.empty(len(pool))
    order = seed_order(pool, problem.fixed, k, np.random.default_rng(options.seed))
    priorities[order] = -np.arange(len(pool))
    start = Pool(pool, problem.quota.best(priorities, groups_of(pool), problem.fixed))
    budget = Budget(0.0 if is_fast else 1.0, dataset.memory)
    return problem, swap_among(problem, start, *sample_of(coreset), budget, options.seed)


def swap_among(
    problem: Problem, start: Pool, clients: Block, weights: np.ndarray, budget: Budget, seed: int
) -> Pool:
    """Improve the picks of `start` within its pool by FasterPAM, for clients at the driver."""
    pool, picks = start
    length = list_length(len(pool), problem.k)

    def list_band(shard: int, bands: Iterator[slice]) -> NeighbourLists:
        band = next(bands)
        return list_neighbours(clients.take(band), weights[band], pool.points, picks, length)

    bands = [[slice(at, at + BAND_CLIENTS)] for at in range(0, len(clients), BAND_CLIENTS)]
    lists = NeighbourLists.join(ThreadShards.of(bands).collect(list_band, "Listing neighbours"))
    discount_self(lists, weights)
    return Pool(pool, fasterpam(lists, picks, len(pool), problem.rules(pool), budget, seed))
