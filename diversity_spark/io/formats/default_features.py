"""The columns that a format itself names as its features, such as a point cloud's x, y and z."""

from collections.abc import Sequence

import pyarrow as pa

_KEY = b"diversity-spark.features"


def with_default_features(schema: pa.Schema, names: Sequence[str]) -> pa.Schema:
    return schema.with_metadata((schema.metadata or {}) | {_KEY: ",".join(names)})


def default_features(schema: pa.Schema) -> list[str]:
    """The default features that the schema records, or [] if any of those columns is gone."""
    stored = (schema.metadata or {}).get(_KEY, b"").decode(errors="replace")
    names = stored.split(",") if stored else []
    return names if set(names) <= set(schema.names) else []
