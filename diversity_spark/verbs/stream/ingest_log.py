"""`IngestLog`: the files and batches that a stream has ingested, so that none counts twice."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.io.formats.files import File, canonical_path, open_file, reading

# A run's files may be more than the driver can read, so digests are taken of only this many bytes
# of them, smallest files first.
DIGEST_BYTES = 256 * 2**20
# How many of the latest batches without a query id are remembered.
RECENT_BATCHES = 100


@dataclass(frozen=True)
class IngestedFile:
    """The record of a file at the time that it was ingested, by which a later change is detected.

    If there is a `sha256`, a file with a new date and the same content is recognised as unchanged.
    `deleted` counts the file's rows that its table's log had marked as deleted.
    """

    size: int
    mtime_ns: int
    sha256: str | None = None
    deleted: int = 0


@dataclass(frozen=True)
class BatchKey:
    """What identifies a batch of `foreachBatch`.

    `number` is Spark's batch id. Those ids restart with each new checkpoint, so the key also has
    the id of the `query`. If Spark does not tell the query's id, the key has a `digest` of the
    batch's rows instead.
    """

    number: int
    query: str | None = None
    digest: str | None = None


@dataclass(frozen=True)
class IngestLog:
    """The files and batches whose rows a state has.

    `files` is keyed by `canonical_path`. `queries` has the last batch id of each streaming
    query. `batches` has "id:digest" for each of the latest batches that came without a query id.
    """

    files: Mapping[str, IngestedFile] = field(default_factory=dict)
    queries: Mapping[str, int] = field(default_factory=dict)
    batches: tuple[str, ...] = ()

    def new_files(self, files: Sequence[File]) -> list[File]:
        """The `files` that are not yet ingested. An ingested file that has changed is an error."""
        new: dict[str, File] = {}
        for file in files:
            if (record := self.files.get(name := canonical_path(file.path))) is None:
                new.setdefault(name, file)
            elif not _unchanged(file, record):
                raise InputError(
                    f"{file.path} has changed since it was taken in, and rows cannot be taken out "
                    "again. Put it back and add new rows as new files, or start a new --state."
                )
        return list(new.values())

    def with_files(self, files: Sequence[File], deleted: Mapping[str, int]) -> "IngestLog":
        """The log with `files` recorded. `deleted` has the count of deleted rows for each path."""
        records, budget = dict(self.files), DIGEST_BYTES
        for file in sorted(files, key=lambda file: file.size):
            budget -= file.size
            digest = _digest(file.path) if budget >= 0 else None
            records[canonical_path(file.path)] = IngestedFile(
                file.size, file.mtime_ns, digest, deleted[file.path]
            )
        return replace(self, files=records)

    def has(self, key: BatchKey) -> bool:
        """Whether the batch was ingested already, which means that Spark is replaying it."""
        if key.query is None:
            return f"{key.number}:{key.digest}" in self.batches
        last = self.queries.get(key.query, -1)
        if key.number < last:
            # Spark replays only its last batch. After a checkpoint is set back, the same rows would
            # come in differently cut batches, so ids could not tell which are new.
            raise InputError(
                f"Query {key.query} sent batch {key.number} after batch {last}, so its checkpoint "
                "was set back. Restore the state of that time too, or start both anew."
            )
        return key.number == last

    def with_batch(self, key: BatchKey) -> "IngestLog":
        """The log with the batch recorded. Warns if earlier batches of its query are missing."""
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


def _unchanged(file: File, record: IngestedFile) -> bool:
    if file.size != record.size:
        return False
    if file.mtime_ns == record.mtime_ns:
        return True
    return record.sha256 is not None and record.sha256 == _digest(file.path)


def _digest(path: str) -> str:
    digest = hashlib.sha256()
    with reading(path), open_file(path) as file:
        while chunk := file.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()
