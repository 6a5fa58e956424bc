"""All that a stream has left behind. Steps return new values, so a failure changes nothing."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.algorithms.coresets import smm
from diversity_spark.algorithms.coresets.coreset import CoreSet
from diversity_spark.algorithms.coresets.smm import SMM
from diversity_spark.algorithms.objectives import OBJECTIVES
from diversity_spark.common.errors import InputError, shown
from diversity_spark.common.options import Options, flag, format_size
from diversity_spark.compute.block import Block
from diversity_spark.compute.metrics.points import Points, Sparse
from diversity_spark.io.features import Features
from diversity_spark.io.formats.files import one_line
from diversity_spark.runtime.datasets.reading import Reader, Stretch, Tally
from diversity_spark.verbs.stream.held_rows import HeldRows, detached
from diversity_spark.verbs.stream.ingest_log import IngestLog

# The options that shape a core-set. A later run may leave them out, but not change them.
FIXED = (
    "k",
    "objective",
    "metric",
    "features",
    "coreset_size",
    "as_sets",
    "packed_bits",
    "decimal",
)

# k' must not depend on the rows that happen to come first, so sparse rows count at a usual size.
_SPARSE_ROW_BYTES = 2048


@dataclass(frozen=True, eq=False)
class StreamState:
    """`features` is set by the first row, and `smm` and `rows` by the first usable one.

    A row's id is its position in the stream, as long as the rows have all come `in_order`.
    `pandas` says how to give rows back as they came, if they came from pandas.
    """

    options: Options
    features: Features | None = None
    smm: SMM | None = None
    rows: HeldRows | None = None
    tally: Tally = field(default_factory=Tally)
    ingest_log: IngestLog = field(default_factory=IngestLog)
    in_order: bool = True
    pandas: dict[str, Any] | None = None

    def under(self, options: Options, where: str) -> "StreamState":
        """To go on with a later run's `options`, which must agree with those of the core-set."""
        settled = {name: getattr(self.options, name) for name in FIXED}
        spellings: dict[str, Any] = {}
        if self.features:
            spellings = {"features": self.features.names, "decimal": self.features.decimals[0]}
        if self.smm:
            spellings["coreset_size"] = self.smm.capacity
        for name, before in settled.items():
            given = getattr(options, name)
            if given and not before and name not in spellings and not self.features:
                settled[name] = given
            elif given and given not in (before, spellings.get(name)):
                raise InputError(
                    f"{where} was made with {_spelt(name, before or spellings.get(name))}, not "
                    f"{_spelt(name, given)}. Keep to that, or start a new state."
                )
        features = self.features and replace(self.features, invalid=options.invalid)
        return replace(self, options=replace(options, **settled), features=features)

    def with_features(self, features: Features) -> "StreamState":
        return replace(
            self, features=features, options=replace(self.options, metric=features.metric)
        )

    def with_points(self, batch: pa.RecordBatch, locate: Callable[[int], str]) -> "StreamState":
        """After the next rows' points. `with_rows` must follow, after any number of batches."""
        assert self.features is not None
        tallies, stretch = [self.tally], Stretch([batch], self.tally.rows, locate)
        ((_, block),) = Reader(self.features).read(stretch, tallies)
        clusters = updated(self.smm, block, self.options) if len(block) else self.smm
        return replace(self, tally=sum(tallies, Tally()), smm=clusters)

    def with_rows(self, first: int, fetch: Callable[[np.ndarray], pa.Table]) -> "StreamState":
        """With the core-set's rows from id `first` on. `fetch` takes rising offsets from there."""
        if self.smm is None:
            return self
        alive = np.concatenate([block.ids for block in (self.smm.centers, *self.smm.delegates)])
        if not len(new := np.sort(alive[alive >= first])):
            return self
        table = detached(fetch(new - first))
        try:
            table.validate(full=True)
        except pa.ArrowInvalid as error:
            raise InputError(f"A row is corrupt ({one_line(error)}); write it again.") from None
        held = self.rows.extended(table, new, alive) if self.rows else HeldRows(table, new)
        return replace(self, rows=held)

    def with_coreset(
        self, coreset: CoreSet | None, fetch: Callable[[Block], pa.Table], tally: Tally
    ) -> "StreamState":
        """After rows that were reduced elsewhere. `fetch` is asked for those that are kept."""
        first = self.tally.rows
        example = tally.example and (first, tally.example[1])
        total = self.tally + Tally(tally.rows, tally.skipped, example)
        later = replace(self, tally=total, in_order=False)
        if coreset is None:
            return later
        block = Block(coreset.block.points, np.arange(first, first + len(coreset)))
        merged = absorbed(self.smm, replace(coreset, block=block), self.options)
        return replace(later, smm=merged).with_rows(first, lambda at: fetch(coreset.block.take(at)))


def _spelt(name: str, value: Any) -> str:
    if isinstance(value, bool) or value is None:
        return flag(name) if value else f"no {flag(name)}"
    return f"{flag(name)} {shown(','.join(value)) if isinstance(value, tuple) else value}"


def variant_for(options: Options) -> smm.Variant:
    if not OBJECTIVES[options.objective].needs_delegates:
        return "plain"
    return "counts" if options.passes == 2 else "delegates"


def coreset_size(options: Options, point_bytes: int) -> int:
    """k' as given, or else the size beyond which answers hardly improve, if memory allows."""
    k = options.k
    assert k is not None
    if options.coreset_size:
        return options.coreset_size
    if variant_for(options) == "delegates":
        wanted, rows_each = max(256, 2 * k), k
    else:
        wanted, rows_each = max(1024, min(16 * k, 2 * k + 4096)), 1
    return max(k, min(wanted, options.memory // (point_bytes * rows_each) - 1))


def updated(clusters: SMM | None, block: Block, options: Options) -> SMM:
    """SMM after the next rows; None is SMM before the first."""
    return _within_memory(smm.update(clusters or _start(options, block), block), options)


def absorbed(clusters: SMM | None, coreset: CoreSet, options: Options) -> SMM:
    """The same, for rows that were reduced elsewhere."""
    return _within_memory(smm.absorb(clusters or _start(options, coreset.block), coreset), options)


def _start(options: Options, like: Block) -> SMM:
    assert options.k is not None
    size = coreset_size(options, _usual_bytes(like.points))
    return smm.start(options.k, size, variant_for(options), like)


def _usual_bytes(points: Points) -> int:
    return _SPARSE_ROW_BYTES if isinstance(points, Sparse) else points.nbytes // len(points)


def _within_memory(state: SMM, options: Options) -> SMM:
    if state.point_bytes <= options.memory:
        return state
    rows = len(state.centers) + len(state.owners)
    most = (state.capacity + 1) * (state.k if state.variant == "delegates" else 1)
    cure = "give --passes 2" if state.variant == "delegates" else "lower --coreset-size or -k"
    raise InputError(
        f"The core-set for k={state.k:,} and k'={state.capacity:,} has outgrown --memory "
        f"{format_size(options.memory)}. Give --memory "
        f"{format_size(state.point_bytes * most / rows)}, or {cure}."
    )
