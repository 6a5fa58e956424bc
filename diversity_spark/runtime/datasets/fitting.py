"""Fitting `--scale` to a dataset in one pass."""

from dataclasses import dataclass, replace

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import format_size
from diversity_spark.compute.block import Block
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Dense
from diversity_spark.io.features import Features
from diversity_spark.io.features.columns import listed
from diversity_spark.io.features.extraction import COORDINATES, DENSE
from diversity_spark.io.features.moments import Moments
from diversity_spark.io.features.scaling import WHITEN, Scaling, scaled
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Pass

# A task holds the products of two stretches of rows, their sum, and one term of it.
_MATRICES_HELD = 4


def with_scale(dataset: Dataset, method: str | None) -> Dataset:
    """The dataset whose points are scaled, and whose passes look for signs of a poor distance."""
    dataset = dataset.with_reader(replace(dataset.reader, finds_signs=True))
    if method is None:
        return dataset
    features, work = (
        dataset.reader.features,
        _MomentsPass(dataset.reader.features.dimensions, method),
    )
    _check(features, work, dataset.memory)
    # Every finite row counts: one that is zero has a direction once it is centered.
    finite = replace(dataset.reader, features=replace(features, metric="euclidean"), carry=False)
    moments, _ = dataset.with_reader(finite).within_driver_limit().reduce(work, "Fitting the scale")
    if moments is None:
        return dataset  # The verb's own pass says why no row is usable.
    reader = replace(dataset.reader, features=scaled(features, Scaling.fitted(method, moments)))
    widened = (8 - moments.value_bytes) * features.dimensions
    return replace(dataset, reader=reader, row_bytes=dataset.row_bytes + widened)


@dataclass(frozen=True)
class _MomentsPass(Pass[Moments]):
    width: int
    method: str

    def look(self, block: Block) -> Moments:
        assert isinstance(block.points, Dense)
        return Moments.of(block.points.values, pairs=self.method == WHITEN)

    def merge(self, findings: list[Moments]) -> Moments:
        return Moments.merged(findings)

    def result_bytes(self, row_bytes: int) -> int:
        return 8 * self.width * (3 + (self.width if self.method == WHITEN else 1))


def _check(features: Features, work: _MomentsPass, memory: int) -> None:
    if not METRICS[features.metric].takes_scaled:
        *others, last = (name for name, metric in METRICS.items() if metric.takes_scaled)
        raise InputError(
            f"--scale is for {', '.join(others)} and {last}, not {features.metric}; leave it out."
        )
    if features.layout not in (COORDINATES, DENSE):
        raise InputError(
            f"--scale is for dense columns, and {listed(features.names)} holds sparse vectors, "
            "which centering would fill. Leave it out, or make them dense."
        )
    if work.method == WHITEN and (need := _MATRICES_HELD * work.result_bytes(0)) > memory:
        raise InputError(
            f"--scale whiten needs --memory {format_size(need)} for {work.width:,} values a row; "
            "give that, or --scale standard."
        )
