"""Refusing outputs that overlap each other, or the files that the run reads."""

import os
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from glob import has_magic
from itertools import combinations

from pyarrow import fs

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.io.formats.files import (
    absolute,
    as_paths,
    canonical_path,
    is_hidden,
    is_local,
    list_files,
)
from diversity_spark.io.formats.writing import type_of


def check_apart(outputs: Sequence[str]) -> None:
    """Refuse two outputs of which one is the other, or lies in it."""
    for first, second in combinations(outputs, 2):
        if relation := _relation(_canonical(second), _canonical(first)):
            raise _overlap(second, relation, first)


def check_spares(outputs: Sequence[str], inputs: Iterable[object], may_lie_inside: bool) -> None:
    """Refuse an output that is one of the `inputs`, holds one, or lies in an input's folder.

    `inputs` are as the user gave them. Data in memory has no path, and is passed over. If an output
    `may_lie_inside`, a new file in an input's folder gets a warning in place of the refusal.
    """
    named = [path for data in inputs for path in _paths_of(data)] if outputs else []
    if not named:
        return
    existing = [path for path in outputs if type_of(path) != fs.FileType.NotFound]
    # Only an output that exists can be, or hold, a file behind a glob or a link.
    used = [
        (path, _canonical(path)) for path in [*named, *(_files_behind(named) if existing else ())]
    ]
    for output in outputs:
        ours = _canonical(output)
        for path, theirs in used:
            relation = _relation(ours, theirs)
            if relation == "lies in" and may_lie_inside:
                if any(map(is_hidden, ours.removeprefix(theirs).split("/"))):
                    continue  # No reader looks there.
                if output not in existing:
                    _warn_of_later_reading(output, path)
                    continue
            if relation:
                raise _overlap(output, relation, path)


def _overlap(output: str, relation: str, other: str) -> InputError:
    return InputError(
        f"The output {output} {relation} {other}, which this run uses; write somewhere else."
    )


def _warn_of_later_reading(output: str, folder: str) -> None:
    warnings.warn(
        f"The output {output} lies in {folder}, so the next run will read it as input. "
        "Write it somewhere else, or start its name with _.",
        DiversityWarning,
        stacklevel=2,
    )


def _paths_of(data: object) -> list[str]:
    """The paths that `data` names, or the files that a Spark DataFrame reads."""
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
