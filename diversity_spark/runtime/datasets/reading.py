"""From Arrow batches to blocks of usable rows, with a count of the others."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.compute.block import Block
from diversity_spark.compute.identity import checksum
from diversity_spark.io.features import Features
from diversity_spark.io.features.suitability import Signs
from diversity_spark.io.features.tags import Tagger

# A row's id is its split, or its DataFrame partition, above this many bits of offset within it.
OFFSET_BITS = 38
# A core-set row's id, cluster and radius.
BOOKKEEPING_BYTES = 24


@dataclass(frozen=True)
class Tally:
    """What a pass read. `example` has the id of the first skipped row, and the reason."""

    rows: int = 0
    skipped: int = 0
    example: tuple[int, str] | None = None
    checksum: int = 0
    signs: Signs | None = field(default=None, compare=False)

    @property
    def usable(self) -> int:
        return self.rows - self.skipped

    @property
    def first_skipped(self) -> str | None:
        return self.example[1] if self.example else None

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.rows + other.rows,
            self.skipped + other.skipped,
            min(filter(None, (self.example, other.example)), default=None),
            (self.checksum + other.checksum) % 2**64,
            self.signs + other.signs if self.signs and other.signs else self.signs or other.signs,
        )

    def report_skipped(self, needs: str = "point", what: str = "rows") -> None:
        """Warn of a poor distance and of skipped rows, or refuse an input that is mostly those."""
        if self.signs:
            self.signs.warn()
        if not self.example:
            return
        told = f"{self.skipped:,} of {self.rows:,}"
        first = f"The first: {self.example[1].rstrip('.')}."
        if 2 * self.skipped > self.rows:
            check = "--features and --metric" if needs == "point" else "--features and --score"
            raise InputError(f"{told} rows have no usable {needs}. {first} Check {check}.")
        warning = f"Skipped {told} {what} with no usable {needs}. {first}"
        warnings.warn(warning, DiversityWarning, stacklevel=2)


class Stretch(NamedTuple):
    """Consecutive rows, whose ids rise from `first_id`. `locate` says where the nth of them is."""

    batches: Iterable[pa.RecordBatch]
    first_id: int
    locate: Callable[[int], str]


@dataclass(frozen=True)
class Reader:
    """Makes blocks. Where an input may not read the same twice, blocks `carry` their whole rows.

    One that `finds_signs` notes in its tallies whether the distance suits the data.
    """

    features: Features
    carry: bool = False
    tagger: Tagger | None = None
    finds_signs: bool = False

    @property
    def columns(self) -> list[str]:
        """The columns that blocks are made from."""
        tagged = self.tagger.columns if self.tagger else []
        return list(dict.fromkeys([*self.features.columns, *tagged]))

    @property
    def needs(self) -> str:
        """What a skipped row lacks."""
        return "point or score" if self.tagger and self.tagger.score is not None else "point"

    def read(
        self, stretch: Stretch, tallies: list[Tally]
    ) -> Iterator[tuple[pa.RecordBatch, Block]]:
        """Each batch with the block of its usable rows. Its tally is added to `tallies`."""
        offset, described = 0, any(tally.example for tally in tallies)
        for batch in filter(len, stretch.batches):
            first_id, locate = stretch.first_id + offset, partial(shifted, stretch.locate, offset)
            found = self.features.extract(batch, locate)
            found, tags = self.tagger.tag(batch, found, locate) if self.tagger else (found, {})
            ids = np.arange(first_id, first_id + len(batch))
            rows = pa.Table.from_batches([batch]) if self.carry else None
            if found.kept is not None:
                ids, rows = ids[found.kept], None if rows is None else rows.take(found.kept)
            # Only the first skipped row is described, since finding its place may be slow.
            example = (first_id, found.example) if not described and found.example else None
            summed = checksum(found.points) if self.carry and len(ids) else 0
            signs = None
            if self.finds_signs:
                signs = Signs.of(self.features, batch, found.points, first=not tallies)
            tallies.append(Tally(len(batch), found.skipped, example, summed, signs))
            offset, described = offset + len(batch), described or bool(example)
            yield batch, Block(found.points, ids, rows, tags)

    def row_bytes(self, sample: pa.Table) -> int:
        """What a row takes in a core-set, judged by the first rows."""
        stretch = Stretch(sample.combine_chunks().to_batches(), 0, str)
        # A bad row is left to the pass itself, which can say where it is.
        with suppress(InputError):
            for _, block in self.read(stretch, []):
                if len(block):
                    return block.points.nbytes // len(block) + BOOKKEEPING_BYTES
        return 8 * min(self.features.dimensions or 64, 4096) + BOOKKEEPING_BYTES


def shifted(locate: Callable[[int], str], offset: int, position: int) -> str:
    return locate(offset + position)
