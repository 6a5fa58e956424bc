"""Compiling a run's later kernels on another core, while it reads, starts Spark or compiles."""

import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import pyarrow as pa

from diversity_spark.common.options import Options
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.grid import AXES
from diversity_spark.compute.kernels.cache import cache_folder
from diversity_spark.compute.kernels.dispatch import needs_compiling
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.metrics.points import Bits, Dense, usable_points
from diversity_spark.io.features.extraction import COORDINATES, DENSE, PACKED
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.engines.local import usable_cores
from diversity_spark.runtime.warmup.jobs import BITS, WIDE, PointType, WarmupJob, start

# A smaller input needs few kernels, and in the order in which a second process would make them.
_FEWEST_ROWS = 20_000
# The made-up job leaves out the tuned first round, whose kernels the run itself starts with.
_ROWS, _MOST_PICKS, _PARTITIONS = 24_000, 100, 4


@contextmanager
def compiling_ahead(dataset: Dataset, options: Options, is_scanned: bool) -> Iterator[None]:
    """If this kind of data is new to the cache, a second process fills it until the block ends.

    `is_scanned` says that the input is too large for the driver to hold, so the run will scan it.
    """
    rows, kind = dataset.input.estimated_rows, _kind_of(dataset)
    worth_it = options.effort != "fast" and (rows is None or rows >= _FEWEST_ROWS)
    if kind and kind.width == WIDE and not dataset.input.engine.session:
        # Their first round has compiled by the time that a second process is ready to.
        worth_it = False
    with ExitStack() as stack:
        if worth_it and kind and usable_cores() > 1 and cache_folder() and _is_new(kind):
            # The run compiles for itself whatever this process has not, so its failure is no loss.
            with suppress(OSError):
                helper = start(kind, [_like(options, is_scanned)], {}, subprocess.DEVNULL)
                stack.callback(helper.wait)
                stack.callback(helper.kill)
        yield


def _like(options: Options, is_scanned: bool) -> WarmupJob:
    k = min(options.k, _MOST_PICKS) if isinstance(options.k, int) else _MOST_PICKS
    settings: dict[str, Any] = {"k": k, "coreset_size": 2 * k, "partitions": _PARTITIONS}
    memory = "2m" if is_scanned else options.memory
    settings |= {"objective": options.objective, "memory": memory}
    return WarmupJob("select", _ROWS, settings, "later")


def _kind_of(dataset: Dataset) -> PointType | None:
    """None for sparse points and sets."""
    features, schema = dataset.reader.features, dataset.input.schema
    if features.layout == PACKED:
        return PointType(features.metric, WIDE, BITS)
    if features.layout not in (COORDINATES, DENSE):
        return None
    types = [field.type for field in schema if field.name in features.columns]
    is_single = all(getattr(each, "value_type", each) == pa.float32() for each in types)
    width = features.dimensions if features.dimensions <= AXES else WIDE
    return PointType(features.metric, width, "float32" if is_single else "float64")


def _is_new(kind: PointType) -> bool:
    """Judged by the plain farthest-first loop, which every selection uses."""
    metric, rows = METRICS[kind.metric], kind.rows(2)
    raw = Bits.from_bytes(metric, rows) if kind.dtype == BITS else Dense(metric, rows)
    return needs_compiling(lambda: farthest_first(usable_points(raw)[0], 2))
