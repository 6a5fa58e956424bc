"""Each private PySpark name that the package uses still works, and only private_api.py uses it.

After an upgrade of PySpark, a failure here names what has gone. These tests run on Connect too.
"""

import ast
import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pyarrow as pa
import pyspark
import pytest
from pyspark.ml import Transformer
from pyspark.ml.param import Param
from pyspark.ml.param.shared import HasFeaturesCol
from pyspark.sql import Row, types

import diversity_spark
from diversity_spark.runtime.engines.spark import private_api

PACKAGE = Path(diversity_spark.__file__).parent

# pyspark.ml asks its subclasses to use these methods, so ml.py may.
FOR_SUBCLASSES = {"_transform", "_set", "_setDefault"}
PUBLIC_MODULES = {
    "pyspark",
    "pyspark.errors",
    "pyspark.ml",
    "pyspark.ml.linalg",
    "pyspark.ml.param",
    "pyspark.ml.param.shared",
    "pyspark.ml.util",
    "pyspark.sql",
    "pyspark.sql.functions",
    "pyspark.sql.streaming",
    "pyspark.sql.types",
}
# Private names that no leading underscore gives away.
UNDOCUMENTED = {
    ".connect.",
    "PYSPARK_GATEWAY_PORT",
    "__fields__",
    "java_gateway",
    "launch_gateway",
    "pythonExec",
    private_api.COALESCE_CACHED_PARTITIONS,
}


@pytest.fixture
def on_connect(request):
    return request.config.getoption("--connect")


@pytest.fixture
def context(spark, on_connect):
    if on_connect:
        pytest.skip("Spark Connect has no SparkContext")
    return spark.sparkContext


