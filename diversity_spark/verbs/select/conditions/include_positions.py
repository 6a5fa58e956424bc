"""`include=[3, 7]`: included rows that are given by their positions in an input held in memory."""

from dataclasses import dataclass, replace

import numpy as np

from diversity_spark.common.errors import InputError
from diversity_spark.compute.block import Block, join
from diversity_spark.io.formats.libraries import is_a
from diversity_spark.io.formats.matrices import as_array
from diversity_spark.io.formats.memory import MemorySource
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Pass
from diversity_spark.runtime.datasets.reading import OFFSET_BITS
from diversity_spark.runtime.datasets.splits import SplitInput


@dataclass(frozen=True, eq=False)
class AtPositions(Pass[Block]):
    """Included rows that are given by position, and the pass that finds them in the input.

    `ids[i]` is the id of the row at `positions[i]`.
    """

    positions: np.ndarray
    ids: np.ndarray

    def __len__(self) -> int:
        return len(self.ids)

    def over_block(self, block: Block) -> Block:
        return block.take(np.flatnonzero(np.isin(block.ids, self.ids)))

    def merge(self, findings: list[Block]) -> Block:
        return join(findings)

    def result_bytes(self, row_bytes: int) -> int:
        return 0

    def find(self, dataset: Dataset) -> tuple[Block, Dataset]:
        """Return the rows in the order given, and the dataset with the pass's row counts."""
        found, tally = replace(dataset, steps=()).reduce(self, "Finding the included rows")
        dataset = dataset.counted(tally)
        if len(unusable := self.positions[~np.isin(self.ids, found.ids if found else [])]):
            raise InputError(
                f"--include has the position {unusable[0]:,}, whose row has no usable "
                f"{dataset.reader.needs}. Mend the row, or leave it out."
            )
        assert found is not None
        order = np.argsort(found.ids)[np.argsort(np.argsort(self.ids))]
        return dataset.through_steps(found.take(order)), dataset


def at_positions(given: object, dataset: Dataset, most: int) -> AtPositions | None:
    """Read `given` as positions in the input, of which there may be up to `most`.

    Returns None unless `given` is a flat list of whole numbers. It is None too if the input's
    points have one dimension, since the numbers could then be points.
    """
    positions = _whole_numbers(given)
    if positions is None or dataset.reader.features.dimensions == 1:
        return None
    source = dataset.input.source if isinstance(dataset.input, SplitInput) else None
    if not isinstance(source, MemorySource):
        raise InputError(
            "Positions are for an input held in memory. Give the rows, or a table of their ids."
        )
    count = dataset.input.known_rows or 0
    if len(outside := positions[(positions < 0) | (positions >= count)]):
        raise InputError(f"The position {outside[0]:,} is not among the input's {count:,} rows.")
    distinct, repeats = np.unique(positions, return_counts=True)
    if len(repeated := distinct[repeats > 1]):
        raise InputError(f"The position {repeated[0]:,} is there twice.")
    if len(positions) > most:
        raise InputError(
            f"It has {len(positions):,} positions, and they count towards k={most:,}. Raise -k."
        )
    positions, starts = positions.astype(np.int64), np.array([s.start for s in source.splits])
    numbers = np.searchsorted(starts, positions, side="right") - 1
    return AtPositions(positions, (numbers << OFFSET_BITS) + positions - starts[numbers])


def _whole_numbers(given: object) -> np.ndarray | None:
    """`given` as an array, if it is a flat list, array or tensor of whole numbers; else None.

    A named column, such as a pandas Series, gives None: it holds values to match, such as ids.
    """
    if isinstance(given, list | tuple | range):
        if not all(isinstance(item, int | np.integer) for item in given):
            return None
    elif not (isinstance(given, np.ndarray) or is_a(given, "torch", "Tensor")):
        return None
    array = as_array(given)
    return array if array.ndim == 1 and array.size and array.dtype.kind in "iu" else None
