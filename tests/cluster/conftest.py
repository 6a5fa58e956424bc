import os
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

from tests.cases import cloud
from tests.cluster.standalone import ZIP, Cluster
from tests.services import ROOT, Process, environment, free_port


@pytest.fixture(scope="session")
def parts(tmp_path_factory):
    """A folder of two Parquet files, with the columns `id` and `v`."""
    folder, points = tmp_path_factory.mktemp("parts"), cloud(1, 4000)
    for number, ids in enumerate(np.split(np.arange(len(points)), 2)):
        table = pa.table({"id": ids, "v": list(points[ids])})
        pq.write_table(table, folder / f"part-{number}.parquet")
    return folder


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture(scope="session")
def session(cluster, parts):
    """One application on the cluster, for the tests that need no spark-submit of their own."""
    from pyspark.sql import SparkSession

    settings = cluster.settings() | {
        "spark.submit.pyFiles": ZIP,
        "spark.speculation": "true",
        "spark.speculation.minTaskRuntime": "2s",
        "spark.speculation.quantile": 0.5,
        "spark.speculation.multiplier": 1.5,
        "spark.speculation.efficiency.enabled": "false",
        "spark.shuffle.io.maxRetries": 0,  # A killed worker does not come back on its port.
        "spark.hadoop.fs.viewfs.mounttable.lake.link./parts": parts.as_uri(),
    }
    builder = SparkSession.builder.config(map={k: str(v) for k, v in settings.items()})
    with mock.patch.dict(os.environ, environment(SPARK_CONF_DIR=ROOT / "conf"), clear=True):
        session = builder.getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def s3(tmp_path, monkeypatch):
    """The settings of a local S3 server with an empty `bucket`, and a client for it."""
    port = free_port()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    command = [ROOT / ".venv-s3" / "bin" / "moto_server", "--host", "127.0.0.1", "--port", port]
    with Process(command, tmp_path / "s3.log", env=environment(**settings)) as server:
        server.wait_for_port(port)
        client = fs.S3FileSystem(
            endpoint_override=settings["AWS_ENDPOINT_URL"],
            access_key="testing",
            secret_key="testing",
            region="us-east-1",
            allow_bucket_creation=True,
        )
        client.create_dir("bucket")
        yield settings, client