@pytest.mark.parametrize(
    ("module", "name", "parameters"),
    [
        ("pyspark", "SparkContext._active_spark_context", []),
        ("pyspark", "SparkContext._gateway", []),
        ("pyspark", "SparkContext._ensure_initialized", ["gateway"]),
        ("pyspark.java_gateway", "launch_gateway", ["conf", "popen_kwargs"]),
        ("pyspark.sql.pandas.types", "to_arrow_schema", []),
        ("pyspark.sql.pandas.types", "from_arrow_type", []),
        ("pyspark.ml.param", "Params._dummy", []),
        *(("pyspark.ml", f"Transformer.{name}", []) for name in sorted(FOR_SUBCLASSES)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_pyspark_still_has_the_name(module, name, parameters):
    found = import_module(module)
    for part in name.split("."):
        assert hasattr(found, part), f"PySpark {pyspark.__version__} has no {module}.{name}."
        found = getattr(found, part)
    for parameter in parameters:
        assert parameter in inspect.signature(found).parameters


def test_pyspark_gateway_port_still_marks_a_parent_jvm(monkeypatch):
    from pyspark.java_gateway import launch_gateway

    assert "PYSPARK_GATEWAY_PORT" in inspect.getsource(launch_gateway)
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "")
    assert private_api.has_parent_jvm()


def test_a_row_still_keeps_its_names_in_fields():
    assert list(private_api.row_field_names(Row("a", "a")(1, 2))) == ["a", "a"]
    assert private_api.row_field_names((1, 2)) is None


def test_pandas_types_still_converts_between_spark_and_arrow():
    schema = types.StructType().add("at", "timestamp").add("n", "long")
    kinds = private_api.to_arrow_schema(schema).types
    assert kinds == [pa.timestamp("us", "UTC"), pa.int64()]
    assert [private_api.from_arrow_type(kind) for kind in kinds] == [f.dataType for f in schema]
    with pytest.raises(TypeError):
        private_api.from_arrow_type(pa.month_day_nano_interval())


def test_a_param_on_the_dummy_parent_still_passes_to_each_instance():
    class Stage(Transformer):
        size = Param(private_api.placeholder_parent(), "size", "")

        def _transform(self, dataset):
            return dataset, self.getOrDefault("size")

    stage = Stage()._setDefault(size=1)
    assert stage.size.parent == stage.uid
    assert stage.transform("rows") == ("rows", 1)
    assert stage._set(size=2).transform("rows") == ("rows", 2)


def test_the_module_name_still_tells_connect_from_classic_spark(spark, on_connect):
    assert private_api.is_connect(spark) == on_connect
    assert private_api.is_connect(spark.range(1)) == on_connect


def test_spark_still_knows_the_setting_that_coalesces_cached_partitions(spark):
    assert spark.conf.get(private_api.COALESCE_CACHED_PARTITIONS) in ("true", "false")


def test_jdf_still_shows_the_plan_on_classic_spark(spark, on_connect, tmp_path):
    spark.range(0, 3, 1, 1).selectExpr("id", "-id as other").write.parquet(str(tmp_path / "rows"))
    files = spark.read.parquet(str(tmp_path / "rows"))
    held = spark.range(5).cache()
    frames = [files.select("id"), held, spark.sql("values (1)"), files.where("id > 1")]
    found = [private_api.source_node(frame) for frame in frames]
    held.unpersist()
    expected = ["HadoopFsRelation", "InMemoryRelation", "LocalRelation", "Filter"]
    assert found == ([None] * 4 if on_connect else expected)


def test_active_spark_context_and_gateway_still_show_a_running_spark(context):
    assert private_api.has_active_context()
    assert private_api.is_jvm_connected()


def test_python_exec_still_chooses_the_workers_python(context):
    before = context.pythonExec
    # The same Python under another spelling, which Spark passes to the worker as it is.
    respelt = f"{Path(sys.executable).parent}/./{Path(sys.executable).name}"
    private_api.set_worker_python(context, respelt)
    try:
        commands = context.parallelize([0], 1).map(lambda _: sys.orig_argv[0]).collect()
    finally:
        private_api.set_worker_python(context, before)
    assert commands == [respelt]


def test_a_broadcast_still_keeps_its_loaded_copy_in_value(context):
    broadcast = context.broadcast([1, 2])
    first = broadcast.value
    private_api.forget_loaded_value(broadcast)
    assert broadcast.value == first
    assert broadcast.value is not first
    broadcast.destroy()


def test_the_module_imports_without_pyspark():
    script = f"import sys; sys.modules['pyspark'] = None; import {private_api.__name__}"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.fixture(scope="module")
def pysparks_private_names():
    """The attributes with a leading underscore in the source of PySpark's main classes."""
    names = ["SparkContext", "SparkConf", "RDD", "Broadcast", "TaskContext", "SparkFiles"]
    classes = [getattr(pyspark, name) for name in names]
    classes += [pyspark.sql.SparkSession, pyspark.sql.DataFrame, pyspark.sql.Column, Param]
    classes += [HasFeaturesCol, Transformer, types.DataType]
    sources = "".join(Path(inspect.getfile(each)).read_text() for each in classes)
    named_tuples = {"_asdict", "_fields", "_make", "_replace"}
    return set(re.findall(r"\.(_[a-zA-Z]\w*)", sources)) - named_tuples


def private_uses(source, private_names):
    """The private PySpark names that `source` imports, or spells as an attribute or a string."""
    modules, used, own = set(), set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            modules.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pyspark"):
            modules.add(node.module)
            used.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            used.add(node.value)
        elif isinstance(node, ast.Attribute):
            is_on_self = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            (own if is_on_self else used).add(node.attr)
    # An attribute that the file also has on `self` belongs to one of the file's own classes.
    found = (used - own) & (private_names | UNDOCUMENTED)
    found |= {name for name in modules if name.startswith(("pyspark", "py4j"))} - PUBLIC_MODULES
    return found


def test_the_search_finds_the_private_names_in_private_api(pysparks_private_names):
    found = private_uses(inspect.getsource(private_api), pysparks_private_names)
    attributes = {"_active_spark_context", "_gateway", "_ensure_initialized", "_jdf", "_value"}
    assert found >= attributes | {"_dummy", "pyspark.sql.pandas", "__fields__", ".connect."}


def test_no_other_module_uses_a_private_name(pysparks_private_names):
    uses = {}
    for path in set(PACKAGE.rglob("*.py")) - {Path(private_api.__file__)}:
        found = private_uses(path.read_text(), pysparks_private_names)
        if path == PACKAGE / "ml.py":
            found -= FOR_SUBCLASSES
        if found:
            uses[str(path.relative_to(PACKAGE))] = found
    assert not uses, "Move these uses into runtime/engines/spark/private_api.py."
