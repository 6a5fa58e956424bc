"""The instances with a published optimum, and the targets for them."""

import csv
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense

EDGE, CLIQUE = "remote-edge", "remote-clique"
_ROUNDINGS: dict[str, Callable[[float], float]] = {"nearest": round, "up": math.ceil, "none": float}


@dataclass(frozen=True)
class Instance:
    path: Path
    family: str
    k: int
    objective: str
    optimum: float
    rounding: str

    @property
    def name(self) -> str:
        return f"{self.path.stem} {self.objective} {self.k}"

    @property
    def points(self) -> np.ndarray:
        return coordinates(self.path)

    def share(self, value: float) -> float:
        return _ROUNDINGS[self.rounding](value) / self.optimum

    def share_of(self, picks: np.ndarray) -> float:
        points = Dense(METRICS["euclidean"], self.points[picks])
        return self.share(OBJECTIVES[self.objective].value(points).value)

    def allows(self, bound: float) -> bool:
        """Whether the optimum, as far as its printed digits tell, is within `bound`."""
        if self.rounding != "none":
            return self.share(bound) >= 1
        decimals = len(repr(self.optimum).partition(".")[2])
        return bound >= self.optimum * (1 - 2e-6) - 10.0**-decimals


@dataclass(frozen=True)
class Group:
    """Instances with one set of targets: for the mean and the worst share, and `best`'s mean."""

    name: str
    holds: Callable[[Instance], bool]
    mean: float
    worst: float
    best: float | None = None


GROUPS = (
    Group(
        "TSPLIB remote-edge",
        lambda i: (i.family, i.objective) == ("TSPLIB", EDGE),
        0.99,
        0.96,
        0.998,
    ),
    Group("Geo remote-edge", lambda i: i.family == "Geo", 0.998, 0.98, 0.9995),
    Group(
        "remote-clique, k ≤ 2,000", lambda i: i.objective == CLIQUE and i.k <= 2000, 0.9999, 0.999
    ),
    Group(
        "remote-clique, k > 2,000", lambda i: i.objective == CLIQUE and i.k > 2000, 0.9999, 0.999
    ),
)


@functools.cache
def coordinates(path: Path) -> np.ndarray:
    return np.ascontiguousarray(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:])


def read_instances(listing: Path) -> list[Instance]:
    with listing.open() as file:
        return [
            Instance(
                listing.parent / "instances" / row["file"],
                row["family"],
                int(row["k"]),
                row["objective"],
                float(row["optimum"]),
                row["rounding"],
            )
            for row in csv.DictReader(file)
        ]
