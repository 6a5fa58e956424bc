"""Every combination of options either works or is refused by name."""

from itertools import combinations, product

import numpy as np
import pytest

from diversity_spark import InputError, StreamSelector, select
from diversity_spark.common.options import OBJECTIVE_NAMES
from tests.verbs.select.conditions.brute import table_of

RNG = np.random.default_rng(0)
TABLE = table_of(RNG.random((60, 2)), g=np.arange(60) % 3, s=RNG.random(60))
CONDITIONS = {
    "include": {"include": {"id": [5]}},
    "away_from": {"away_from": np.array([[2.0, 2.0]])},
    "min_distance": {"min_distance": 0.01},
    "group_by": {"group_by": "g", "max_per_group": 2},
    "score": {"score": "s"},
}
SUMS = {"include", "group_by", "score"}
TAKEN = {"remote-edge": set(CONDITIONS), "remote-clique": SUMS}


def works(names, objective, algorithm):
    clash = "min_distance" in names and names & {"group_by", "score"}
    delegates = names & {"group_by", "score"} or objective not in ("remote-edge", "remote-cycle")
    drops = algorithm in ("randomized", "three-round")
    return names <= TAKEN.get(objective, {"include"}) and not clash and not (drops and delegates)


@pytest.mark.parametrize("algorithm", ["two-round", "randomized", "three-round", "recursive"])
def test_conditions_objectives_and_algorithms(algorithm):
    mixes = (set(names) for count in range(1, 6) for names in combinations(CONDITIONS, count))
    for names, objective in product(mixes, OBJECTIVE_NAMES):
        options = {"objective": objective, "algorithm": algorithm, "effort": "fast"}
        for name in names:
            options |= CONDITIONS[name]
        if not works(names, objective, algorithm):
            with pytest.raises(InputError, match="|".join(names)):
                # The input is not even opened.
                select("absent.csv", 6, **options)
            continue
        picked = select(TABLE, 6, partitions=2, coreset_size=6, **options)
        assert len(set(picked.indices)) == 6
        assert names <= set(picked.report["conditions"])
        assert "include" not in names or picked.indices[0] == 5
        assert "group_by" not in names or np.bincount(picked.indices % 3).max() == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score_weight": 0.5}, "score_weight= needs score="),
        ({"max_per_group": 1}, "max_per_group= needs group_by="),
        ({"min_per_group": 0}, "min_per_group= needs group_by="),
        ({"group_by": "g"}, "group_by= needs max_per_group=, min_per_group="),
        ({"group_by": "g", "min_per_group": 2, "max_per_group": 1}, "2 is above max_per_group=1"),
        ({"group_by": "v", "max_per_group": 1}, "group_by= needs one value a row, but 'v'"),
        ({"group_by": "gg", "max_per_group": 1}, "no column 'gg'. Did you mean 'g'"),
        ({"score": "v"}, "score= needs one number a row, but 'v'"),
        ({"score": "nope", "score_weight": 0}, "no column 'nope'"),
        ({"score": "s", "memory": "1k", "k": 20}, "does not fit in 1k.* What would fit: memory="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        select(TABLE, **{"k": 3} | options)


@pytest.mark.parametrize("name", CONDITIONS)
def test_a_stream_refuses_every_condition(name):
    with pytest.raises(InputError, match=f"stream cannot honour {name}="):
        StreamSelector(k=3, **CONDITIONS[name])
