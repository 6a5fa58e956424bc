"""Refusing outputs that overlap each other, or the files that the run reads."""

import os
import warnings
from collections.abc import Sequence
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
from diversity_spark.io.formats.writing import type_of


def check_apart(outputs: Sequence[str]) -> None:
    """Refuse two outputs of which one is the other, or lies in it."""
    for first, second in combinations(outputs, 2):
        if relation := _relation(_canonical(first), _canonical(second)):
            raise _overlap(first, "is also the output" if relation == "is" else relation, second)


def check_spares(outputs: Sequence[str], inputs: Sequence[str], may_lie_inside: bool) -> None:
    """Refuse an output that is one of the `inputs`, holds one, or lies in an input's folder.

    If an output `may_lie_inside`, a new file in an input's folder gets a warning in place of the
    refusal. A new output that an input's glob matches always gets that warning.
    """
    if not (outputs and inputs):
        return
    existing = [path for path in outputs if type_of(path) != fs.FileType.NotFound]
    # Only an output that exists can be, or hold, a file behind a glob or a link.
    behind = _files_behind(inputs) if existing else []
    used = [(path, _canonical(path)) for path in [*inputs, *behind]]
    for output in outputs:
        is_new = output not in existing
        _check_output(output, is_new, used, may_lie_inside)
        if is_new:
            _warn_of_matching_globs(output, inputs)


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


def _warn_of_matching_globs(output: str, inputs: Sequence[str]) -> None:
    ours = absolute(output)
    for given in filter(has_magic, inputs):
        pattern = absolute(given)
        if covers(pattern, ours) and not _is_hidden_below(fixed_part(pattern), ours):
            _warn_of_later_reading(output, f"matches {given}")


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
