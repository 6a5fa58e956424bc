import re
from itertools import pairwise

import pytest

from diversity_spark import InputError
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.algorithms.problem.problem import Problem
from diversity_spark.common.options import SELECT, parse_options
from diversity_spark.runtime.datasets.dataset import merge_levels
from diversity_spark.verbs.select.mapreduce.plan import Workload, make_plan


def plan(partitions=200, rows=10**6, delegates=True, k=1000, **given):
    options = parse_options(SELECT, {"k": k, **given})
    problem = Problem.plain(OBJECTIVES["remote-clique" if delegates else "remote-edge"], options.k)
    return make_plan(problem, Workload(int(partitions), 1560, rows, options.memory), options)


@pytest.mark.parametrize(
    ("given", "algorithm", "instantiates"),
    [
        ({"memory": "2g"}, "two-round", False),
        ({"memory": "512m"}, "three-round", True),
        ({}, "recursive", True),
        ({"k": 128, "partitions": 16, "partitioning": "random"}, "randomized", False),
        ({"k": 128, "partitions": 16}, "three-round", True),
        ({"delegates": False, "memory": "512m"}, "two-round", False),
        ({"delegates": False}, "recursive", False),
        ({"k": 20, "algorithm": "recursive"}, "recursive", False),
    ],
)
def test_the_cheapest_algorithm_that_fits_is_taken(given, algorithm, instantiates):
    chosen = plan(**given)
    assert (chosen.algorithm, chosen.builder.is_generalized) == (algorithm, instantiates)
    assert f"k'={chosen.builder.centers:,}" in chosen.reason


def test_the_coreset_shrinks_to_fit_before_another_round_is_added():
    centers = plan(delegates=False, memory="400m").builder.centers
    assert 200 * centers * 1560 <= 400 * 2**20 < 200 * (centers + 1) * 1560


@pytest.mark.parametrize("algorithm", ["randomized", "three-round"])
def test_objectives_without_delegates_run_the_plain_form(algorithm):
    chosen = plan(delegates=False, k=10, algorithm=algorithm)
    assert (chosen.algorithm, chosen.builder.per_cluster) == ("two-round", 1)
    assert "needs no delegates" in chosen.reason


@pytest.mark.parametrize(("k", "partitions", "expected"), [(128, 64, 20), (128, 4, 64), (8, 4, 8)])
def test_randomized_keeps_the_larger_of_log_n_and_its_share_of_k(k, partitions, expected):
    chosen = plan(k=k, partitions=partitions, algorithm="randomized")
    assert chosen.builder.per_cluster == expected


@pytest.mark.parametrize(
    "given",
    [
        {"algorithm": "two-round"},
        {"algorithm": "three-round"},
        {"memory": "1m"},
        {"memory": "8m", "coreset_size": 9000},
        {"memory": "1m", "coreset_size": 2000, "delegates": False},
    ],
)
def test_a_refusal_names_only_cures_that_work(given):
    with pytest.raises(InputError, match="What would fit") as refusal:
        plan(**given)
    cures = str(refusal.value).split("What would fit: ")[1].rstrip(".").split(", or ")
    assert len(cures) > 1
    for cure in cures:
        changes = {n.replace("-", "_"): v for n, v in re.findall(r"--?([a-z-]+) (\S+)", cure)}
        assert plan(**given | changes).builder.centers >= 1


@pytest.mark.parametrize("count", [1, 2, 3, 17, 200, 10_000])
@pytest.mark.parametrize("fitting", [2, 3, 15, 170])
def test_no_merge_and_no_driver_gets_more_than_fits(count, fitting):
    counts = [count, *merge_levels(count, 100, 100 * fitting)]
    assert counts[-1] <= fitting
    assert all(-(-a // b) <= fitting for a, b in pairwise(counts))
