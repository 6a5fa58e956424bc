"""Finding the input rows that `--include` stands for."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.compute.block import MATCH, Block, join
from diversity_spark.compute.labels import by_label, first_of_each
from diversity_spark.io.features import kinds
from diversity_spark.io.features.columns import listed, spelt_like
from diversity_spark.io.features.row_lookup import Matcher, Resemblance
from diversity_spark.io.features.tags import Tagger
from diversity_spark.io.formats.arrow_types import Hints, concat_rows
from diversity_spark.io.formats.cells import as_cell, python_values
from diversity_spark.io.formats.several_files import FILE
from diversity_spark.runtime.datasets.added_columns import PICK_COLUMNS
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Pass
from diversity_spark.runtime.datasets.reading import Reader
from diversity_spark.runtime.datasets.second_table import SecondTable
from diversity_spark.verbs.select.conditions.include_positions import AtPositions, at_positions


@dataclass(frozen=True, eq=False)
class ToMatch:
    """The `rows` as given, in the columns that the input shares. Equal rows share a number."""

    rows: pa.Table
    matcher: Matcher
    numbers: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)


Included = ToMatch | AtPositions


def read_included(second: SecondTable, dataset: Dataset, most: int) -> Included:
    """The rows of `second`, which may be `most`."""
    return at_positions(second.given, dataset, most) or _to_match(second, dataset, most)


def _to_match(second: SecondTable, dataset: Dataset, most: int) -> ToMatch:
    # The row numbers that a reader makes up count the included rows, not the input's.
    made_up = {"row", FILE.name} & set(Hints.of(second.schema).labels)
    shared = {
        found[0]: name
        for name in second.schema.names
        if name.casefold() not in PICK_COLUMNS and name not in made_up
        if (found := spelt_like(name, dataset.input.schema.names))
    }
    if not shared:
        raise InputError(
            f"Its columns are {listed(second.schema.names)}, and the input has none of them: "
            f"{listed(dataset.input.schema.names)}."
        )
    tables: list[pa.Table] = []
    for batch in second.batches(list(shared.values())):
        tables.append(pa.table(batch).select(list(shared.values())).rename_columns(list(shared)))
        if (count := sum(map(len, tables))) > most:
            raise InputError(
                f"It has {count:,} rows or more, and they count towards k={most:,}. Raise -k, or "
                "give them as --away-from."
            )
    rows = concat_rows(tables)
    return ToMatch(rows, *Matcher.of(rows, dataset.input.schema, dataset.reader.features))


def find_included(dataset: Dataset, included: Included) -> tuple[Block, Dataset]:
    """One input row for each included row, in their order: the first that matches and is free.

    Also the dataset to go on with.
    """
    if isinstance(included, AtPositions):
        return included.find(dataset)
    reader = _matching(dataset.reader, included.matcher)
    wanted = np.bincount(included.numbers, minlength=len(included))
    # One match too many shows that the choice was open.
    found, tally = replace(dataset, reader=reader, steps=()).reduce(
        _FirstMatches(wanted + 1), "Finding the included rows"
    )
    dataset = dataset.counted(tally)
    numbers = found.tags[MATCH] if found else np.empty(0, np.int64)
    _check_matches(included, np.bincount(numbers, minlength=len(included)) - wanted, dataset)
    assert found is not None
    places = np.argsort(np.argsort(included.numbers, kind="stable"))
    rows = dataset.through_steps(_FirstMatches(wanted).look(found).take(places))
    if not reader.carry:
        return rows.without(MATCH), dataset
    # Rows without lasting ids are told from their twins by their tags, so these have to stay.
    return rows, dataset.with_reader(reader)


def _matching(reader: Reader, matcher: Matcher) -> Reader:
    tagger = reader.tagger or Tagger(reader.features)
    return replace(reader, tagger=replace(tagger, matcher=matcher))


@dataclass(frozen=True, eq=False)
class _FirstMatches(Pass[Block]):
    """The first `counts[n]` rows that match number n, in the order of the numbers."""

    counts: np.ndarray

    def look(self, block: Block) -> Block:
        numbers = block.tags[MATCH]
        rows = by_label(np.flatnonzero(numbers >= 0), numbers)
        return block.take(rows[first_of_each(numbers[rows], self.counts.copy())])

    def merge(self, findings: list[Block]) -> Block:
        return self.look(join(findings))

    def result_bytes(self, row_bytes: int) -> int:
        return int(self.counts.sum()) * row_bytes


class _Likest(Pass[Block]):
    """The first row with the most cells that agree."""

    def look(self, block: Block) -> Block:
        return block.take(np.argmax(block.tags[MATCH], keepdims=True))

    def merge(self, findings: list[Block]) -> Block:
        return self.look(join(findings))

    def result_bytes(self, row_bytes: int) -> int:
        return row_bytes


def _difference(row: pa.Table, dataset: Dataset) -> str | None:
    """How `row` differs from the input row most like it, if any is. This takes a pass."""
    if row.num_columns == 1:
        return None
    likeness = Resemblance.of(row, dataset.input.schema, dataset.reader.features)[0]
    matching = dataset.with_reader(_matching(dataset.reader, likeness))
    best, _ = matching.reduce(_Likest(), "Finding the likest row")
    if not best or not best.tags[MATCH][0]:
        return None
    likest = dataset.input.fetch(best)
    for name in likeness.differing(likest)[:1]:
        ours, its = (as_cell(python_values(kinds.plain(t[name]))[0])[:40] for t in (row, likest))
        return f"its {name!r} is {ours!a}, where the input row most like it has {its!a}"
    return None


def _check_matches(included: ToMatch, surplus: np.ndarray, dataset: Dataset) -> None:
    columns, schema = listed(included.rows.column_names), dataset.input.schema
    if len(short := np.flatnonzero(surplus < 0)):
        twins = np.flatnonzero(included.numbers == short[0])
        row = twins[surplus[short[0]]]
        fault = "matches no usable input row"
        if row != twins[0]:
            fault = f"repeats row {twins[0] + 1:,}, and no further input row matches"
        elif difference := _difference(included.rows.slice(row, 1), dataset):
            raise InputError(
                f"--include row {row + 1:,} {fault}: {difference}. Mend it, or keep only the "
                "columns that identify a row."
            )
        shown = str(included.rows.slice(row, 1).to_pylist()[0])[:120]
        raise InputError(
            f"--include row {row + 1:,} {fault} on {columns}: {shown}. Mend or remove it."
        )
    others = set(schema.names) - set(included.rows.column_names) - set(Hints.of(schema).labels)
    if others and len(open_rows := np.flatnonzero(surplus > 0)):
        warnings.warn(
            f"--include row {open_rows[0] + 1:,} matches several input rows on {columns}; the "
            "first is taken.",
            DiversityWarning,
            stacklevel=2,
        )
