"""The passes and estimates that describe the input for the HTML report and for `--counts`."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.compute.block import GAP, Block
from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.metrics.points import Points
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import CombinedPass, Pass, Sample

SAMPLE_ROWS = 20_000
_SAMPLE_BYTES = 8 * 2**20
# The most rows left out by --outliers that are drawn. More would hide the other rows.
_OUTLYING_ROWS = 1000
# The mean distance is measured at up to this many ranks, and interpolated between them.
_MEASURED_RANKS = 200


@dataclass(frozen=True, eq=False)
class InputProfile:
    """What the HTML report shows of the input: a sample, and the size of each pick's cluster.

    `sizes[i]` input rows have pick i as their nearest, and a tie goes to the earlier pick. Every
    row is within `radius` of a pick. `gaps` has each sampled point's distance to the nearest
    `--away-from` row, and `outlying` is a sample of the rows that `--outliers` left out.

    `counted` says that a pass over the input made the profile. Otherwise it is estimated from a
    core-set: `sample` is not uniform, `sizes` are estimates or None, and `radius` is None.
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
    """Profile the input in one pass, and sample any `outlying` rows in another.

    The sample is uniform, and has at least as many rows as there are picks.
    """
    fitting = min(_SAMPLE_BYTES, dataset.memory // 4) // max(dataset.row_bytes, 1)
    both = CombinedPass(
        [Sample(max(min(SAMPLE_ROWS, fitting), len(picks)), seed), NearestCounts(picks)]
    )
    sample, (sizes, radius) = dataset.scan(both, "Counting for the report")
    left_out = None
    if outlying:
        few = Sample(max(1, min(_OUTLYING_ROWS, fitting)), seed)
        left_out = outlying.scan(few, "Sampling the outliers").points
    return InputProfile(sample.points, sizes, radius, True, sample.tags.get(GAP), left_out)


def mean_distances(profile: InputProfile, picks: Points) -> np.ndarray:
    """For each rank r, the sample's mean distance to the nearest of the first r picks.

    The `--away-from` rows count as picks at every rank.
    """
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
    """Estimate the profile from a core-set, for an input that cannot be read again.

    A row that the core-set did not keep is counted as if it lay on its cluster's center.
    """
    sample = Sample(SAMPLE_ROWS, seed).over_block(coreset.block).points
    if coreset.sizes is None:
        return InputProfile(sample, None, None, counted=False)
    weights = np.ones(len(coreset), np.int64)
    weights[coreset.centers] += coreset.sizes - np.bincount(coreset.owners)
    sizes = np.bincount(nearest(coreset.block.points, picks)[0], weights, len(picks))
    return InputProfile(sample, sizes.astype(np.int64), None, counted=False)


@dataclass(frozen=True, eq=False)
class NearestCounts(Pass[tuple[np.ndarray, float]]):
    """The pass that counts the rows nearest to each pick, and finds the largest gap of any row."""

    picks: Points

    def over_block(self, block: Block) -> tuple[np.ndarray, float]:
        owners, gaps = nearest(block.points, self.picks)
        return np.bincount(owners, minlength=len(self.picks)), float(gaps.max())

    def merge(self, findings: list[tuple[np.ndarray, float]]) -> tuple[np.ndarray, float]:
        sizes, radii = zip(*findings, strict=True)
        return np.sum(sizes, axis=0), max(radii)

    def result_bytes(self, row_bytes: int) -> int:
        return 8 * len(self.picks)
