"""The reader of libsvm and musiXmatch files, whose lines have labels and then index:value pairs.

Words count from 1 in musiXmatch and from 0 in the vectors. libsvm indices stay as written.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import (
    INT32_MAX,
    labelled_schema,
    ml_vector,
    sparse_vectors,
)
from diversity_spark.io.formats.text.encoding import TextHead
from diversity_spark.io.formats.text.records import BadRecord, Records, TextReader

_NO_ROW = re.compile(rb"[\s\x1a]*([#%].*)?", re.DOTALL)
_PAIR = r"^[0-9]{1,10}:[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|(?i:nan|inf))$"
_LIBSVM_LINE = (
    r"(?s)^\s*(?:(?P<label>[^\s:#]+)(?:\s+|$))?(?:qid:(?P<qid>\S+))?(?P<pairs>[^#]*)"
    r"(?:#\s*(?P<comment>.*?)\s*)?$"
)
_WEIGHTED_LINE = _LIBSVM_LINE.replace(
    r"(?P<label>[^\s:#]+)", r"(?P<label>[^\s:#]+)(?::(?P<weight>[^\s:#]+))?"
)
# A line that starts with a pair, which is a label and its weight or else the first of its entries.
_LEADING_PAIR = re.compile(rb"(?m)^(?!qid:)([^\s:#]+):\S+([^#\r\n]*)")
# Lines are taken to have no labels if they start with more different indices than this.
_MOST_CLASSES = 10
_SONG_LINE = r"(?s)^\s*(?P<track_id>[^,:]*),(?P<mxm_track_id>[^,:\r\n]*)(?P<pairs>(?:[,\r\n].*)?)$"


@dataclass(frozen=True)
class IndexValueReader(TextReader):
    """A reader of lines that have labels and then index:value pairs.

    The regular expression `pattern` splits a line into its labels and its pairs. `size` is the
    vectors' length, or None if the file states none. `first_index` is subtracted from every index.
    """

    pattern: str
    size: int | None = None
    first_index: int = 1

    def blank(self) -> tuple[bytes, re.Pattern[bytes]]:
        return b" \t\r\n\x1a#%", _NO_ROW

    def parse(self, records: Records, columns: Sequence[str] | None) -> pa.RecordBatch:
        import pyarrow.compute as pc

        parts = pc.extract_regex(records.strings(), self.pattern)
        if parts.null_count:
            first = pc.index(parts.is_null(), True).as_py()
            raise BadRecord(records.starts[first], "no track ids before its word counts")
        batch = {name: parts.field(name) for name in self.schema.names[:-1]}
        if columns is None or "features" in columns:
            batch["features"] = self._vectors(records, parts.field("pairs"))
        return pa.RecordBatch.from_pydict(batch)

    def _vectors(self, records: Records, text: pa.Array) -> pa.Array:
        import pyarrow.compute as pc

        lists = pc.ascii_split_whitespace(pc.replace_substring(text, ",", " "))
        filled = pc.not_equal(lists.values, "").to_numpy(zero_copy_only=False)
        offsets = np.append(0, np.cumsum(filled))[lists.offsets.to_numpy()]
        pairs = lists.values.filter(pa.array(filled))

        def refuse(entry: int, advice: str) -> BadRecord:
            row = np.searchsorted(offsets, entry, "right") - 1
            return BadRecord(records.starts[row], f"{pairs[entry].as_py()[:40]!r}{advice}")

        try:
            halves = pc.split_pattern(pairs, ":")
            indices = pc.list_element(halves, 0).cast(pa.int64()).to_numpy() - self.first_index
            values = pc.list_element(halves, 1).cast(pa.float64()).to_numpy()
            if len(halves.values) != 2 * len(pairs):
                raise pa.ArrowInvalid("two colons")
        except pa.ArrowException:
            entry = pc.index(pc.match_substring_regex(pairs, _PAIR), False).as_py()
            raise refuse(max(0, entry), " where index:value belongs") from None
        size = self.size or INT32_MAX
        if len(outside := np.flatnonzero((indices < 0) | (indices >= size))):
            last = size - 1 + self.first_index
            raise refuse(
                outside[0], f", but this file's indices run from {self.first_index} to {last:,}"
            )
        return sparse_vectors(offsets, indices, values, self.size)


def _schema(*labels: str) -> pa.Schema:
    return labelled_schema(dict.fromkeys(labels, pa.string()), ml_vector())


def sniff_libsvm(head: TextHead) -> IndexValueReader:
    text = re.sub(rb"(?m)^\s*#.*$", b"", head.text)
    extras = [name for name, sign in (("qid", b" qid:"), ("comment", b"#")) if sign in text]
    weighted = _has_weights(head.path, text)
    schema = _schema("label", *(["weight"] if weighted else []), *extras)
    # scikit-learn writes indices from 0, and a file need not use index 0 early, or at all. Keeping
    # indices as they are written is right for every file, and leaves all distances the same.
    return IndexValueReader(
        schema, head.storage, b"", _WEIGHTED_LINE if weighted else _LIBSVM_LINE, None, 0
    )


def _has_weights(path: str, text: bytes) -> bool:
    """Whether lines start with `label:weight`, as XGBoost allows, and not with an entry."""
    lines = _LEADING_PAIR.findall(text)
    if any(not first.isdigit() or b"qid:" in rest for first, rest in lines):
        return True
    rows = [
        list(map(int, re.findall(rb"(\d{1,10}):", first + b":" + rest))) for first, rest in lines
    ]
    rising = [row for row in rows if all(a < b for a, b in pairwise(row[1:]))]
    if len(rising) == len(rows) and any(len(row) > 1 and row[0] >= row[1] for row in rows):
        return True
    are_dense = all(len(row) > 1 and row == list(range(row[0], row[0] + len(row))) for row in rows)
    if are_dense or len({row[0] for row in rows}) > _MOST_CLASSES:
        return False
    first = _LEADING_PAIR.search(text)
    assert first is not None
    raise InputError(
        f"{path} has a line that starts with {first[0].split()[0].decode()[:40]!r}, which may be "
        "a label with its weight or an entry; start each line with a plain label."
    )


def sniff_musixmatch(head: TextHead) -> IndexValueReader:
    words = re.search(rb"(?:^|[\r\n])%([^\r\n]*)", head.text)
    size = words[1].count(b",") + 1 if words else None
    return IndexValueReader(
        _schema("track_id", "mxm_track_id"), head.storage, b"", _SONG_LINE, size
    )
