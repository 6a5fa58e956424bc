"""From the columns of users' data to points."""

from diversity_spark.io.features.columns import find_column
from diversity_spark.io.features.extraction import Extracted, Features
from diversity_spark.io.features.numerals import numbers
from diversity_spark.io.features.resolving import resolve

__all__ = ["Extracted", "Features", "find_column", "numbers", "resolve"]
