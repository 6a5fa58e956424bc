"""Every use of a PySpark name that is private or undocumented.

The package sets no upper limit on PySpark's version, so a new release may drop any of these names.
tests/runtime/engines/test_private_api.py checks each name, and checks that no other module uses
one. Where a function only saves time or memory, its docstring says what happens without the name.

Importing this module does not import PySpark.
"""

import os
from collections.abc import Mapping
from inspect import signature
from typing import TYPE_CHECKING, Any

import pyarrow as pa

if TYPE_CHECKING:
    from pyspark import Broadcast, SparkConf, SparkContext
    from pyspark.ml.param import Params
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import DataType, StructType

# An internal setting that lets Spark merge the small partitions of a query that it caches. Without
# it, Spark 4 caches a shuffle's 200 partitions however few rows they have. A Spark that does not
# know the setting ignores it.
COALESCE_CACHED_PARTITIONS = "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning"


def is_connect(session_or_frame: "SparkSession | DataFrame") -> bool:
    """Whether a session or a DataFrame belongs to Spark Connect, and so has no JVM and no RDDs.

    Connect's classes live in `pyspark.sql.connect`. Importing them for `isinstance` would need
    gRPC, which classic Spark does not.
    """
    return ".connect." in type(session_or_frame).__module__


def has_parent_jvm() -> bool:
    """Whether a JVM started this process and waits for PySpark to connect, as spark-submit does."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def has_active_context() -> bool:
    """Whether a SparkContext is running in this process. The public way to ask would start one."""
    from pyspark import SparkContext

    return SparkContext._active_spark_context is not None


def is_jvm_connected() -> bool:
    """Whether PySpark is connected to a JVM. The JVM outlives a session that has stopped."""
    from pyspark import SparkContext

    return SparkContext._gateway is not None


def launch_jvm(conf: "SparkConf", popen_arguments: Mapping[str, object]) -> None:
    """Start Spark's JVM with `conf`, and connect PySpark to it.

    `popen_arguments` go to `subprocess.Popen`. No public call can redirect the JVM's output.
    """
    from pyspark import SparkContext
    from pyspark.java_gateway import launch_gateway

    SparkContext._ensure_initialized(gateway=launch_gateway(conf, popen_arguments))


def connect_to_jvm() -> None:
    """Connect PySpark to its JVM if it is not connected yet, without making a SparkContext.

    Only a `SparkConf` that is made after this holds the settings that the JVM was started with.
    """
    from pyspark import SparkContext

    SparkContext._ensure_initialized()


def set_worker_python(context: "SparkContext", executable: str) -> None:
    """Make the context's tasks run on the Python `executable`, without changing the environment."""
    context.pythonExec = executable


def forget_loaded_value(broadcast: "Broadcast[Any]") -> None:
    """Drop the copy of its value that a broadcast keeps, so that the next use reads its file again.

    If PySpark keeps the copy under another name, the copy stays in memory.
    """
    vars(broadcast).pop("_value", None)


def source_node(frame: "DataFrame") -> str | None:
    """The name of the first node in the frame's optimised plan that does more than choose columns.

    A cache is "InMemoryRelation", rows from the driver are "LocalRelation", and files are
    "HadoopFsRelation". Each call optimises the plan again. The result is None where the plan cannot
    be read, as on Spark Connect.
    """
    try:
        # A DataFrame keeps its first optimised plan, so only a new one sees the current caches.
        plan = frame.select("*")._jdf.queryExecution().optimizedPlan()
        while plan.nodeName() == "Project" and plan.outputSet().subsetOf(plan.child().outputSet()):
            plan = plan.child()
        name = plan.nodeName()
        return str(
            plan.relation().getClass().getSimpleName() if name == "LogicalRelation" else name
        )
    except Exception:  # Py4J, Connect and PySpark each raise their own errors.
        return None


def row_field_names(record: object) -> list[str] | None:
    """The field names of a Spark `Row`, or None if the record has none.

    The public `Row.asDict` would lose a name that occurs twice.
    """
    return getattr(record, "__fields__", None)


def to_arrow_schema(schema: "StructType") -> pa.Schema:
    """The Arrow schema for a Spark schema, with timestamps in UTC.

    Raises TypeError or ValueError for a type that Spark cannot pass through Arrow.
    """
    from pyspark.sql.pandas import types

    # Newer releases need a time zone for timestamps, and Spark 3.5 does not take one.
    if "timezone" in signature(types.to_arrow_schema).parameters:
        return types.to_arrow_schema(schema, timezone="UTC")
    return types.to_arrow_schema(schema)


def from_arrow_type(kind: pa.DataType) -> "DataType":
    """The Spark type for an Arrow type. Raises TypeError if Spark has none."""
    from pyspark.sql.pandas import types

    return types.from_arrow_type(kind)


def placeholder_parent() -> "Params":
    """The parent for a `Param` that is declared on a class. Each instance gets its own copy."""
    from pyspark.ml.param import Params

    return Params._dummy()
