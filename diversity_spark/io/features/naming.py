"""The columns that `--features` names: by name, pattern, run, exclusion or path."""

import re
from collections.abc import Sequence

from diversity_spark.common.errors import InputError, did_you_mean, shown
from diversity_spark.io.features.columns import (
    Columns,
    find_column,
    listed,
    matching,
    pattern_of,
    spelt_like,
)
from diversity_spark.io.features.kinds import ML_VECTOR, NUMBER, OTHER, VECTOR


def named_columns(wanted: Sequence[str], columns: Columns) -> list[str]:
    """A column that really has the name of a pattern, a run, an exclusion or a path wins."""
    names = columns.schema.names
    if len(wanted) > 1 and (whole := spelt_like(",".join(wanted), names)):
        wanted = whole[:1]
    exclusions = [n for n in wanted if n.lstrip().startswith("!") and not spelt_like(n, names)]
    unwanted = {name for item in exclusions for name in _meant(item.lstrip()[1:], columns)}
    items = [item for item in wanted if item not in exclusions] or ["*"]
    found = []
    for item, meant in [(item, _meant(item, columns)) for item in items]:
        kept = [name for name in meant if name not in unwanted]
        found += _usable(item, kept, columns) if kept and _is_pattern(item, columns) else kept
    if not found:
        raise InputError(f"--features {','.join(wanted)[:80]!r} leaves no column.")
    return list(dict.fromkeys(found))


def _is_pattern(item: str, columns: Columns) -> bool:
    return "*" in item and item not in columns.types


def _meant(item: str, columns: Columns) -> list[str]:
    schema = columns.schema
    if item in columns.types:
        return [item]
    if _is_pattern(item, columns):
        if found := matching(item, schema) or _matching_fields(item, columns):
            return found
        raise InputError(f"No column matches {shown(item)}; there are {listed(schema.names)}.")
    if spelt_like(item, schema.names):
        return [find_column(item, schema)]
    return _run(item, columns) or _field(item, columns) or [find_column(item, schema)]


def _matching_fields(pattern: str, columns: Columns) -> list[str]:
    fits = pattern_of(pattern)
    return [columns.add(path) for name, (path, _) in columns.inner.items() if fits(name)]


def _run(item: str, columns: Columns) -> list[str]:
    """The columns from one to another, in the input's order. Their names may hold colons too."""
    names = columns.schema.names
    pairs = [(item[: colon.start()], item[colon.end() :]) for colon in re.finditer(":", item)]
    pairs = [pair for pair in pairs if all(end.strip() for end in pair)]
    if not pairs:
        return []
    ends = max(pairs, key=lambda pair: sum(bool(spelt_like(end, names)) for end in pair))
    first, last = sorted(names.index(find_column(end, columns.schema)) for end in ends)
    return list(names[first : last + 1])


def _field(item: str, columns: Columns) -> list[str]:
    """The nested field that `item` names; none if it starts with no column's name."""
    item = item.strip()
    for name in spelt_like(item, list(columns.inner))[:1]:
        return [columns.add(columns.inner[name][0])]
    # The schema shows neither a map's keys, nor a list's later items, nor what text holds.
    for dot in reversed(list(re.finditer(r"\.", item))):
        for column in spelt_like(item[: dot.start()], columns.schema.names)[:1]:
            name = columns.add((column, *item[dot.end() :].split(".")))
            (values,) = columns.first([name])
            if columns.types[name] != OTHER or values.null_count < len(values):
                return [name]
            within = [other for other in columns.inner if other.startswith(f"{column}.")]
            advice = did_you_mean(name, within) or (f" It has {listed(within)}." if within else "")
            raise columns.refusal(
                f"Column {column!r} has no field {shown(item[dot.end() :])}.{advice}"
            )
    return []


def _usable(pattern: str, names: list[str], columns: Columns) -> list[str]:
    typed = [name for name in names if columns.types[name] in (NUMBER, VECTOR, ML_VECTOR)]
    if typed and pattern.strip() == "*":
        return typed
    # A narrower pattern also means a column that a stray word in it has turned into text.
    held = columns.kinds(names)
    if pattern.strip() != "*":  # And one that starts empty: its rows are then reported as skipped.
        held |= {name: NUMBER for name, cells in columns.cells(names).items() if not cells}
    usable = [name for name in names if held[name] in (NUMBER, VECTOR, ML_VECTOR)]
    if not usable and len(names) > 1:
        raise columns.refusal(f"{shown(pattern)} matches no numeric column, only {listed(names)}.")
    return usable or names
