"""Finding the --include rows in the input, even if the two come in different formats."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from diversity_spark.compute.geometry.nearest import nearest
from diversity_spark.compute.metrics.points import Points
from diversity_spark.io.features import Extracted, Features, kinds
from diversity_spark.io.formats.cells import as_cell, python_values


@dataclass(frozen=True, eq=False)
class KeyColumn:
    """A column that the --include rows share with the input, and their distinct `values` in it."""

    name: str
    values: pa.Array

    def codes(self, column: pa.Array, features: Features) -> np.ndarray:
        """For each cell, its position among the values, or -1."""
        import pyarrow.compute as pc

        cells = _comparable(_typed(self.name, column, features), self.values.type, features)
        return np.asarray(pc.index_in(cells, self.values).fill_null(-1))


@dataclass(frozen=True, eq=False)
class Matcher:
    """A lookup from input rows to the --include rows that they equal in every shared column.

    `numbers` maps each combination of the keys' codes to the first --include row that has it.

    Vectors are slow to compare, so their keys come last. If the feature column is one of those
    keys, `points` has the --include rows' points, and only input rows at distance 0 from one are
    compared at all.
    """

    features: Features
    keys: tuple[KeyColumn, ...]
    numbers: dict[tuple[int, ...], int]
    points: Points | None

    @classmethod
    def of(cls, rows: pa.Table, schema: pa.Schema, features: Features) -> tuple[Self, np.ndarray]:
        """The matcher for `rows`, and for each row the number of the first row that equals it.

        The input's `schema` must have every column of `rows`.
        """
        kinds_in = features.typed(schema.empty_table()).schema
        keys, codes, points = [], [], None
        for name in sorted(rows.column_names, key=lambda n: _is_nested(kinds_in.field(n).type)):
            given = _typed(name, rows[name], features)
            column, form = _as_in_input(given, kinds.plain_type(kinds_in.field(name).type))
            keys.append(KeyColumn(name, _comparable(column, form, features).unique()))
            codes.append(keys[-1].codes(column, features).tolist())
            if (name,) == features.columns and _is_nested(column.type):
                lenient = replace(features, invalid="skip")
                points = lenient.extract(pa.table([column], [name]), _locate).points
        numbers: dict[tuple[int, ...], int] = {}
        firsts = [numbers.setdefault(row, at) for at, row in enumerate(zip(*codes, strict=True))]
        return cls(features, tuple(keys), numbers, points), np.array(firsts)

    def match(self, batch: pa.RecordBatch, found: Extracted) -> np.ndarray:
        """For each usable row, the number of the included row that it matches, or -1."""
        usable = np.arange(len(batch)) if found.kept is None else found.kept
        left, codes = np.arange(len(usable)), list[np.ndarray]()
        if self.points:
            left = np.flatnonzero(nearest(found.points, self.points)[1] == 0)
        numbers = np.full(len(usable), -1)
        for key in self.keys:
            if not len(left):
                return numbers
            column = kinds.plain(batch.column(key.name)).take(usable[left])
            codes.append(key.codes(column, self.features))
            left, codes = left[codes[-1] >= 0], [earlier[codes[-1] >= 0] for earlier in codes]
        rows = zip(*(column.tolist() for column in codes), strict=True)
        numbers[left] = [self.numbers.get(row, -1) for row in rows]
        return numbers


class ClosestRowMatcher(Matcher):
    """A matcher for one --include row that has no match, which finds the input row most like it.

    Its `match` returns, for each input row, how many cells agree. Nested columns are not counted.
    """

    def match(self, batch: pa.RecordBatch, found: Extracted) -> np.ndarray:
        counts = np.zeros(len(batch), np.int64)
        for key in self.keys:
            if not _is_nested(batch.column(key.name).type):
                counts += key.codes(batch.column(key.name), self.features) >= 0
        return counts if found.kept is None else counts[found.kept]

    def differing(self, row: pa.Table) -> list[str]:
        """The names of the columns in which the input row `row` differs from the --include row."""
        return [key.name for key in self.keys if key.codes(row[key.name], self.features)[0] < 0]


def _locate(row: int) -> str:
    return f"--include row {row + 1:,}"


def _is_nested(kind: pa.DataType) -> bool:
    return bool(kinds.plain_type(kind).num_fields)


def _is_text(kind: pa.DataType) -> bool:
    return kinds.kind_of_type(kind) == kinds.TEXT


def _typed(name: str, column: pa.Array | pa.ChunkedArray, features: Features) -> pa.Array:
    return kinds.plain(features.typed(pa.table([column], [name]))[name])


def _as_in_input(column: pa.Array, kind: pa.DataType) -> tuple[pa.Array, pa.DataType]:
    """The column cast to the input's type `kind` if possible, and the type to compare in."""
    import pyarrow.compute as pc

    if _is_text(kind):
        return column, pa.float64() if pa.types.is_floating(column.type) else pa.string()
    with suppress(pa.ArrowException):
        filled = column
        if _is_text(column.type):
            filled = pc.if_else(pc.equal(column, ""), None, column)
        # Times and whole numbers must survive the cast; floats round, as they did in the input.
        column = filled.cast(kind, safe=not pa.types.is_floating(kind))
        if not _is_nested(kind):
            return column, pa.float64() if pa.types.is_floating(kind) else kind
    return column, pa.string()


def _comparable(column: pa.Array, form: pa.DataType, features: Features) -> pa.Array:
    if form == pa.float64():
        values = features.numbers(column) + 0.0
        return pa.array(values, mask=np.isnan(values))
    if form != pa.string():
        return column.cast(form)
    if _is_text(column.type):
        return column.cast(form).fill_null("")
    return pa.array(map(as_cell, python_values(column)), form)
