"""Points in three layouts, and the metrics on them, which `metric_table.py` lists."""

from importlib import import_module

from diversity_spark.common.metric_table import METRIC_CLASSES
from diversity_spark.compute.metrics.metric import Metric

METRICS: dict[str, Metric] = {
    name: getattr(import_module(f"{__name__}.{module}"), kind)()
    for name, (module, kind) in METRIC_CLASSES.items()
}

# What an input gets when no metric is named: the first row that takes it.
SET_METRICS = [name for name, metric in METRICS.items() if metric.takes_sets]
PACKED_BITS_METRICS = [name for name, metric in METRICS.items() if metric.takes_packed_bits]
