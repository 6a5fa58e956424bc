"""The form in which Spark moves a shard's items: each is pickled, and cut into rows of bytes."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

import pyarrow as pa

from diversity_spark.runtime.engines.shards import Rank

# A chunk is one such row: its item's `Rank`, its own number within the item, and its bytes.
Chunk = tuple[int, int, int, int, bytes]
CHUNK_SCHEMA = "target long, sender long, item long, chunk long, data binary"

_ARROW_SCHEMA = pa.schema(
    [*((name, pa.int64()) for name in ("target", "sender", "item", "chunk")), ("data", pa.binary())]
)
# Spark 3.5 ends an Arrow batch only after 10,000 rows, however large they are. So only small chunks
# keep a batch small.
_CHUNK_BYTES = 8192


def to_chunks(rank: Rank, item: object, chunk_bytes: int = _CHUNK_BYTES) -> list[Chunk]:
    """Pickle `item`, and cut the pickle into chunks of at most `chunk_bytes` bytes."""
    data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
    starts = range(0, len(data), chunk_bytes)
    return [(*rank, number, data[at : at + chunk_bytes]) for number, at in enumerate(starts)]


def from_chunks(chunks: Iterable[Sequence[Any]]) -> Iterator[Any]:
    """Unpickle the items in `chunks`. Each item's chunks must be adjacent and in order."""
    for _, of_one_item in groupby(chunks, itemgetter(0, 1, 2)):
        yield pickle.loads(b"".join(chunk[4] for chunk in of_one_item))


def as_batch(chunks: list[Chunk]) -> pa.RecordBatch:
    """An Arrow batch with one row for each chunk."""
    return pa.record_batch(list(zip(*chunks, strict=True)), schema=_ARROW_SCHEMA)


def chunks_in(batches: Iterable[pa.RecordBatch]) -> Iterator[Chunk]:
    """The rows of Arrow batches that `as_batch` made."""
    return (row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True))
