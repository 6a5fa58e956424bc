"""`--include`: finding the input rows that the user's included rows refer to.

Included rows come as a table, whose rows are matched to input rows on the columns that both have.
They may also come as positions, which `include_positions.py` handles. Either way, one pass finds
the input rows.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.compute.block import MATCH, Block, join
from diversity_spark.compute.labels import by_label, first_of_each
from diversity_spark.io.features import kinds
from diversity_spark.io.features.columns import listed, spelt_like
from diversity_spark.io.features.row_lookup import ClosestRowMatcher, Matcher
from diversity_spark.io.features.tags import Tagger
from diversity_spark.io.formats.arrow_types import Hints, concat_rows
from diversity_spark.io.formats.cells import as_cell, python_values
from diversity_spark.io.formats.several_files import FILE
from diversity_spark.runtime.datasets.added_columns import PICK_COLUMNS
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.datasets.passes import Pass
from diversity_spark.runtime.datasets.reading import BlockReader
from diversity_spark.runtime.datasets.second_table import SecondTable
from diversity_spark.verbs.select.conditions.include_positions import AtPositions, at_positions


@dataclass(frozen=True, eq=False)
class RowsToMatch:
    """Included rows that are given as a table, and have yet to be found in the input.

    `rows` has the columns that the input shares. `numbers[i]` is the position of the first row that
    equals row i, and `matcher` tags each input row with the number of the included row that it
    matches.
    """

    rows: pa.Table
    matcher: Matcher
    numbers: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)


Included = RowsToMatch | AtPositions


def read_included(table: SecondTable, dataset: Dataset, most: int) -> Included:
    """Read what `--include` gives, as positions or as rows. More than `most` are refused."""
    return at_positions(table.given, dataset, most) or _read_rows_to_match(table, dataset, most)


def _read_rows_to_match(table: SecondTable, dataset: Dataset, most: int) -> RowsToMatch:
    # Do not match on columns that the reader added. The reader's row numbers are positions in the
    # --include table, and not in the input.
    made_up = {"row", FILE.name} & set(Hints.of(table.schema).labels)
    shared = {
        found[0]: name
        for name in table.schema.names
        if name.casefold() not in PICK_COLUMNS and name not in made_up
        if (found := spelt_like(name, dataset.input.schema.names))
    }
    if not shared:
        raise InputError(
            f"Its columns are {listed(table.schema.names)}, and the input has none of them: "
            f"{listed(dataset.input.schema.names)}."
        )
    tables: list[pa.Table] = []
    for batch in table.batches(list(shared.values())):
        tables.append(pa.table(batch).select(list(shared.values())).rename_columns(list(shared)))
        if (count := sum(map(len, tables))) > most:
            raise InputError(
                f"It has {count:,} rows or more, and they count towards k={most:,}. Raise -k, or "
                "give them as --away-from."
            )
    rows = concat_rows(tables)
    return RowsToMatch(rows, *Matcher.of(rows, dataset.input.schema, dataset.reader.features))


def find_included(dataset: Dataset, included: Included) -> tuple[Block, Dataset]:
    """Find an input row for each included row, in their order, and the dataset to go on with.

    Each included row takes the first matching input row that no earlier one has taken.
    """
    if isinstance(included, AtPositions):
        return included.find(dataset)
    reader = _with_matcher(dataset.reader, included.matcher)
    wanted = np.bincount(included.numbers, minlength=len(included))
    # Ask for one match more than is needed. Getting it shows that an included row is ambiguous.
    found, tally = replace(dataset, reader=reader, steps=()).reduce(
        _FirstMatches(wanted + 1), "Finding the included rows"
    )
    dataset = dataset.counted(tally)
    numbers = found.tags[MATCH] if found else np.empty(0, np.int64)
    _check_matches(included, np.bincount(numbers, minlength=len(included)) - wanted, dataset)
    assert found is not None
    places = np.argsort(np.argsort(included.numbers, kind="stable"))
    rows = dataset.through_steps(_FirstMatches(wanted).over_block(found).take(places))
    if not reader.carry:
        return rows.without(MATCH), dataset
    # A DataFrame's rows have no lasting ids, so rows with equal points are told apart by their
    # tags. Later passes must therefore set the match tag too.
    return rows, dataset.with_reader(reader)


def _with_matcher(reader: BlockReader, matcher: Matcher) -> BlockReader:
    tagger = reader.tagger or Tagger(reader.features)
    return replace(reader, tagger=replace(tagger, matcher=matcher))


@dataclass(frozen=True, eq=False)
class _FirstMatches(Pass[Block]):
    """The pass that finds the first `counts[n]` rows with match number n, ordered by number."""

    counts: np.ndarray

    def over_block(self, block: Block) -> Block:
        numbers = block.tags[MATCH]
        rows = by_label(np.flatnonzero(numbers >= 0), numbers)
        return block.take(rows[first_of_each(numbers[rows], self.counts.copy())])

    def merge(self, findings: list[Block]) -> Block:
        return self.over_block(join(findings))

    def result_bytes(self, row_bytes: int) -> int:
        return int(self.counts.sum()) * row_bytes


class _MostSimilarRow(Pass[Block]):
    """The pass that finds the first input row with the most cells equal to an unmatched row's."""

    def over_block(self, block: Block) -> Block:
        return block.take(np.argmax(block.tags[MATCH], keepdims=True))

    def merge(self, findings: list[Block]) -> Block:
        return self.over_block(join(findings))

    def result_bytes(self, row_bytes: int) -> int:
        return row_bytes


def _difference(row: pa.Table, dataset: Dataset) -> str | None:
    """Describe how the unmatched `row` differs from the most similar input row. This takes a pass.

    Returns None if there is no such difference to show.
    """
    if row.num_columns == 1:
        return None
    resemblance = ClosestRowMatcher.of(row, dataset.input.schema, dataset.reader.features)[0]
    matching = dataset.with_reader(_with_matcher(dataset.reader, resemblance))
    best, _ = matching.reduce(_MostSimilarRow(), "Finding the most similar row")
    if not best or not best.tags[MATCH][0]:
        return None
    similar = dataset.input.fetch(best)
    if differing := resemblance.differing(similar):
        name = differing[0]
        given, found = (
            as_cell(python_values(kinds.plain(t[name]))[0])[:40] for t in (row, similar)
        )
        return f"its {name!r} is {given!a}, where the input row most like it has {found!a}"
    return None


def _check_matches(included: RowsToMatch, surplus: np.ndarray, dataset: Dataset) -> None:
    """Refuse an included row that has no match, and warn of one that has several.

    `surplus[n]` is how many more input rows were found for match number n than are needed.
    """
    columns, schema = listed(included.rows.column_names), dataset.input.schema
    if len(short := np.flatnonzero(surplus < 0)):
        copies = np.flatnonzero(included.numbers == short[0])
        row = copies[surplus[short[0]]]
        fault = "matches no usable input row"
        if row != copies[0]:
            fault = f"repeats row {copies[0] + 1:,}, and no further input row matches"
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
    if others and len(ambiguous := np.flatnonzero(surplus > 0)):
        warnings.warn(
            f"--include row {ambiguous[0] + 1:,} matches several input rows on {columns}; the "
            "first is taken.",
            DiversityWarning,
            stacklevel=2,
        )
