"""Listing the committed files of Structured Streaming's file sink.

A batch is committed when `_spark_metadata/N` lists its files. Every so often the log is named
`N.compact` instead, and lists all earlier files too. The files of a failed batch stay on disk,
unlisted.
"""

import re
from urllib.parse import unquote

from diversity_spark.io.formats.files import damaged, names_in
from diversity_spark.io.formats.tables.table import (
    LiveFile,
    TableSnapshot,
    inside,
    json_lines,
    parsing,
)

KIND, LOG = "streaming sink", "_spark_metadata"


def read_sink(root: str) -> TableSnapshot:
    present = set(names_in(root))
    entries = {}
    for path in _current_logs(f"{root}/{LOG}"):
        with parsing(path):
            for status in json_lines(path, header=b"v1"):
                file = inside(root, _relative(unquote(status["path"]), present))
                if status["action"] == "add":
                    entries[file] = LiveFile()
                else:
                    entries.pop(file, None)
    return TableSnapshot(KIND, root, entries, append_only=True)


def _current_logs(folder: str) -> list[str]:
    """The last compacted log, and those after it."""
    found = (re.fullmatch(r"([0-9]+)(\.compact)?", name) for name in sorted(names_in(folder)))
    names = {int(match[1]): match[0] for match in found if match}
    first = max((batch for batch, name in names.items() if name.endswith(".compact")), default=0)
    logs = []
    for batch in range(first, max(names, default=-1) + 1):
        if batch not in names:
            raise damaged(folder, f"it lacks batch {batch}")
        logs.append(f"{folder}/{names[batch]}")
    return logs


def _relative(written: str, present: set[str]) -> str:
    """A file's partition folders and name. `present` has the names in the sink's folder.

    The log has the full path at the time of writing, but the folder may since have been moved, or
    be mounted under another name.
    """
    parts = written.split("/")
    start = len(parts) - 1
    while start and "=" in parts[start - 1]:
        start -= 1
    # The sink's own folder may have a name such as day=1 too.
    return "/".join(
        parts[next((at for at in range(start, len(parts)) if parts[at] in present), start) :]
    )
