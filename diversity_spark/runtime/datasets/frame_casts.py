"""Casts for the Spark types that Arrow or Python cannot hold as they are.

Every DataFrame here has the column names c0, c1 and so on.
"""

from collections.abc import Callable

from pyspark.sql import DataFrame, functions, types

_TIMES = (types.DateType, types.TimestampType, types.TimestampNTZType, types.DayTimeIntervalType)


def with_times_as_text(frame: DataFrame) -> DataFrame:
    """The frame with its dates, timestamps and day-time intervals cast to text, at any depth.

    Python has no value for some of Spark's times, such as the first hour of the year 1.
    """

    def as_text(kind: types.DataType) -> types.DataType:
        return types.StringType() if isinstance(kind, _TIMES) else kind

    for name, kind in _changed_types(frame, as_text).items():
        frame = frame.withColumn(name, functions.col(name).cast(kind))
    return frame


def with_nullable_null_arrays(frame: DataFrame) -> DataFrame:
    """The frame with every array of the null type marked as one that may contain nulls.

    Spark types `array()` as an array of nulls that never contains a null, which Arrow refuses.
    """

    def nullable(kind: types.DataType) -> types.DataType:
        is_void = isinstance(kind, types.ArrayType) and kind.elementType == types.NullType()
        return types.ArrayType(types.NullType(), containsNull=True) if is_void else kind

    # The optimiser would drop a plain cast. So the type comes from a branch that is never taken,
    # but that the optimiser cannot rule out.
    never = functions.spark_partition_id() < 0
    for name, kind in _changed_types(frame, nullable).items():
        typed = functions.when(never, functions.lit(None).cast(kind))
        frame = frame.withColumn(name, typed.otherwise(functions.col(name)))
    return frame


def _changed_types(
    frame: DataFrame, change: Callable[[types.DataType], types.DataType]
) -> dict[str, types.DataType]:
    """The new type of each column in which `change` alters a type, at any depth."""

    def walk(kind: types.DataType) -> types.DataType:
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
