"""Finding or starting a Spark session."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from diversity_spark.common.errors import InputError
from diversity_spark.common.options import Resources
from diversity_spark.common.progress import announce
from diversity_spark.runtime.engines.spark import private_api

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)


def submitted() -> bool:
    """Whether spark-submit started this process."""
    return private_api.has_parent_jvm()


@contextmanager
def session_for(options: Resources) -> Iterator["SparkSession"]:
    """Yield the running session without changing it, or else a new session that stops on exit."""
    if session := _running_session():
        master = session.conf.get("spark.master", None)
        if options.master not in (None, master) and not str(options.master).startswith("sc://"):
            raise InputError(
                f"Spark already runs on {master}; leave out --master {options.master}."
            )
        yield session
        return
    session = start_session(options.master, options.memory)
    try:
        yield session
    finally:
        session.stop()


def _running_session() -> "SparkSession | None":
    """The active session, or one on the running SparkContext; None if Spark is not running."""
    if "pyspark" not in sys.modules:
        return None
    from pyspark.sql import SparkSession

    session = SparkSession.getActiveSession()
    if session is None and private_api.has_active_context():
        return SparkSession.builder.getOrCreate()
    return session


def start_session(master: str | None, memory: int = Resources.memory) -> "SparkSession":
    """Start a session on `master`, or connect to a Spark Connect server at an sc:// address.

    `memory` is --memory in bytes, and sizes the heap of a JVM that is launched here. Spark's log
    shows only if this module logs at DEBUG, as it does under --verbose.
    """
    announce("Starting Spark")
    if os.environ.get("SPARK_HOME") and not submitted() and "pyspark" not in sys.modules:
        _use_spark_home(os.environ["SPARK_HOME"])
    from pyspark import SparkConf, SparkContext
    from pyspark.sql import SparkSession

    if master and master.startswith("sc://"):
        return SparkSession.builder.remote(master).getOrCreate()
    if submitted() and master:
        raise InputError("Give `--master` to spark-submit, before the job's file.")
    verbose = log.isEnabledFor(logging.DEBUG)
    if not submitted() and not private_api.is_jvm_connected():
        _launch_jvm(master, memory, verbose)
    private_api.connect_to_jvm()
    conf = SparkConf().setIfMissing("spark.app.name", "diversity-spark")
    # Otherwise a shuffle into few partitions writes each byte to disk twice.
    conf.setIfMissing("spark.shuffle.sort.bypassMergeThreshold", "0")
    if not submitted():
        conf.setAppName("diversity-spark").set("spark.ui.showConsoleProgress", "false")
    if master:
        conf.setMaster(master)
    if conf.get("spark.master", "").startswith("local"):
        # Points hardly compress, and on one machine a shuffle crosses no network.
        conf.setIfMissing("spark.shuffle.compress", "false")
    if not verbose:
        conf.setIfMissing("spark.log.level", "OFF")
    try:
        context = SparkContext(conf=conf)
    except Exception as error:
        from diversity_spark.runtime.engines.spark.jobs import SparkJobError, cause

        raise SparkJobError(f"Spark did not start: {cause(str(error))}") from error
    if str(context.master).startswith("local") and "PYSPARK_PYTHON" not in os.environ:
        private_api.set_worker_python(context, sys.executable)
    return SparkSession(context)


def _use_spark_home(home: str) -> None:
    """Make `import pyspark` find the PySpark of the Spark installation in `home`."""
    import findspark

    try:
        findspark.init(home)
    except Exception:
        raise InputError(f"SPARK_HOME is {home}, which holds no Spark. Mend or unset it.") from None


def _launch_jvm(master: str | None, memory: int, verbose: bool) -> None:
    """Launch Spark's JVM, with its output hidden unless `verbose`."""
    from pyspark import SparkConf

    from diversity_spark.runtime.engines.spark.java import java_home
    from diversity_spark.runtime.engines.spark.jobs import SparkJobError

    if home := java_home():
        os.environ["JAVA_HOME"] = home
    conf = SparkConf(loadDefaults=False)
    if 4 * memory > 2**30:
        conf.set("spark.driver.memory", f"{4 * memory >> 20}m")
        conf.set("spark.driver.maxResultSize", f"{2 * memory >> 20}m")
    if master and master.startswith("local"):
        # A local master uses no other machine, so Spark listens on loopback only.
        conf.set("spark.driver.host", "127.0.0.1").set("spark.driver.bindAddress", "127.0.0.1")
        conf.set("spark.ui.enabled", "false")
    # The JVM writes warnings before any setting can silence it, so its output goes to a temporary
    # file for as long as it runs. If the launch fails, the last message there says why.
    with tempfile.TemporaryFile() as jvm_output:
        try:
            quiet = {} if verbose else {"stdout": jvm_output, "stderr": jvm_output}
            private_api.launch_jvm(conf, quiet)
        except Exception as error:
            jvm_output.seek(0)
            lines = jvm_output.read().decode(errors="replace").splitlines()
            messages = [s for s in lines if s.strip() and not s.startswith(("\t", "WARN"))]
            raise SparkJobError(f"Spark did not start: {(messages or [str(error)])[-1]}") from error
