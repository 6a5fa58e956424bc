"""Points and the metrics on them.

`points` holds the three layouts: dense, sparse and packed bits. `metric` defines `Metric`, and
`distance` is the function that kernels call. Each metric is a subclass in a module here, and
`METRICS` has an instance of each one that `common/metric_table.py` lists.
"""

from importlib import import_module

from diversity_spark.common.metric_table import METRIC_CLASSES
from diversity_spark.compute.metrics.metric import Metric

METRICS: dict[str, Metric] = {
    name: getattr(import_module(f"{__name__}.{module}"), kind)()
    for name, (module, kind) in METRIC_CLASSES.items()
}

# If no metric is named, an input of sets or of packed bits gets the first metric in its list.
SET_METRICS = [name for name, metric in METRICS.items() if metric.takes_sets]
PACKED_BITS_METRICS = [name for name, metric in METRICS.items() if metric.takes_packed_bits]
