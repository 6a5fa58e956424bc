"""Turning the columns of users' data into points.

`resolve` decides once, from the schema, the options and the first rows, which columns are the
features and how to read them. The `Features` that it returns then extracts the points of each
batch.
"""

from diversity_spark.io.features.columns import find_column
from diversity_spark.io.features.extraction import Extracted, Features
from diversity_spark.io.features.numerals import numbers
from diversity_spark.io.features.resolving import resolve

__all__ = ["Extracted", "Features", "find_column", "numbers", "resolve"]
