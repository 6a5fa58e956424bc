"""Servers for tests: each on a free loopback port, waited for, and ended with all its children."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from diversity_spark.runtime.engines.spark.java import java_home

ROOT = Path(__file__).parents[1]
SCRIPTS = Path(sys.executable).parent

# Only a broken run waits this long.
PATIENCE_SECONDS = 400

# These JVMs live for seconds, and the optimising compiler would cost more than it saves.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.2)
    return found


def environment(**settings):
    """This process's environment, for the Spark of this Python on loopback and no other."""
    foreign = ("SPARK_", "PYSPARK_", "PYTHON", "AWS_", "AIRFLOW", "HADOOP_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    if home := java_home():
        kept["JAVA_HOME"] = home
    ours = {
        "PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}",
        "AWS_EC2_METADATA_DISABLED": "true",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_HOSTNAME": "127.0.0.1",
        "SPARK_SUBMIT_OPTS": QUICK_JVM,
        "SPARK_DAEMON_JAVA_OPTS": QUICK_JVM,
    }
    return kept | ours | {name: str(value) for name, value in settings.items()}


class Process:
    """A command in a process group of its own, with its output in the file `log`."""

    def __init__(self, command, log, **how):
        self._log = Path(log)
        with self._log.open("wb") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": subprocess.STDOUT}
            self._child = subprocess.Popen(
                list(map(str, command)), start_new_session=True, **streams, **how
            )
        self.pid = self._child.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    def is_running(self):
        return self._child.poll() is None

    def wait_for(self, condition, what):
        def checked():
            assert self.is_running(), f"Ended before {what}:\n{self.output[-4000:]}"
            return condition()

        return wait_for(checked, what)

    def wait_for_port(self, port):
        def listens():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        self.wait_for(listens, f"port {port} to open")

    def finish(self, status=0):
        """The output, once the command has ended with that exit status."""
        with self:
            assert self._child.wait(PATIENCE_SECONDS) == status, self.output[-6000:]
        return self.output

    def kill(self):
        with suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)
        self._child.wait()


def spark_options(settings):
    return [part for name, value in settings.items() for part in ("--conf", f"{name}={value}")]


@contextmanager
def connect_server(folder):
    """The URL of a Spark Connect server, in another process so that its client has no JVM."""
    port = free_port()
    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.local.dir": folder,
        "spark.ui.enabled": "false",
    }
    main = "org.apache.spark.sql.connect.service.SparkConnectServer"
    command = [SCRIPTS / "spark-submit", "--master", "local[2]", *spark_options(settings)]
    with Process(
        [*command, "--class", main, "spark-internal"],
        folder / "server.log",
        cwd=folder,
        env=environment(PYTHONPATH=ROOT),
    ) as server:
        server.wait_for_port(port)
        yield f"sc://127.0.0.1:{port}"
