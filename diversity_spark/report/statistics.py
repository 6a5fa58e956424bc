"""What the HTML report shows of the input: a sample, and how many rows lie nearest to each pick."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.metrics.points import Points
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Pass, Sample, Together

SAMPLE_ROWS = 20_000
_SAMPLE_BYTES = 8 * 2**20
# More of the rows that were left out would hide the others.
_OUTLYING_ROWS = 1000
# Up to this many ranks each get a figure. Later ones share them, which spares calls.
_MEASURED_RANKS = 200


@dataclass(frozen=True, eq=False)
class InputProfile:
    """`sizes[i]` input rows have pick i as their nearest; a tie goes to the earlier pick.

    Every row is within `radius` of a pick. A census that was not `counted` comes from a core-set:
    its `sample` is not uniform, its `sizes` are estimates or None, and its `radius` is None.
    `gaps` go from the sample to the --away-from rows, and `outlying` is a sample of --outliers.
    """

    sample: Points
    sizes: np.ndarray | None
    radius: float | None
    counted: bool
    gaps: np.ndarray | None = None
    outlying: Points | None = None


def profile_input(
    dataset: Dataset, picks: Points, seed: int, outlying: Dataset | None = None
) -> InputProfile:
    """One pass, and one for any `outlying` rows. The sample is uniform, and has k rows or more."""
    fitting = min(_SAMPLE_BYTES, dataset.memory // 4) // max(dataset.row_bytes, 1)
    both = Together(
        [Sample(max(min(SAMPLE_ROWS, fitting), len(picks)), seed), NearestCounts(picks)]
    )
    sample, (sizes, radius) = dataset.scan(both, "Counting for the report")
    left_out = None
    if outlying:
        few = Sample(max(1, min(_OUTLYING_ROWS, fitting)), seed)
        left_out = outlying.scan(few, "Sampling the outliers").points
    return InputProfile(sample.points, sizes, radius, True, sample.tags.get(GAP), left_out)


def mean_distances(profile: InputProfile, picks: Points) -> np.ndarray:
    """For each rank, the sample's mean distance to the nearest pick up to it or owned row."""
    k, sample = len(picks), profile.sample
    gaps = np.full(len(sample), np.inf) if profile.gaps is None else profile.gaps
    ranks = np.arange(1, k + 1)
    if k > _MEASURED_RANKS:
        ranks = np.unique(np.geomspace(1, k, _MEASURED_RANKS).round().astype(np.int64))
    means = []
    for start, stop in pairwise([0, *ranks]):
        gaps = np.minimum(gaps, nearest(sample, picks.take(slice(start, stop)))[1])
        means.append(gaps.mean())
    return np.asarray(np.interp(np.arange(1, k + 1), ranks, means))


def estimate_profile(coreset: CoreSet, picks: Points, seed: int) -> InputProfile:
    """For an input that cannot be read again: a row that was not kept counts at its center."""
    sample = Sample(SAMPLE_ROWS, seed).look(coreset.block).points
    if coreset.sizes is None:
        return InputProfile(sample, None, None, counted=False)
    weights = np.ones(len(coreset), np.int64)
    weights[coreset.centers] += coreset.sizes - np.bincount(coreset.owners)
    sizes = np.bincount(nearest(coreset.block.points, picks)[0], weights, len(picks))
    return InputProfile(sample, sizes.astype(np.int64), None, counted=False)


@dataclass(frozen=True, eq=False)
class NearestCounts(Pass[tuple[np.ndarray, float]]):
    """How many rows are nearest to each pick, and the farthest that any is from its own."""

    picks: Points

    def look(self, block: Block) -> tuple[np.ndarray, float]:
        owners, gaps = nearest(block.points, self.picks)
        return np.bincount(owners, minlength=len(self.picks)), float(gaps.max())

    def merge(self, findings: list[tuple[np.ndarray, float]]) -> tuple[np.ndarray, float]:
        sizes, radii = zip(*findings, strict=True)
        return np.sum(sizes, axis=0), max(radii)

    def result_bytes(self, row_bytes: int) -> int:
        return 8 * len(self.picks)
