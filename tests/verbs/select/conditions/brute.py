"""The conditions by their definitions, and the best rows under them by trying every set."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pyarrow as pa
from scipy.spatial.distance import cdist

from diversity_spark import select

EDGE, CLIQUE = "remote-edge", "remote-clique"


def table_of(points, **columns):
    vectors = pa.FixedSizeListArray.from_arrays(np.ravel(points), np.shape(points)[1])
    return pa.table({"id": np.arange(len(points)), "v": vectors, **columns})


@dataclass
class Case:
    points: np.ndarray
    k: int
    objective: str = EDGE
    included: list = field(default_factory=list)
    owned: np.ndarray | None = None
    groups: np.ndarray | None = None
    least: int = 0
    most: int | None = None
    scores: np.ndarray | None = None
    weight: float = 0.5

    @property
    def table(self):
        extra = {"g": self.groups, "s": self.scores}
        return table_of(self.points, **{n: c for n, c in extra.items() if c is not None})

    @property
    def options(self):
        given = {"objective": self.objective, "features": "v", "away_from": self.owned}
        if self.included:
            given["include"] = {"id": self.included}
        if self.groups is not None:
            given |= {"group_by": "g", "min_per_group": self.least, "max_per_group": self.most}
        if self.scores is not None:
            given |= {"score": "s", "score_weight": self.weight}
        return given

    def select(self, **options):
        return select(self.table, self.k, **self.options | options)

    def allows(self, rows):
        if len(set(rows)) != self.k or list(rows[: len(self.included)]) != self.included:
            return False
        if self.groups is None:
            return True
        counts = Counter(self.groups[list(rows)].tolist())
        return all(self.least <= counts[g] <= (self.most or self.k) for g in set(self.groups))

    def value(self, rows, report):
        """As docs/conditions.md defines it, for remote-edge and remote-clique."""
        rows, scale, bonus = list(rows), 1.0, np.zeros(len(rows))
        if self.scores is not None and self.weight:
            shares = (self.scores[rows] - self.scores.min()) / np.ptp(self.scores)
            scale, bonus = (
                1 - self.weight,
                self.weight * report["conditions"]["score_unit"] * shares,
            )
        worths = scale * cdist(self.points[rows], self.points[rows]) + (bonus[:, None] + bonus) / 2
        pairs = worths[np.triu_indices(len(rows), 1)]
        if self.objective == CLIQUE:
            return pairs.sum()
        if self.owned is not None:
            pairs = np.append(pairs, scale * cdist(self.points[rows], self.owned).min(1) + bonus)
        return pairs.min() if len(pairs) else 0.0

    def feasible_sets(self):
        others = [row for row in range(len(self.points)) if row not in self.included]
        sets = (self.included + list(c) for c in combinations(others, self.k - len(self.included)))
        return list(filter(self.allows, sets))

    def check(self, picked):
        """That the rows meet every condition, and have the value that is reported."""
        rows = picked.indices.tolist() if picked.indices is not None else ids_of(picked)
        assert self.allows(rows)
        np.testing.assert_allclose(picked.value, self.value(rows, picked.report), rtol=1e-9)
        assert picked.value <= picked.upper_bound
        return rows


def ids_of(picked):
    if isinstance(picked.rows, pa.Table):
        return [int(value) for value in picked.rows["id"].to_pylist()]
    return [row["id"] for row in picked.rows.collect()]


def random_case(rng, kinds, objective, n, k):
    """A case with each of `kinds`: include, away, quotas and score."""
    points = rng.normal(size=(n, int(rng.choice([2, 2, 6]))))
    if rng.random() < 0.3:
        points = points[rng.integers(4, size=n)] + points * rng.choice([0, 0.1], (n, 1))
    case = Case(points, k, objective)
    if "include" in kinds:
        case.included = rng.permutation(n)[: rng.integers(1, 3)].tolist()
    if "away" in kinds:
        case.owned = rng.normal(size=(3, points.shape[1]))
    if "quotas" in kinds:
        count = int(rng.integers(2, 5))
        by_place = np.digitize(points[:, 0], np.linspace(-0.5, 0.8, count - 1))
        case.groups = by_place if rng.random() < 0.5 else rng.integers(count, size=n)
        case.least = int(rng.integers(k // count + 1))
        case.most = -(-k // count) + int(rng.integers(2))
    if "score" in kinds:
        case.scores, case.weight = rng.normal(size=n), float(rng.choice([0.1, 0.5, 0.8, 1]))
    return case
