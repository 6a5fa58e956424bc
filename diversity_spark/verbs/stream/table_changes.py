"""Following a table's changes to files that a stream has already ingested.

Rows cannot be taken out of a state, and must not be ingested twice. A table that deletes or
replaces ingested rows is therefore refused. An ingested file may leave its table only by a Delta
compaction, which rewrites the same rows into new files. The commit must still be in the table's
log, so that those new files can be recorded as ingested without being read.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.files import canonical_path, covers, file_at
from diversity_spark.io.formats.tables.delta import Commit, DeltaTable, read_commit, read_delta
from diversity_spark.io.formats.tables.listing import TABLE_LAYOUTS, Listing
from diversity_spark.io.formats.tables.table import TableSnapshot
from diversity_spark.verbs.stream.ingest_log import IngestedFile, IngestLog


@dataclass(frozen=True)
class Compaction:
    """A Delta commit that removed files from `table`.

    It matters only if one of those files was ingested, and must then have left the rows unchanged.
    """

    table: DeltaTable
    commit: Commit

    def files_to_ingest(self, ingest_log: IngestLog, paths: Sequence[str]) -> Listing:
        """The files that this commit merged with ingested files, but that were never ingested.

        They must be read first, since the commit's new files mix their rows with rows that the
        state has. `paths` are the run's inputs. Raises `InputError` if the commit changed rows, or
        if such a file is gone or outside `paths`.
        """
        ingested, commit = self._ingested(ingest_log), self.commit
        if not ingested:
            return Listing(paths, [])
        if commit.changes_data or any(n != commit.removed[path] for path, n in ingested.items()):
            raise _rows_changed(self.table)
        files = []
        for path in sorted(commit.removed.keys() - ingested.keys()):
            file = file_at(path)
            if file is None or not any(covers(given, path) for given in paths):
                raise InputError(
                    f"Version {commit.version} of {self.table} merged rows that the state has with "
                    f"those of {path}, which is {'not in the input' if file else 'gone'}, so the "
                    "two cannot be told apart. Start a new --state."
                )
            files.append(file)
        before = [read_delta(self.table.root, commit.version - 1)] if files else []
        return Listing(paths, files, before)

    def applied_to(self, ingest_log: IngestLog) -> IngestLog:
        """The ingest log with the commit's new files in place of those that it removed.

        Call this only after `files_to_ingest` have been ingested.
        """
        if not self._ingested(ingest_log):
            return ingest_log
        removed = set(map(canonical_path, self.commit.removed))
        records = {name: record for name, record in ingest_log.files.items() if name not in removed}
        for path, deleted in self.commit.added.items():
            # A new file that is gone was removed by a later compaction, so its size and date are
            # never compared.
            file = file_at(path)
            size, mtime_ns = (file.size, file.mtime_ns) if file else (0, 0)
            records[canonical_path(path)] = IngestedFile(size, mtime_ns, deleted=deleted)
        return replace(ingest_log, files=records)

    def _ingested(self, ingest_log: IngestLog) -> Mapping[str, int]:
        """The removed files that were ingested, each with its count of deleted rows then."""
        records = {path: ingest_log.files.get(canonical_path(path)) for path in self.commit.removed}
        return {path: record.deleted for path, record in records.items() if record}


def compactions_since(table: TableSnapshot, ingest_log: IngestLog) -> list[Compaction]:
    """The commits that removed files, oldest first, from the first that removed an ingested file.

    Raises `InputError` if the table's log no longer reaches back that far.
    """
    if not isinstance(table, DeltaTable):
        return []
    unexplained, found, version = _unlisted_files(table, ingest_log), [], table.version
    while unexplained:
        if version < 0 or (commit := read_commit(table.root, version)) is None:
            raise InputError(
                f"{min(unexplained)} has left {table} since it was taken in, and the log no longer "
                "tells which files have its rows now. Start a new --state."
            )
        if commit.removed:
            found.append(Compaction(table, commit))
        unexplained -= set(map(canonical_path, commit.removed))
        version -= 1
    return found[::-1]


def check_unchanged(table: TableSnapshot, ingest_log: IngestLog) -> None:
    """Refuse a table that has lost any row of an ingested file."""
    if table.append_only:
        return
    for path, entry in table.entries.items():
        if (
            record := ingest_log.files.get(canonical_path(path))
        ) and record.deleted != entry.deleted:
            raise _rows_changed(table)
    if _unlisted_files(table, ingest_log):
        raise _rows_changed(table)


def _unlisted_files(table: TableSnapshot, ingest_log: IngestLog) -> set[str]:
    """The ingested files that belonged to the table, and that it no longer lists."""
    root = canonical_path(table.root)
    kind = next(kind for kind in TABLE_LAYOUTS if kind.name == table.kind)
    below = {name for name in ingest_log.files if name.startswith(f"{root}/")}
    unlisted = below - set(map(canonical_path, table.entries))
    return {name for name in unlisted if kind.may_have_written(root, name)}


def _rows_changed(table: TableSnapshot) -> InputError:
    return InputError(
        f"Rows of {table} have been deleted or replaced since they were taken in, and cannot be "
        "taken out again. Start a new --state, or use `select`."
    )
