"""Reading and writing SMILES files, whose lines have a molecule and then its name or fields."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import IO

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import ReadOptions
from diversity_spark.io.formats.cells import as_cell, python_values
from diversity_spark.io.formats.default_features import with_default_features
from diversity_spark.io.formats.text.csv import sniff_csv
from diversity_spark.io.formats.text.csv_dialect import distinct_names
from diversity_spark.io.formats.text.encoding import TextHead
from diversity_spark.io.formats.text.records import (
    COMMENT_OR_BLANK,
    MAX_COLUMNS,
    Records,
    TextReader,
)

# A SMILES, with any ChemAxon extension between bars, and the rest of its line.
_LINE = re.compile(r"\s*(\S*(?: \|[^|\t]*\|(?!\S))?)[ ]*\t?(.*)", re.DOTALL)
# These columns are left out, since other programs take all that follows a SMILES for its name. The
# order of the lines gives the rank.
_NOT_WRITTEN = ("pick_rank", "pick_distance", "pick_similarity")


@dataclass(frozen=True)
class SmilesReader(TextReader):
    """A reader of SMILES files. `gap` separates the later fields; None means whitespace."""

    gap: str | None

    # Fingerprinting takes far longer than reading, so splits are smaller.
    split_size_divisor = 16

    def blank(self) -> tuple[bytes, re.Pattern[bytes]]:
        return COMMENT_OR_BLANK

    def parse(self, records: Records, columns: Sequence[str] | None) -> pa.RecordBatch:
        rows = [_fields(record.decode(), self.gap, len(self.schema)) for _, record in records]
        cells = [
            [row[at] if at < len(row) else "" for row in rows] for at in range(len(self.schema))
        ]
        return pa.record_batch(cells, schema=self.schema)


def _fields(line: str, gap: str | None, most: int) -> list[str]:
    match = _LINE.fullmatch(line.rstrip())
    assert match is not None
    return [match[1], *match[2].split(gap, max(most - 2, 0))] if match[2] else [match[1]]


def sniff_smi(head: TextHead, options: ReadOptions) -> TextReader:
    start, first = 0, b""
    for line in head.text.splitlines(keepends=True):
        start += len(line)
        if not COMMENT_OR_BLANK[1].fullmatch(line):
            first = line
            break
    has_header = options.header != "no" and bool(options.header or re.search(rb"(?i)smiles", first))
    # No SMILES has any of these, so the file is a table under another name.
    if options.delimiter or re.match(rb'\s*[^\s,;"]*[,;"]', first):
        return sniff_csv(head, replace(options, header="yes" if has_header else "no"), ",")
    gap = "\t" if b"\t" in first.strip() else None
    names = _fields(first.decode(), gap, MAX_COLUMNS)
    if not has_header:
        further = range(3, len(names) + 1) if gap else ()
        names = ["smiles", "name", *(f"field{number}" for number in further)]
    elif len(names) == 1:
        names.append("name")
    schema = pa.schema([(name, pa.string()) for name in distinct_names(names)])
    schema = with_default_features(schema, [_smiles_column(schema) or schema.names[0]])
    return SmilesReader(schema, head.storage, head.text[:start] if has_header else b"", gap)


def _smiles_column(schema: pa.Schema) -> str | None:
    named = [name for name in schema.names if "smiles" in name.lower()]
    return min(named, key=len, default=None)


def check_smi(schema: pa.Schema) -> None:
    if not _smiles_column(schema):
        raise InputError(
            "A .smi file is written only from input with a column named like 'smiles'; write the "
            "input's own format, .parquet or .csv."
        )


def write_smi(tables: Iterable[pa.Table], schema: pa.Schema, file: IO[bytes]) -> None:
    """Write the SMILES and then the other columns.

    If there is more than a SMILES and a name, the file is tab-separated and has a header.
    """
    first = _smiles_column(schema)
    assert first is not None
    names = [first, *(name for name in schema.names if name not in (first, *_NOT_WRITTEN))]
    is_plain = names in (["smiles"], ["smiles", "name"])

    def write(values: Iterable[object]) -> None:
        cells = (re.sub(r"[\t\r\n]", " ", as_cell(value)) for value in values)
        file.write((" " if is_plain else "\t").join(cells).rstrip(" ").encode() + b"\n")

    if not is_plain:
        write(names)
    for table in tables:
        for smiles, *rest in zip(*(python_values(table[name]) for name in names), strict=True):
            # `assign` keeps a row with no molecule, whose name must not be read as one.
            write([smiles or "-", *rest])
