"""What has been taken in already: files, and the batches of streaming queries."""

import hashlib
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.io.formats.files import File, is_local, open_file, reading

# A run's files may be larger than the driver can read, so it takes digests of this much only.
DIGEST_BYTES = 256 * 2**20
RECENT_BATCHES = 100


@dataclass(frozen=True)
class Stamp:
    """A file as it was read. With a digest, one that was only touched is known to be the same.

    `deleted` counts the rows that its table's log had struck out.
    """

    size: int
    mtime_ns: int
    sha256: str | None = None
    deleted: int = 0


@dataclass(frozen=True)
class BatchKey:
    """Batch ids restart with each checkpoint, so an id needs the `query` that it belongs to.

    Where Spark does not tell the query, a `digest` of the batch's rows stands in for it.
    """

    number: int
    query: str | None = None
    digest: str | None = None


@dataclass(frozen=True)
class IngestLog:
    """`queries` has each query's last batch id, and `batches` the latest "id:digest" of others."""

    files: Mapping[str, Stamp] = field(default_factory=dict)
    queries: Mapping[str, int] = field(default_factory=dict)
    batches: tuple[str, ...] = ()

    def new_files(self, files: Sequence[File]) -> list[File]:
        """Those of `files` that are not in yet. One that is in, but has changed, is an error."""
        new: dict[str, File] = {}
        for file in files:
            if (stamp := self.files.get(name := identity(file.path))) is None:
                new.setdefault(name, file)
            elif not _unchanged(file, stamp):
                raise InputError(
                    f"{file.path} has changed since it was taken in, and rows cannot be taken out "
                    "again. Put it back and add new rows as new files, or start a new --state."
                )
        return list(new.values())

    def with_files(self, files: Sequence[File], deleted: Mapping[str, int]) -> "IngestLog":
        stamps, budget = dict(self.files), DIGEST_BYTES
        for file in sorted(files, key=lambda file: file.size):
            budget -= file.size
            digest = _digest(file.path) if budget >= 0 else None
            stamps[identity(file.path)] = Stamp(
                file.size, file.mtime_ns, digest, deleted[file.path]
            )
        return replace(self, files=stamps)

    def has(self, key: BatchKey) -> bool:
        """Whether this batch is a replay."""
        if key.query is None:
            return f"{key.number}:{key.digest}" in self.batches
        last = self.queries.get(key.query, -1)
        if key.number < last:
            # Spark replays only its last batch, and would cut the rows after it in other places.
            raise InputError(
                f"Query {key.query} sent batch {key.number} after batch {last}, so its checkpoint "
                "was set back. Restore the state of that time too, or start both anew."
            )
        return key.number == last

    def with_batch(self, key: BatchKey) -> "IngestLog":
        if key.query is None:
            batches = (*self.batches, f"{key.number}:{key.digest}")
            return replace(self, batches=batches[-RECENT_BATCHES:])
        if key.number > (expected := self.queries.get(key.query, -1) + 1):
            warnings.warn(
                f"Query {key.query} is at batch {key.number}, but this selector expected batch "
                f"{expected}, and lacks the rows between. Give it state=, so that it outlives a "
                "restart as the checkpoint does.",
                DiversityWarning,
                stacklevel=2,
            )
        return replace(self, queries={**self.queries, key.query: key.number})


def identity(path: str) -> str:
    """One name for a file, however it was reached."""
    return os.path.realpath(path) if is_local(path) else re.sub(r"^s3[an]:", "s3:", path)


def _unchanged(file: File, stamp: Stamp) -> bool:
    if file.size != stamp.size:
        return False
    if file.mtime_ns == stamp.mtime_ns:
        return True
    return stamp.sha256 is not None and stamp.sha256 == _digest(file.path)


def _digest(path: str) -> str:
    digest = hashlib.sha256()
    with reading(path), open_file(path) as file:
        while chunk := file.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()
