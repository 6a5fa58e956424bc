"""The reader of FPS files of chemical fingerprints.

After header lines that start with `#`, each line has a fingerprint in hexadecimal, a tab and an id.
"""

import binascii
import re
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import MAX_DIMENSIONS
from diversity_spark.io.formats.files import damaged
from diversity_spark.io.formats.text.encoding import TextHead
from diversity_spark.io.formats.text.records import COMMENT_OR_BLANK, BadRecord, Records, TextReader


@dataclass(frozen=True)
class FpsReader(TextReader):
    """A reader of fingerprints of `width` bytes. Fields after the id become `field3` and so on."""

    width: int

    def blank(self) -> tuple[bytes, re.Pattern[bytes]]:
        return COMMENT_OR_BLANK

    def parse(self, records: Records, columns: Sequence[str] | None) -> pa.RecordBatch:
        names = [name for name in self.schema.names if name != "fingerprint"]
        packed, labels = [], []
        for start, record in records:
            digits, tab, rest = record.partition(b"\t")
            try:
                packed.append(binascii.unhexlify(digits))
            except ValueError:
                tab = b""
            if not tab or len(digits) != 2 * self.width:
                expected = f"{2 * self.width:,} hexadecimal digits, a tab and an id"
                raise BadRecord(start, f"something other than {expected}")
            labels.append(rest)
        data = pa.py_buffer(b"".join(packed))
        batch = {
            "fingerprint": pa.Array.from_buffers(pa.binary(self.width), len(packed), [None, data])
        }
        if columns is None or set(columns) & set(names):
            rows = [rest.rstrip(b"\r\n").split(b"\t", len(names) - 1) for rest in labels]
            for at, name in enumerate(names):
                batch[name] = pa.array(
                    [row[at] if at < len(row) else None for row in rows], "string"
                )
        return pa.RecordBatch.from_pydict(
            {name: batch[name] for name in self.schema.names if name in batch}
        )


def sniff_fps(head: TextHead) -> FpsReader:
    _, no_row = COMMENT_OR_BLANK
    first = next((line for line in head.text.splitlines() if not no_row.fullmatch(line)), b"")
    stated = re.search(rb"(?:^|[\r\n])#num_bits=(\d{1,30})", head.text)
    if not stated and not first:
        raise InputError(f"{head.path} has 0 fingerprints.")
    bits = int(stated[1]) if stated else len(first.partition(b"\t")[0]) // 2 * 8
    if not 1 <= bits <= 8 * MAX_DIMENSIONS:
        raise damaged(head.path, f"it claims {bits:,} bits, not 1 to {8 * MAX_DIMENSIONS:,}")
    width = -(-bits // 8)
    extras = [(f"field{number}", pa.string()) for number in range(3, first.count(b"\t") + 2)]
    schema = pa.schema([("id", pa.string()), ("fingerprint", pa.binary(width)), *extras])
    return FpsReader(schema, head.storage, b"", width)
