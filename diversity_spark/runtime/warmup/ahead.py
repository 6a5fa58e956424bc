"""Compiling the kernels for a selection's later steps in a second process, on another core.

Meanwhile the run itself reads its input, starts Spark and compiles the kernels of its first round.
"""

import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import pyarrow as pa

from diversity_spark.common.options import Options
from diversity_spark.compute.geometry.farthest_first import farthest_first
from diversity_spark.compute.geometry.grid import AXES
from diversity_spark.compute.kernels.cache import cache_folder
from diversity_spark.compute.kernels.dispatch import can_cache, needs_compiling
from diversity_spark.io.features.extraction import COORDINATES, DENSE, PACKED
from diversity_spark.runtime.datasets.dataset import Dataset
from diversity_spark.runtime.engines.local import usable_cores
from diversity_spark.runtime.warmup.jobs import BITS, WIDE, PointType, WarmupJob, start

# A smaller input needs few kernels, and in the order in which a second process would make them.
_FEWEST_ROWS = 20_000
# The size of the warm-up job, which is just large enough to take the paths of a large input.
_ROWS, _MOST_PICKS, _PARTITIONS = 24_000, 100, 4


@contextmanager
def compiling_ahead(dataset: Dataset, options: Options, is_scanned: bool) -> Iterator[None]:
    """If this kind of data is new to the cache, a second process fills it until the block ends.

    `is_scanned` says that the input is too large for the driver to hold, so the run will scan it.
    """
    kind = _kind_of(dataset)
    with ExitStack() as stack:
        if kind and _could_gain(dataset, options, kind) and _is_new(kind):
            # The run compiles for itself whatever this process has not, so its failure is no loss.
            with suppress(OSError):
                process = start(kind, [_job_like(options, is_scanned)], {}, subprocess.DEVNULL)
                stack.callback(process.wait)
                stack.callback(process.kill)
        yield


def _could_gain(dataset: Dataset, options: Options, kind: PointType) -> bool:
    """Whether a second process could have kernels ready before the run needs them."""
    rows = dataset.input.estimated_rows
    if options.effort == "fast" or (rows is not None and rows < _FEWEST_ROWS):
        return False
    if kind.width == WIDE and not dataset.input.engine.session:
        # Without the wait for Spark, the run has compiled this first round before a second process
        # is ready to compile.
        return False
    return usable_cores() > 1 and can_cache() and cache_folder() is not None


def _job_like(options: Options, is_scanned: bool) -> WarmupJob:
    """A small selection that needs the kernels which a run with `options` needs after round one."""
    k = min(options.k, _MOST_PICKS) if isinstance(options.k, int) else _MOST_PICKS
    settings = {
        "k": k,
        "coreset_size": 2 * k,
        "partitions": _PARTITIONS,
        "objective": options.objective,
        "memory": "2m" if is_scanned else options.memory,
    }
    # The run itself starts with the tuned traversal, so this job would only wait for its kernels.
    return WarmupJob("select", _ROWS, settings, plain_traversals=True)


def _kind_of(dataset: Dataset) -> PointType | None:
    """The kind of the dataset's points, or None for sparse points and sets."""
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
    """Whether the cache lacks this kind's plain farthest-first loop, which every selection uses."""
    return needs_compiling(lambda: farthest_first(kind.points(2), 2))
