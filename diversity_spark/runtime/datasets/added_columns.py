"""Adding a result's columns to the input's rows, without overwriting a column of the input."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from diversity_spark.common.errors import DiversityWarning, InputError
from diversity_spark.common.options import Outputs
from diversity_spark.compute.metrics import METRICS
from diversity_spark.compute.numpy_bridge import to_arrow
from diversity_spark.io.formats.metadata import updated_metadata

PICK_COLUMNS = ("pick_rank", "pick_distance")
COUNT_COLUMN = "pick_count"


def check_has_similarity(metric: str, options: Outputs) -> None:
    """Refuse --similarities under a metric that has none."""
    if options.similarities and METRICS[metric].distance_at(0.0) is None:
        raise InputError(
            f"--similarities is for cosine and the Jaccard metrics, not {metric}. Give --metric, "
            "or leave it out."
        )


def distance_columns(
    prefix: str, distances: np.ndarray, metric: str, similarities: bool
) -> dict[str, pa.Array]:
    """The column `prefix`_distance, and with `similarities` the column `prefix`_similarity.

    Both are null where a distance is not finite.
    """
    is_null = ~np.isfinite(distances)
    columns = {f"{prefix}_distance": distances}
    if similarities:
        finite = np.where(is_null, 0.0, distances)
        columns[f"{prefix}_similarity"] = METRICS[metric].similarity_at(finite)
    return {name: to_arrow(values, is_null) for name, values in columns.items()}


def free_names(names: list[Any], added: Collection[str]) -> list[Any]:
    """The column `names`, with `input_` put before each that clashes with an `added` name.

    The prefix is repeated until the name is unique. Names are compared without regard to case, and
    `added` must be in lower case.
    """
    taken = {str(name).casefold() for name in names}
    freed = []
    for name in names:
        if str(name).casefold() in added:
            while name.casefold() in taken:
                name = f"input_{name}"
            taken.add(name.casefold())
        freed.append(name)
    return freed


def with_columns(rows: pa.Table, added: Mapping[str, pa.Array]) -> pa.Table:
    """`rows` followed by the `added` columns, with the schema's metadata brought up to date.

    An input column whose name clashes with an added one is renamed, with a warning.
    """
    names = free_names(rows.column_names, added)
    for old, new in zip(rows.column_names, names, strict=True):
        if old != new:
            message = f"The input's column {old!r} comes back as {new!r}."
            warnings.warn(message, DiversityWarning, stacklevel=2)
    # The metadata is updated once before the columns are added. Otherwise its entry for a renamed
    # column would be taken to describe the added column that now has that name.
    renamed = rows.rename_columns(names).replace_schema_metadata(rows.schema.metadata)
    rows = renamed.replace_schema_metadata(updated_metadata(renamed.schema))
    for name, column in added.items():
        rows = rows.append_column(name, column)
    return rows.replace_schema_metadata(updated_metadata(rows.schema))
