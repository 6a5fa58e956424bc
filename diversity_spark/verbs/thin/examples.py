"""A few pairs of a dropped row and its keeper, for the summary and the HTML page."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.io.formats.arrow_types import concat_rows
from diversity_spark.report.terminal import cell_text
from diversity_spark.runtime.datasets.splits import SplitInput
from diversity_spark.runtime.engines.shards import Item, Producer
from diversity_spark.verbs.thin.away_tables import AwayTable, locations_of, positions_within
from diversity_spark.verbs.thin.decisions import (
    DecisionJoin,
    Decisions,
    concat_decisions,
    decisions_in,
    is_in_input,
)
from diversity_spark.verbs.thin.pipeline import ThinnedDataset
from diversity_spark.verbs.thin.region_tasks import MarkedBlock, RowState
from diversity_spark.verbs.thin.result_rows import ResultRows

# The most leaks that the report and the summary name.
_NAMED_LEAKS = 3


def example_pairs(thinned: ThinnedDataset, count: int, are_leaks: bool) -> Decisions | None:
    """Up to `count` leaks, or other dropped rows, at distances from the least to the largest.

    The result is None if there is no such row.
    """
    targets, found = np.linspace(0, thinned.facts["cover_radius"], count), list[Decisions]()
    for shards, read in thinned.sources:
        task = partial(_examples_in, read, targets, are_leaks)
        found += chain(*shards.collect(task, "Choosing examples"))
    return _nearest_to(targets, concat_decisions(found)) if found else None


def named_leaks(thinned: ThinnedDataset, rows: ResultRows, id: str | None) -> list[dict[str, Any]]:
    """The report's `leak_examples`. A row's name is its --id or --away-id, or else its position."""
    if not thinned.facts["rows_leaked"]:
        return []
    found, tables = example_pairs(thinned, _NAMED_LEAKS, are_leaks=True), thinned.away
    assert found is not None
    ids, keepers, distances, *_ = found
    assert keepers is not None
    assert distances is not None
    names = away_names = [None] * len(ids)
    if id is not None:
        names = _as_json(rows.fetch(ids)[id])
    elif isinstance(rows.input, SplitInput):
        names = rows.join.locations.positions(ids).tolist()
    if tables[0].id is not None:
        away_names = _as_json(away_rows(tables, keepers, only_id=True)[0])
    elif all(table.has_positions for table in tables):
        away_names = locations_of(tables).positions(keepers).tolist()
    return [
        {"id": name, "away_id": away_name, "distance": distance}
        for name, away_name, distance in zip(names, away_names, distances.tolist(), strict=True)
    ]


def away_rows(tables: Sequence[AwayTable], ids: np.ndarray, only_id: bool = False) -> pa.Table:
    """A few --away-from rows, in the order of `ids`: whole, or with only their --away-id."""
    (wanted, order), found = np.unique(ids, return_inverse=True), []
    for table in tables:
        if len(own := wanted[positions_within(table.id_range, wanted)]):
            columns = [table.id] if only_id and table.id else None
            join = DecisionJoin(table.on_driver or table.shards, table.locations)
            rows = join.fetch(table.opener(columns), own)
            found.append(pa.table({"id": rows[table.id]}) if columns else rows)
    return concat_rows(found).take(order)


def _as_json(names: pa.ChunkedArray) -> list[Any]:
    values = names.to_pylist()
    return [name if isinstance(name, int | str | None) else cell_text(name) for name in values]


def _examples_in(
    read: Producer[Item, MarkedBlock],
    targets: np.ndarray,
    are_leaks: bool,
    shard: int,
    items: Iterator[Item],
) -> list[Decisions]:
    """One shard's best examples, as a list of one item, or an empty list if it has none."""
    held: list[Decisions] = []
    for decisions in decisions_in(read, (RowState.DROPPED,), shard, items):
        assert decisions.keepers is not None
        if len(own := np.flatnonzero(is_in_input(decisions.keepers) != are_leaks)):
            held = [_nearest_to(targets, concat_decisions([*held, decisions.take(own)]))]
    return held


def _nearest_to(targets: np.ndarray, decisions: Decisions) -> Decisions:
    """The decisions whose distances are nearest to each of `targets`, by rising distance."""
    assert decisions.distances is not None
    chosen = np.unique([np.argmin(np.abs(decisions.distances - target)) for target in targets])
    return decisions.take(chosen[np.argsort(decisions.distances[chosen], kind="stable")])
