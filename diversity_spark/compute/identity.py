"""Telling rows apart: hashes of ids and points, and joining blocks without repeating a row."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from diversity_spark.compute.block import Block, join
from diversity_spark.compute.kernels.hashing import splitmix64
from diversity_spark.compute.metrics.points import Bits, Dense, Points, Sparse


def scramble(ids: np.ndarray, seed: int) -> np.ndarray:
    """A uniform uint64 for each id, which depends on that id and the seed alone."""
    return splitmix64(ids, np.random.SeedSequence(seed).generate_state(1, np.uint64))


def checksum(points: Points) -> int:
    """A sum of the values' bits that does not depend on the order or the layout of the points."""
    if isinstance(points, Bits):
        return int.from_bytes(points.words.tobytes()).bit_count()
    if points.metric.takes_packed_bits:
        return len(points.to_sparse().indices)
    assert isinstance(points, Dense | Sparse)
    # Without the sign bit, as a sparse row drops -0.0.
    return 2 * int(points.values.view(f"u{points.values.itemsize}").sum(dtype=np.uint64)) % 2**64


def extend_by_id(pool: Block, found: Block) -> Block:
    """The rows of `pool`, followed by the rows of `found` whose ids are not in `pool`."""
    ids, first = np.unique(found.ids, return_index=True)
    return join([pool, found.take(np.sort(first[~np.isin(ids, pool.ids)]))])


def extend_by_content(pool: Block, found: Block) -> Block:
    """The rows of `pool`, followed by the rows of `found` that are surely not in `pool`.

    This is for inputs whose ids change from one pass to the next. Rows with equal points and tags
    are interchangeable, and two such rows are known to be different rows only if one pass saw both.
    So each set of equal rows is taken whole from the block that has more of them. The result has
    new ids.
    """
    found = found.take(np.sort(np.unique(found.ids, return_index=True)[1]))
    both = join([pool, found])
    twins: dict[bytes, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for position, key in enumerate(_contents(both)):
        twins[key][position >= len(pool)].append(position)
    kept, added = np.arange(len(pool)), []
    for old, new in twins.values():
        if len(new) > len(old):
            kept[old] = new[: len(old)]
            added += new[len(old) :]
    extended = both.take(np.concatenate([kept, np.sort(added)]).astype(np.int64))
    return Block(extended.points, np.arange(len(extended)), extended.rows, extended.tags)


def _contents(block: Block) -> list[bytes]:
    points = block.points
    rows: Iterable[bytes]
    if isinstance(points, Sparse):
        spans = [slice(*ends) for ends in zip(points.offsets[:-1], points.offsets[1:], strict=True)]
        rows = (points.indices[span].tobytes() + points.values[span].tobytes() for span in spans)
    else:
        assert isinstance(points, Dense | Bits)
        # Adding 0 turns -0.0 into 0.0.
        rows = map(
            np.ndarray.tobytes, points.words if isinstance(points, Bits) else points.values + 0
        )
    return [
        hashlib.blake2b(row, digest_size=16).digest()
        + b"".join(tag[position].tobytes() for tag in block.tags.values())
        for position, row in enumerate(rows)
    ]
