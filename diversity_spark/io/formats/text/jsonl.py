"""The reader of JSON Lines, in which each line is an object or a bare vector.

The schema comes from the first lines. A later batch may have a wider type, and has any further keys
when all columns are read. `concat_rows` joins such batches.
"""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import column_of
from diversity_spark.io.formats.source import SAMPLE_ROWS
from diversity_spark.io.formats.text.encoding import TextHead
from diversity_spark.io.formats.text.records import MAX_COLUMNS, BadRecord, Records, TextReader

_SPREAD_OUT = re.compile(rb"\s*(\[\s*(\{|\[|$)|\{\s*$)")
_NOT_LINES = "no whole JSON object; write one a line, as `jq -c '.[]'` does with an array of them"


@dataclass(frozen=True)
class JsonReader(TextReader):
    """A reader of JSON Lines, which parses with Arrow where it can and otherwise with Python."""

    columns_are_optional = True

    def parse(self, records: Records, columns: Sequence[str] | None) -> pa.RecordBatch:
        names = self.schema.names if columns is None else list(columns)
        whole = len(names) == len(self.schema)
        with suppress(pa.ArrowException):
            batch = self._parse_typed(records, names, "error" if whole else "ignore")
            if batch.num_rows == len(records):
                return batch
        rows = [_object(start, record) for start, record in records]
        return _batch(rows, [*names, *(key for row in rows for key in row)] if whole else names)

    def _parse_typed(self, records: Records, columns: Sequence[str], others: str) -> pa.RecordBatch:
        """Parse with Arrow, which is fast but fails if a row departs from the schema.

        `others` says what Arrow does with a key outside `columns`: "error" or "ignore".
        """
        from pyarrow import json as arrow_json

        text = records.joined()
        if bytes(text[:64]).lstrip()[:1] != b"{":
            raise pa.ArrowInvalid("not an object")
        schema = pa.schema([self.schema.field(name) for name in columns])
        table = arrow_json.read_json(
            pa.BufferReader(pa.py_buffer(text)),
            arrow_json.ReadOptions(use_threads=False, block_size=len(text) + 1),
            arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=others),
        )
        table.validate(full=True)
        return table.combine_chunks().to_batches()[0]


def _object(start: int, record: bytes) -> dict[str, Any]:
    try:
        value = json.loads(record.decode())
    except (ValueError, RecursionError) as error:
        if _SPREAD_OUT.match(record):
            raise BadRecord(start, _NOT_LINES) from None
        reason = getattr(error, "msg", "it is too deep or too long").removesuffix(" at")
        raise BadRecord(
            start, f"broken JSON ({reason}); each line must be one whole object"
        ) from None
    if isinstance(value, list) and not any(isinstance(item, dict | list) for item in value):
        return {"features": value}
    if not isinstance(value, dict):
        raise BadRecord(start, _NOT_LINES)
    return value


def _batch(rows: list[dict[str, Any]], keys: Sequence[str]) -> pa.RecordBatch:
    keys = list(dict.fromkeys(keys))
    if len(keys) > MAX_COLUMNS:
        raise BadRecord(0, f"more than the limit of {MAX_COLUMNS:,} keys from there on")
    return pa.RecordBatch.from_pydict(
        {key: column_of([row.get(key) for row in rows]) for key in keys}
    )


def sniff_jsonl(head: TextHead) -> JsonReader:
    rows = []
    for number, line in enumerate(head.lines(SAMPLE_ROWS), 1):
        try:
            rows += [_object(0, line)] if line.strip(b" \t\r\n\x1a") else []
        except BadRecord as bad:
            raise InputError(f"{head.path}, line {number:,} has {bad.has}.") from None
    keys = list(dict.fromkeys(key for row in rows for key in row))
    if not 1 <= len(keys) <= MAX_COLUMNS:
        raise InputError(f"{head.path} has {len(keys):,} keys; it may have 1 to {MAX_COLUMNS:,}.")
    return JsonReader(_batch(rows, keys).schema, head.storage, b"")
