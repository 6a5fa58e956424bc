"""The reader of ORC files. Splits are runs of stripes, and a stripe is read whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from diversity_spark.io.formats.files import File, damaged, open_file
from diversity_spark.io.formats.source import (
    FileReader,
    ReaderAndSplits,
    Split,
    bounded,
    even_splits,
)

if TYPE_CHECKING:
    from pyarrow.orc import ORCFile

START = rb"ORC.{0,12}[\0-\x08]"


@dataclass(frozen=True)
class OrcReader(FileReader):
    """A reader of ORC files, through pyarrow."""

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        # pyarrow would take a name with a dot in it for a nested field.
        wanted = None if any("." in name for name in columns) else list(columns)
        with open_file(split.path) as handle:
            file = _opened(handle)
            for stripe in range(split.start, split.stop):
                batch = file.read_stripe(stripe, wanted).select(columns)
                batch.validate(full=True)
                yield from bounded(batch)

    def locate(self, split: Split, offset: int, before: Sequence[Split]) -> str:
        earlier = sum(len(b) for part in before for b in self.read(part, self.schema.names[:1]))
        return f"row {earlier + offset + 1:,}"


def _opened(handle: pa.NativeFile) -> "ORCFile":
    from pyarrow import orc

    return orc.ORCFile(handle)


def open_orc(file: File) -> ReaderAndSplits:
    with open_file(file.path) as handle:
        opened = _opened(handle)
        schema, stripes = opened.schema, opened.nstripes
    if not len(schema):
        raise damaged(file.path, "it has no columns")
    return OrcReader(schema), even_splits(file.path, stripes, file.size)
