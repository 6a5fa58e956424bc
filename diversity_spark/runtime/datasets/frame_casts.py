"""Spark's types that Arrow or Python cannot hold as they are. Frames have plain column names."""

from collections.abc import Callable
from typing import Any

from pyspark.sql import functions, types

_TIMES = (types.DateType, types.TimestampType, types.TimestampNTZType, types.DayTimeIntervalType)


def with_times_as_text(frame: Any) -> Any:
    """Python has no value for some of Spark's times, such as the first hour of the year 1."""

    def as_text(kind: Any) -> Any:
        return types.StringType() if isinstance(kind, _TIMES) else kind

    for name, kind in _changed(frame, as_text).items():
        frame = frame.withColumn(name, functions.col(name).cast(kind))
    return frame


def with_nullable_voids(frame: Any) -> Any:
    """Spark says that `array()` holds only nulls and never a null, which Arrow refuses."""

    def nullable(kind: Any) -> Any:
        is_void = isinstance(kind, types.ArrayType) and kind.elementType == types.NullType()
        return types.ArrayType(types.NullType(), containsNull=True) if is_void else kind

    # The optimiser would drop a plain cast, but not a branch that it cannot rule out.
    never = functions.spark_partition_id() < 0
    for name, kind in _changed(frame, nullable).items():
        typed = functions.when(never, functions.lit(None).cast(kind))
        frame = frame.withColumn(name, typed.otherwise(functions.col(name)))
    return frame


def _changed(frame: Any, change: Callable[[Any], Any]) -> dict[str, Any]:
    """The new type of each column in which `change` alters a type, at any depth."""

    def walk(kind: Any) -> Any:
        if isinstance(kind, types.ArrayType):
            kind = types.ArrayType(walk(kind.elementType), kind.containsNull)
        elif isinstance(kind, types.MapType):
            kind = types.MapType(walk(kind.keyType), walk(kind.valueType), kind.valueContainsNull)
        elif isinstance(kind, types.StructType):
            kind = types.StructType(
                [types.StructField(f.name, walk(f.dataType), f.nullable, f.metadata) for f in kind]
            )
        return change(kind)

    return {f.name: kind for f in frame.schema if (kind := walk(f.dataType)) != f.dataType}
