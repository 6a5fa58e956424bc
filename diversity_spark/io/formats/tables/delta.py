"""Reading a Delta table's log, with `deltalake` on the driver. Tasks read only the live files."""

import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.common.extras import import_extra
from diversity_spark.io.formats.files import file_at, filesystem, is_local, one_line
from diversity_spark.io.formats.tables.delta_files import open_delta_file
from diversity_spark.io.formats.tables.table import (
    LiveFile,
    TableSnapshot,
    inside,
    json_lines,
    parsing,
    pass_a_dataframe,
)

if TYPE_CHECKING:
    import deltalake

KIND, LOG = "Delta table", "_delta_log"

# The protocol's reader features that are honoured here or in deltalake, or that ask nothing of us.
_READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview"),
    *("v2Checkpoint", "vacuumProtocolCheck"),
}


@dataclass(frozen=True, eq=False)
class DeltaTable(TableSnapshot):
    """A snapshot of a Delta table at one `version`."""

    version: int = 0


@dataclass(frozen=True)
class Commit:
    """The change that one version made to a Delta table.

    `added` and `removed` map each file's path to its count of deleted rows. If `changes_data` is
    false, as after a compaction, the added files hold exactly the rows of the removed files.
    """

    version: int
    added: Mapping[str, int]
    removed: Mapping[str, int]
    changes_data: bool


def read_delta(root: str, version: int | None = None) -> DeltaTable:
    """The table at its latest version, or at an earlier one."""
    deltalake = import_extra("deltalake", "delta", f"Reading the {KIND} {root}")
    settings = _storage_options(root)
    with _refusing(root):
        log = deltalake.DeltaTable(root, version=version, storage_options=settings)
        features = set(log.protocol().reader_features or ())
        if unknown := features - _READER_FEATURES:
            raise _refusal(root, f"that uses {' and '.join(sorted(unknown))}")
        about, schema = log.metadata(), pa.schema(log.schema().to_arrow())
        actions = pa.table(log.get_add_actions())
        if "deletionVectors" in features and "deletion_vector" not in actions.column_names:
            raise _refusal(root, "with deletion vectors, which this old deltalake does not show")
        paths = [_data_file(root, path) for path in actions["path"].to_pylist()]
        vectors = _cells(actions, "deletion_vector")
        deleted = [vector["cardinality"] if vector else 0 for vector in vectors]
        masks = _masks(root, log) if any(deleted) else {}
        partitions = _cells(actions, "partition")
        stored = pa.schema(field for field in schema if field.name not in about.partition_columns)
        mapping = about.configuration.get("delta.columnMapping.mode", "none").lower()
        entries = {}
        for path, labels, count in zip(paths, partitions, deleted, strict=True):
            mask = masks[path] if count else None
            entries[path] = LiveFile(
                labels or {}, count, partial(open_delta_file, stored, mapping, mask)
            )
        fields = tuple(schema.field(name).remove_metadata() for name in about.partition_columns)
        return DeltaTable(KIND, root, entries, fields, tuple(schema.names), version=log.version())


def _cells(actions: pa.Table, name: str) -> Sequence[Any]:
    """The values of a column of `actions`, or all None if deltalake left the column out."""
    return actions[name].to_pylist() if name in actions.column_names else [None] * len(actions)


def _masks(root: str, log: "deltalake.DeltaTable") -> dict[str, bytes]:
    """For each file with a deletion vector, a zlib-compressed bitmap of its deleted rows."""
    masks, base = {}, f"{unquote(log.table_uri).rstrip('/')}/"
    for batch in map(pa.record_batch, log.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            bits = np.packbits(~kept.values.to_numpy(zero_copy_only=False))
            masks[inside(root, unquote(uri).removeprefix(base))] = zlib.compress(bits.tobytes())
    return masks


def read_commit(root: str, version: int) -> Commit | None:
    """The commit of a version, or None if its entry is not in the log, as after a clean-up."""
    if file_at(path := f"{root}/{LOG}/{version:020}.json") is None:
        return None
    with parsing(path):
        actions = json_lines(path)
        added, removed = ([a[verb] for a in actions if a.get(verb)] for verb in ("add", "remove"))
        changes_data = any(action["dataChange"] for action in added + removed)
        return Commit(version, _counts(root, added), _counts(root, removed), changes_data)


def _counts(root: str, actions: list[dict[str, Any]]) -> dict[str, int]:
    return {
        _data_file(root, action["path"]): (action.get("deletionVector") or {}).get("cardinality", 0)
        for action in actions
    }


def _data_file(root: str, logged: str) -> str:
    """The path of a file that the log names by a URI, which must be relative to the table."""
    if logged.startswith("/") or ":/" in logged:
        raise _refusal(root, "that refers to files by their full paths, as a shallow clone does")
    return inside(root, unquote(logged))


def _storage_options(root: str) -> dict[str, str]:
    """The S3 settings that deltalake must be given, although pyarrow finds them by itself."""
    if is_local(root) or (storage := filesystem(root)[0]).type_name != "s3":
        return {}
    settings = {"AWS_REGION": storage.region}
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        settings["AWS_ENDPOINT_URL"] = endpoint
        settings["AWS_ALLOW_HTTP"] = str(endpoint.startswith("http:")).lower()
    return settings


def _refusal(root: str, which: str) -> InputError:
    return pass_a_dataframe(root, f"a {KIND} {which}", "delta")


@contextmanager
def _refusing(root: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # deltalake's errors share no narrower class.
        raise _refusal(root, f"whose log deltalake cannot read ({one_line(error)})") from error
