"""Column types for writing a DataFrame's rows: to another DataFrame, or to Parquet."""

import pyarrow as pa

from diversity_spark.common.errors import InputError
from diversity_spark.io.formats.arrow_types import retyped_schema, with_nullable_members
from diversity_spark.io.formats.spark_schema import SCHEMA_KEY, VERSION_KEY
from diversity_spark.runtime.datasets.dataframe import FrameInput
from diversity_spark.runtime.engines.spark.private_api import from_arrow_type


def held_by_spark(field: pa.Field) -> pa.Field:
    """The field of an added column, with the closest Arrow type that Spark can hold."""
    kind = field.type
    if pa.types.is_unsigned_integer(kind):
        kind = pa.int64()
    elif pa.types.is_timestamp(kind):
        kind = pa.timestamp("us", kind.tz)
    kind = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}.get(kind, kind)
    try:
        from_arrow_type(kind)
    except TypeError:
        raise InputError(f"Spark cannot hold {field.name!r} as {kind}; cast its source.") from None
    return field.with_type(kind)


def stored_schema(input: FrameInput) -> pa.Schema:
    """The schema with which Spark would write the DataFrame to Parquet.

    Spark reads a file of this schema back with the DataFrame's own types.
    """
    own = {
        SCHEMA_KEY: input.spark_schema(input.schema).json(),
        VERSION_KEY: input.frame.sparkSession.version,
    }
    return retyped_schema(input.schema, with_nullable_members).with_metadata(own)
