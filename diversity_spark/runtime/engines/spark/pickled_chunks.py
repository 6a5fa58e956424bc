"""Items as rows that Spark moves: pickled, and cut into chunks."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

import pyarrow as pa

PARCELS = "target long, sender long, item long, chunk long, data binary"
Parcel = tuple[int, int, int, int, bytes]

_SCHEMA = pa.schema(
    [*((name, pa.int64()) for name in ("target", "sender", "item", "chunk")), ("data", pa.binary())]
)
# Spark 3.5 ends an Arrow batch only after 10,000 rows, however large they are, so small chunks are
# what bounds a batch.
_CHUNK_BYTES = 8192


def wrap(key: tuple[int, int, int], item: Any, chunk_bytes: int = _CHUNK_BYTES) -> list[Parcel]:
    """The item's rows. `key` has its target, its sender and its turn."""
    data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
    starts = range(0, len(data), chunk_bytes)
    return [(*key, chunk, data[at : at + chunk_bytes]) for chunk, at in enumerate(starts)]


def unwrap(parcels: Iterable[Sequence[Any]]) -> Iterator[Any]:
    for _, chunks in groupby(parcels, itemgetter(0, 1, 2)):
        yield pickle.loads(b"".join(chunk[4] for chunk in chunks))


def as_batch(parcels: list[Parcel]) -> pa.RecordBatch:
    return pa.record_batch(list(zip(*parcels, strict=True)), schema=_SCHEMA)


def rows_of(batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    return (row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True))
