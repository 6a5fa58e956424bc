"""Fitting --scale to a dataset, with one pass that gathers the moments of its columns."""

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

# How many d × d matrices a task holds at once under --scale whiten: the products of two stretches
# of rows, their merged sum, and one term of that sum.
_MATRICES_HELD = 4


def with_scale(dataset: Dataset, method: str | None, has_memory_option: bool = True) -> Dataset:
    """The dataset with its points scaled by `method`, or left unscaled if that is None.

    In both cases, its passes also look for signs that the metric does not suit the data. An
    error advises a larger --memory only if the verb `has_memory_option`.
    """
    dataset = dataset.with_reader(replace(dataset.reader, gathers_evidence=True))
    if method is None:
        return dataset
    features = dataset.reader.features
    work = _MomentsPass(features.dimensions, method)
    _check_features(features)
    if method == WHITEN:
        _check_whitening_fits(work, dataset.memory, has_memory_option)
    # Reading as euclidean keeps every finite row. Cosine would skip a row of zeros, which does have
    # a direction once it is centered.
    finite = replace(dataset.reader, features=replace(features, metric="euclidean"), carry=False)
    moments, _ = dataset.with_reader(finite).within_driver_limit().reduce(work, "Fitting the scale")
    if moments is None:
        return dataset  # The verb's own pass says why no row is usable.
    reader = replace(dataset.reader, features=scaled(features, Scaling.fitted(method, moments)))
    # Scaled values are float64, whatever the size of the values that were read.
    widened = (8 - moments.value_bytes) * features.dimensions
    return replace(dataset, reader=reader, row_bytes=dataset.row_bytes + widened)


@dataclass(frozen=True)
class _MomentsPass(Pass[Moments]):
    """The pass that finds the `Moments` that `method` needs, of points with `width` values."""

    width: int
    method: str

    def over_block(self, block: Block) -> Moments:
        assert isinstance(block.points, Dense)
        return Moments.of(block.points.values, pairs=self.method == WHITEN)

    def merge(self, findings: list[Moments]) -> Moments:
        return Moments.merged(findings)

    def result_bytes(self, row_bytes: int) -> int:
        return 8 * self.width * (3 + (self.width if self.method == WHITEN else 1))


def _check_features(features: Features) -> None:
    """Refuse a metric or a kind of column that cannot be scaled."""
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


def _check_whitening_fits(work: _MomentsPass, memory: int, has_memory_option: bool) -> None:
    if (need := _MATRICES_HELD * work.result_bytes(0)) <= memory:
        return
    if has_memory_option:
        raise InputError(
            f"--scale whiten needs --memory {format_size(need)} for {work.width:,} values a row; "
            "give that, or --scale standard."
        )
    raise InputError(
        f"--scale whiten needs too much memory for {work.width:,} values a row; "
        "give --scale standard."
    )
