"""Selection under conditions: value against max-div, the cost of quotas, and the large cases."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.spatial.distance import pdist

from benchmarks import datasets
from benchmarks.harness import Settings, Table, timed, verdict
from diversity_spark import select
from diversity_spark.io.formats.arrow_types import dense_vectors

EDGE, CLIQUE = "remote-edge", "remote-clique"


@dataclass(frozen=True)
class Instance:
    name: str
    points: np.ndarray
    groups: np.ndarray
    k: int
    at_least: int
    at_most: int

    def select(self, objective: str) -> np.ndarray:
        table = pa.table({"v": dense_vectors(self.points), "g": self.groups})
        quotas: dict[str, Any] = {"min_per_group": self.at_least, "max_per_group": self.at_most}
        return np.asarray(
            select(table, self.k, objective=objective, group_by="g", **quotas).indices
        )

    def allows(self, picks: np.ndarray) -> bool:
        counts = np.bincount(self.groups[picks], minlength=self.groups.max() + 1)
        within = self.at_least <= counts.min() and counts.max() <= self.at_most
        return bool(within and len(set(picks.tolist())) == self.k)

    def value(self, picks: np.ndarray, objective: str) -> float:
        distances = pdist(self.points[picks].astype(np.float64))
        return float(distances.min() if objective == EDGE else distances.sum())


def run(settings: Settings) -> None:
    for name, part in {"max-div": _against_max_div, "cost": _cost, "large": _large}.items():
        if settings.wants(name):
            part(settings)


def instances(settings: Settings) -> Iterator[Instance]:
    rng = np.random.default_rng(0)
    plane = rng.random((20_000, 2))
    yield Instance("20k × 2, 250 mixed groups", plane, rng.integers(250, size=20_000), 250, 1, 1)
    strips = (10 * plane[:2000, 0] ** 3).astype(np.int64)
    yield Instance("2k × 2, 10 uneven strips", plane[:2000], strips, 50, 4, 6)
    labels = np.minimum(rng.geometric(0.3, 10_000), 10) - 1
    yield Instance("10k × 32, 10 uneven labels", rng.normal(size=(10_000, 32)), labels, 100, 8, 12)
    if (places := datasets.places(settings)) is not None:
        north, east = (np.radians(places[name].to_numpy()) for name in ("latitude", "longitude"))
        ring = np.cos(north)
        chords = np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])
        countries = np.unique(places["countrycode"].to_numpy(), return_inverse=True)[1]
        yield Instance("235k places by country", chords, countries, 100, 0, 1)


def _against_max_div(settings: Settings) -> None:
    columns = ["Data", "k", "Quota", "Objective", "Value", "Seconds"]
    table = Table("Against max-div", [*columns, "max-div", "Its seconds", "Ratio", "At least 1"])
    for case in instances(settings):
        for objective in (EDGE, CLIQUE):
            few = Instance("", case.points[:3000], np.arange(len(case.points[:3000])) % 4, 8, 1, 3)
            few.select(objective), _max_div(few, objective, 0.3)  # Both load their kernels.
            seconds, picks = timed(partial(case.select, objective))
            if not case.allows(picks):
                raise AssertionError(f"The picks break a quota on {case.name}.")
            its_seconds, its_picks = timed(partial(_max_div, case, objective, seconds))
            ours, its = case.value(picks, objective), case.value(its_picks, objective)
            broken = not case.allows(its_picks)
            table.row(
                *(case.name, case.k, f"{case.at_least} to {case.at_most}", objective),
                *(f"{ours:,.5g}", f"{seconds:.2f}", f"{its:,.5g}" + ", quota broken" * broken),
                *(f"{its_seconds:.2f}", f"{ours / its:.4f}"),
                verdict(broken or ours >= its * (1 - 1e-12)),
            )


def _max_div(case: Instance, objective: str, seconds: float) -> np.ndarray:
    """Its search gets all of `seconds`; its set-up comes on top."""
    import max_div

    members = (np.flatnonzero(case.groups == group) for group in np.unique(case.groups))
    quotas = [max_div.Constraint(set(m.tolist()), case.at_least, case.at_most) for m in members]
    metrics = max_div.DiversityMetric
    goal = metrics.MIN_SEPARATION if objective == EDGE else metrics.MEAN_PAIRWISE_DISTANCE
    problem = max_div.MaxDivProblem.new(
        case.points, k=case.k, diversity_metric=goal, constraints=quotas
    )
    builder = max_div.MaxDivSolverBuilder(problem).with_preset(max_div.seconds(seconds))
    if len(case.points) >= 3000:
        builder = builder.with_distance_storage(max_div.DistanceStorage.LAZY)
    return np.asarray(builder.build().solve(verbosity=0).i_selected)


def _generated(settings: Settings, rows: int, width: int) -> Path:
    """Uniform points with 250 named groups, 10,000 numbered ones, and a group of three rows."""
    path = settings.work / f"groups-{rows}x{width}.parquet"
    if not path.exists():
        rng = np.random.default_rng(0)
        names = pa.array([f"group {number}" for number in range(250)])
        columns = {
            "v": dense_vectors(rng.random((rows, width), np.float32)),
            "named": names.take(rng.integers(250, size=rows)),
            "numbered": rng.integers(10_000, size=rows),
            "rare": np.isin(np.arange(rows), rng.choice(rows, 3, replace=False)),
            "score": rng.random(rows, np.float32),
        }
        draft = path.with_suffix(".draft")
        pq.write_table(pa.table(columns), draft, row_group_size=2**21 // width, compression="none")
        draft.rename(path)
    return path


def _cost(settings: Settings) -> None:
    columns = ["Rows", "Objective", "Plain, s", "With quotas, s", "Ratio", "At most 2"]
    table = Table("250 groups, at most one pick each, k=100", [*columns, "Value against plain"])
    quotas: dict[str, Any] = {"group_by": "named", "max_per_group": 1}
    for rows, width in ((10_000_000, 3), (300_000, 128)):
        path = _generated(settings, rows, width)
        for objective in (EDGE, CLIQUE):
            # The better of two runs, since the first may compile kernels.
            plain_seconds, plain = timed(partial(select, path, 100, objective=objective), 2)
            seconds, picked = timed(partial(select, path, 100, objective=objective, **quotas), 2)
            ratio = seconds / plain_seconds
            table.row(
                *(f"{rows:,} × {width}", objective, f"{plain_seconds:.1f}", f"{seconds:.1f}"),
                *(f"{ratio:.2f}", verdict(ratio <= 2), f"{picked.value / plain.value:.3f}"),
            )


def _large(settings: Settings) -> None:
    table = Table("3-D points, remote-edge", ["Case", "Rows", "Picks", "Seconds", "Value / bound"])
    owned = np.random.default_rng(1).random((1_000_000, 3), np.float32)
    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "10,000 groups, one pick at most": (10**7, {"group_by": "numbered", "max_per_group": 1}),
        "A group of three, all required": (10**7, {"group_by": "rare", "min_per_group": 3}),
        "A score at weight 0.5": (10**6, {"score": "score"}),
        "Away from 1,000,000 rows, fast": (10**6, {"away_from": owned, "effort": "fast"}),
        "Minimum distance 0.05": (10**6, {"k": None, "min_distance": 0.05}),
    }
    for name, (rows, options) in cases.items():
        seconds, picked = timed(
            partial(select, _generated(settings, rows, 3), **dict[str, Any](k=100) | options)
        )
        if "min_per_group" in options and sum(picked.rows["rare"].to_pylist()) != 3:
            raise AssertionError("The rare group is not whole.")
        if "max_per_group" in options and len(picked.rows["numbered"].unique()) != 100:
            raise AssertionError("A group has two picks.")
        share = picked.value / picked.upper_bound
        table.row(name, f"{rows:,}", f"{len(picked.rows):,}", f"{seconds:.1f}", f"{share:.3f}")
