"""`CoreSet`, a subset of the rows that records how well it covers the input.

`union` joins the core-sets of several parts of an input into a core-set of the whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from diversity_spark.compute.block import Block, join


@dataclass(frozen=True, eq=False)
class CoreSet:
    """A subset of an input's rows that stands for the whole input.

    The input is divided into clusters. Cluster c has the row `centers[c]` of `block` as its center,
    and all its input rows lie within `radii[c]` of that center, counting every merge so far.
    `sizes[c]` is the number of those input rows. `sizes` is None if the clusters were not counted,
    which is allowed when no delegates are needed.

    `owners` gives the cluster of each row of `block`. The rows that are not centers are the
    delegates.
    """

    block: Block
    centers: np.ndarray
    owners: np.ndarray
    radii: np.ndarray
    sizes: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.block)

    @property
    def radius(self) -> float:
        """A distance within which every input row has a center."""
        return float(self.radii.max(initial=0.0))


def union(parts: Sequence[CoreSet]) -> CoreSet:
    """The core-set of the union of disjoint inputs; core-sets compose (Theorems 4 and 5)."""
    if len(parts) == 1:
        return parts[0]
    rows_before = np.cumsum([0, *(len(part) for part in parts[:-1])])
    clusters_before = np.cumsum([0, *(len(part.centers) for part in parts[:-1])])
    sizes = [part.sizes for part in parts if part.sizes is not None]
    return CoreSet(
        join([part.block for part in parts]),
        np.concatenate([p.centers + shift for p, shift in zip(parts, rows_before, strict=True)]),
        np.concatenate([p.owners + shift for p, shift in zip(parts, clusters_before, strict=True)]),
        np.concatenate([part.radii for part in parts]),
        np.concatenate(sizes) if len(sizes) == len(parts) else None,
    )
