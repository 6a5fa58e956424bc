"""What became of the files that a state has taken in from a table.

Rows cannot be taken out of a state, nor may they come in twice. So a file may leave its table only
by a compaction that the log still tells of.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.files import covers, file_at
from diversity_spark.io.formats.tables.delta import Commit, DeltaTable, read_commit, read_delta
from diversity_spark.io.formats.tables.listing import KINDS, Listing
from diversity_spark.io.formats.tables.table import TableSnapshot
from diversity_spark.verbs.stream.ingest_log import IngestLog, Stamp, identity


@dataclass(frozen=True)
class Compaction:
    """A commit that removed files. It matters if the ledger has any of them."""

    table: DeltaTable
    commit: Commit

    def missed(self, ingest_log: IngestLog, paths: Sequence[str]) -> Listing:
        """The files that were merged with some of the ledger's before they could be taken in."""
        known, commit = self._known(ingest_log), self.commit
        if not known:
            return Listing(paths, [])
        if commit.changes_data or any(n != commit.removed[path] for path, n in known.items()):
            raise _changed(self.table)
        files = []
        for path in sorted(commit.removed.keys() - known.keys()):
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
        """With the commit's new files in place of the old, once it has all of those."""
        if not self._known(ingest_log):
            return ingest_log
        removed = set(map(identity, self.commit.removed))
        stamps = {name: stamp for name, stamp in ingest_log.files.items() if name not in removed}
        for path, deleted in self.commit.added.items():
            # A file that is gone was compacted in its turn, and its stamp is never compared.
            file = file_at(path)
            size, mtime_ns = (file.size, file.mtime_ns) if file else (0, 0)
            stamps[identity(path)] = Stamp(size, mtime_ns, deleted=deleted)
        return replace(ingest_log, files=stamps)

    def _known(self, ingest_log: IngestLog) -> Mapping[str, int]:
        """The deleted rows of each removed file that the ledger has, when it was taken in."""
        stamps = {path: ingest_log.files.get(identity(path)) for path in self.commit.removed}
        return {path: stamp.deleted for path, stamp in stamps.items() if stamp}


def compactions_since(table: TableSnapshot, ingest_log: IngestLog) -> list[Compaction]:
    """The commits that removed files, in order, from the first that removed one of the ledger's."""
    if not isinstance(table, DeltaTable):
        return []
    unexplained, found, version = _departed(table, ingest_log), [], table.version
    while unexplained:
        if version < 0 or (commit := read_commit(table.root, version)) is None:
            raise InputError(
                f"{min(unexplained)} has left {table} since it was taken in, and the log no longer "
                "tells which files have its rows now. Start a new --state."
            )
        if commit.removed:
            found.append(Compaction(table, commit))
        unexplained -= set(map(identity, commit.removed))
        version -= 1
    return found[::-1]


def check_unchanged(table: TableSnapshot, ingest_log: IngestLog) -> None:
    """Refuse a table that has lost any row of the files in the ledger."""
    if table.append_only:
        return
    for path, entry in table.entries.items():
        if (stamp := ingest_log.files.get(identity(path))) and stamp.deleted != entry.deleted:
            raise _changed(table)
    if _departed(table, ingest_log):
        raise _changed(table)


def _departed(table: TableSnapshot, ingest_log: IngestLog) -> set[str]:
    """The ledger's files that the table had, and lists no longer."""
    root = identity(table.root)
    kind = next(kind for kind in KINDS if kind.name == table.kind)
    below = {name for name in ingest_log.files if name.startswith(f"{root}/")}
    unlisted = below - set(map(identity, table.entries))
    return {name for name in unlisted if kind.may_have_written(root, name)}


def _changed(table: TableSnapshot) -> InputError:
    return InputError(
        f"Rows of {table} have been deleted or replaced since they were taken in, and cannot be "
        "taken out again. Start a new --state, or use `select`."
    )
