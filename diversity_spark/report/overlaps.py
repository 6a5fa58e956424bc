"""Refusing outputs that overlap each other, or the files that the run reads."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from glob import has_magic
from itertools import combinations
from typing import Any

from pyarrow import fs

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.io.formats.files import (
    absolute,
    as_paths,
    canonical_path,
    covers,
    fixed_part,
    is_hidden,
    is_local,
    list_files,
)
from diversity_spark.io.formats.libraries import is_a
from diversity_spark.io.formats.tables import delta, spark_sink
from diversity_spark.io.formats.tables.listing import list_input
from diversity_spark.io.formats.writing import type_of


def check_apart(outputs: Sequence[str]) -> None:
    """Refuse two outputs of which one is the other, or lies in it."""
    for first, second in combinations(outputs, 2):
        if relation := _relation(_canonical(first), _canonical(second)):
            raise _overlap(first, "is also the output" if relation == "is" else relation, second)


def check_outside_logs(outputs: Sequence[str]) -> None:
    """Refuse an output in a table's log, which is hidden from readers but defines the table."""
    for output in outputs:
        folders = _canonical(output).split("/")
        if log := next((name for name in (delta.LOG, spark_sink.LOG) if name in folders), None):
            raise InputError(
                f"The output {output} lies in {log}, which is a table's log; write somewhere else."
            )


def check_spares(
    outputs: Sequence[str],
    inputs: Sequence[str],
    may_lie_inside: bool,
    is_harmless: Callable[[str], bool] = lambda output: False,
) -> None:
    """Refuse an output that is one of the `inputs`, holds one, or lies in an input's folder.

    If an output `may_lie_inside`, a new file in an input's folder gets a warning in place of the
    refusal. A new output that an input's glob matches always gets that warning. An output that
    `is_harmless` gets neither. That question may read files, so it is asked only of an overlap.
    """
    if not (outputs and inputs):
        return
    existing = [path for path in outputs if type_of(path) != fs.FileType.NotFound]
    # Only an output that exists can be, or hold, a file behind a glob or a link.
    behind = _files_behind(inputs) if existing else []
    used = [(path, _canonical(path)) for path in [*inputs, *behind]]
    for output in outputs:
        is_new = output not in existing
        ours = _canonical(output)
        overlaps = any(_relation(ours, theirs) for _, theirs in used)
        globs = _matching_globs(output, inputs) if is_new else []
        if (overlaps or globs) and is_harmless(output):
            continue
        _check_output(output, is_new, used, may_lie_inside)
        for glob in globs:
            _warn_of_later_reading(output, f"matches {glob}")


def _check_output(
    output: str, is_new: bool, used: Sequence[tuple[str, str]], may_lie_inside: bool
) -> None:
    """Check one output against `used`, which pairs each input's path with its canonical form."""
    ours = _canonical(output)
    for path, theirs in used:
        relation = _relation(ours, theirs)
        is_inside = relation == "lies in" and may_lie_inside
        if not relation or (is_inside and _is_hidden_below(theirs, ours)):
            continue
        if not (is_inside and is_new):
            raise _overlap(output, "is the input" if relation == "is" else relation, path)
        if type_of(path) != fs.FileType.File:  # Below a file, the output's own check fails.
            _warn_of_later_reading(output, f"lies in {path}")


def is_passed_over(output: str, inputs: Sequence[str], skips_own_outputs: bool) -> bool:
    """Whether the run leaves `output` unread, although it lies among the files of `inputs`.

    That is so in a table, where only the files that its log lists are read. If the verb
    `skips_own_outputs`, it is so anywhere, unless the output itself is named as an input.
    """
    ours = _canonical(output)
    if ours in map(_canonical, inputs):
        return False
    if skips_own_outputs:
        return True
    try:
        listing = list_input(inputs)
    except InputError:  # What is wrong with an input is told when the input is opened.
        return False
    is_in_table = any(ours.startswith(_canonical(table.root)) for table in listing.tables)
    return is_in_table and all(_canonical(file.path) != ours for file in listing.files)


def _matching_globs(output: str, inputs: Sequence[str]) -> list[str]:
    """The globs among `inputs` that would find `output`."""
    ours = absolute(output)
    patterns = {given: absolute(given) for given in filter(has_magic, inputs)}
    return [
        given
        for given, pattern in patterns.items()
        if covers(pattern, ours) and not _is_hidden_below(fixed_part(pattern), ours)
    ]


def _is_hidden_below(folder: str, path: str) -> bool:
    """Whether a reader of `folder` passes over `path`, which lies in it."""
    return any(map(is_hidden, path.removeprefix(folder).split("/")))


def _overlap(output: str, relation: str, other: str) -> InputError:
    return InputError(
        f"The output {output} {relation} {other}, which this run uses; write somewhere else."
    )


def _warn_of_later_reading(output: str, reason: str) -> None:
    warnings.warn(
        f"The output {output} {reason}, so the next run will read it as input. "
        "Write it somewhere else, or start its name with _.",
        DiversityWarning,
        stacklevel=2,
    )


def paths_of(data: Any) -> list[str]:
    """The paths that `data` names, or the files that a DataFrame or a pyarrow dataset reads."""
    if is_a(data, "pyarrow.dataset", "FileSystemDataset"):
        # Its paths have no scheme, so only those of local files can be compared with an output.
        return list(data.files) if data.filesystem.type_name == "local" else []
    if input_files := getattr(type(data), "inputFiles", None):
        # A platform may refuse to tell, with an error of its own. Such a frame has no plain files.
        with suppress(Exception):
            return list(input_files(data))
    # Standard input may be redirected from a file.
    return ["/dev/stdin" if path == "-" else path for path in as_paths(data) or []]


def _files_behind(paths: Sequence[str]) -> list[str]:
    """The files that globs match, and those in local folders, which may be links to anywhere."""
    files = []
    for path in paths:
        if has_magic(path) or (is_local(path) and os.path.isdir(absolute(path))):
            # What is wrong with an input is told when the input is opened.
            with suppress(InputError):
                files += [file.path for file in list_files([path])]
    return files


def _relation(ours: str, theirs: str) -> str | None:
    """How one canonical path stands to another, in the words of a message; None if apart."""
    if ours == theirs:
        return "is"
    if ours.startswith(theirs):
        return "lies in"
    return "holds" if theirs.startswith(ours) else None


def _canonical(path: str) -> str:
    """One spelling of a path, with its links followed, that ends in a slash."""
    return canonical_path(absolute(path)).rstrip("/") + "/"
