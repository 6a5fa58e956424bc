"""Whatever fails on the cluster, the rows are those of an undisturbed run."""

import os
import signal
import time
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from pyspark import TaskContext

from diversity_spark import assign, select, thin
from diversity_spark.runtime.engines.spark import jobs, map_in_arrow, rdd
from tests.cluster.standalone import ZIP
from tests.services import PATIENCE_SECONDS, wait_for

pytestmark = pytest.mark.cluster

JOB = {"k": 10, "objective": "remote-clique", "coreset_size": 12, "partitions": 2, "effort": "fast"}
TWO_ROUND = JOB | {"algorithm": "two-round"}
THREE_ROUND = JOB | {"algorithm": "three-round", "partitioning": "random"}

each_algorithm = pytest.mark.parametrize(
    "options", [TWO_ROUND, THREE_ROUND], ids=lambda options: options["algorithm"]
)


@pytest.fixture
def sabotage(monkeypatch, tmp_path):
    """Make each task call `fault(context, folder)` when its work is done but not yet delivered.

    The fault is a nested function, so that it travels to the executors by value.
    """

    def install(fault):
        in_task = jobs.in_task

        def faulty(work):
            yield from in_task(work)
            fault(TaskContext.get(), tmp_path)

        for engine in (rdd, map_in_arrow):
            monkeypatch.setattr(engine, "in_task", faulty)

    return install


def on_cluster(data, options):
    picked = select(data, engine="spark", **options)
    assert picked.report["algorithm"] == options["algorithm"]
    return picked.rows if isinstance(data, Path) else picked.rows.collect()


def wait_for_both_executors(session):
    executors = session.sparkContext._jsc.sc().getExecutorIds
    wait_for(lambda: executors().size() == 2, "two executors")


@each_algorithm
def test_every_first_attempt_fails(session, parts, options, sabotage, tmp_path):
    def fail(context, folder):
        if context.attemptNumber() == 0:
            (folder / f"failed-{context.taskAttemptId()}").touch()
            raise OSError("A planted fault.")

    sabotage(fail)
    assert on_cluster(parts, options).equals(select(parts, **options).rows)
    assert len(list(tmp_path.glob("failed-*"))) >= options["partitions"]


def test_retried_tasks_of_a_dataframe_get_their_rows_in_another_order(
    session, parts, sabotage, tmp_path
):
    def reorder(batches):
        batches = list(batches)
        if TaskContext.get().attemptNumber():
            return (batch.take(list(range(len(batch)))[::-1]) for batch in batches[::-1])
        return iter(batches)

    def fail(context, folder):
        if context.attemptNumber() == 0 and context.partitionId() == 0:
            (folder / "failed").touch()
            raise OSError("A planted fault.")

    frame = session.read.parquet(str(parts))
    expected = on_cluster(frame, THREE_ROUND)
    sabotage(fail)
    assert on_cluster(frame.mapInArrow(reorder, frame.schema), THREE_ROUND) == expected
    assert (tmp_path / "failed").exists()


@each_algorithm
def test_a_speculative_copy_overtakes_a_straggler(session, parts, options, sabotage, tmp_path):
    def straggle(context, folder):
        if context.attemptNumber() == 0 and context.partitionId() == 1:
            time.sleep(PATIENCE_SECONDS)
            (folder / "never-overtaken").touch()
        elif context.partitionId() == 1:
            (folder / "copied").touch()

    wait_for_both_executors(session)
    sabotage(straggle)
    assert on_cluster(parts, options).equals(select(parts, **options).rows)
    assert [mark.name for mark in tmp_path.iterdir()] == ["copied"]


@each_algorithm
def test_the_driver_is_killed_while_it_writes(cluster, session, parts, options, tmp_path):
    output = tmp_path / "out" / "picks.parquet"
    flags = [
        f"--{name.replace('_', '-')}={value}" for name, value in options.items() if name != "k"
    ]
    job = [Path(__file__).with_name("dying_job.py"), parts, "-k", options["k"], "-o", output]
    driver = cluster.submit(["--py-files", ZIP, *job, *flags], tmp_path, cores=1)
    driver.finish(status=-signal.SIGKILL)
    (draft,) = output.parent.iterdir()
    assert draft.name.startswith(".picks.parquet.")
    assert draft.read_bytes().startswith(b"PAR1")

    select(parts, engine="spark", output=output, **options)
    assert pq.read_table(output).to_pylist() == select(parts, **options).rows.to_pylist()


def assigned_to_a_folder(parts, output):
    """Assign on the cluster, and check that the folder holds each row once and nothing else."""
    job = {"to": pq.read_table(parts)[:10], "id": "id", "partitions": 2}
    assign(parts, engine="spark", output=output, overwrite=True, **job)
    assert pq.read_table(output) == assign(parts, **job)
    assert sorted(file.name[:10] for file in output.iterdir()) == [
        *("_SUCCESS", "part-00000", "part-00001")
    ]
    assert list(output.parent.iterdir()) == [output]


def test_assign_retries_tasks_that_have_written_and_then_fails_for_good(
    session, parts, sabotage, tmp_path
):
    def fail(context, folder):
        if context.attemptNumber() == 0 or (folder / "for-good").exists():
            (folder / f"failed-{context.taskAttemptId()}").touch()
            raise OSError("A planted fault.")

    sabotage(fail)
    assigned_to_a_folder(parts, output := tmp_path / "results" / "out")
    assert len(list(tmp_path.glob("failed-*"))) >= 2
    earlier = sorted(output.parent.rglob("*"))
    (tmp_path / "for-good").touch()
    with pytest.raises(jobs.SparkJobError, match="A planted fault"):
        assigned_to_a_folder(parts, output)
    assert sorted(output.parent.rglob("*")) == earlier


def test_assign_with_a_straggler_that_has_written(session, parts, sabotage, tmp_path):
    def straggle(context, folder):
        if context.attemptNumber() == 0 and context.partitionId() == 1:
            time.sleep(PATIENCE_SECONDS)
            (folder / "never-overtaken").touch()

    wait_for_both_executors(session)
    sabotage(straggle)
    assigned_to_a_folder(parts, tmp_path / "results" / "out")
    assert not (tmp_path / "never-overtaken").exists()


def thinned_to_a_folder(data, parts, output):
    """Thin on the cluster, and check both outputs against the local engine's rows."""
    job = {"min_distance": 0.2, "score": "id", "id": "id", "partitions": 2}
    on_spark = {"engine": "spark"} if data is parts else {}
    thin(data, output=output / "kept", dropped=output / "dropped", **job, **on_spark)
    expected = thin(parts, **job)
    assert expected.report["rounds"] > 1
    assert (
        sorted(pq.read_table(output / "kept")["id"].to_pylist()) == expected.rows["id"].to_pylist()
    )
    dropped = pq.read_table(output / "dropped").sort_by("id")
    assert dropped["id"].to_pylist() == expected.dropped["id"].to_pylist()
    assert set(dropped["kept_id"].to_pylist()) <= set(expected.rows["id"].to_pylist())
    assert sorted(path.name for path in output.iterdir()) == ["dropped", "kept"]


def test_thin_of_a_dataframe_with_a_retry_in_every_stage_and_a_straggler(
    session, parts, sabotage, tmp_path
):
    def fail_or_straggle(context, folder):
        if context.attemptNumber() == 0 and context.partitionId() == 0:
            (folder / f"failed-{context.taskAttemptId()}").touch()
            raise OSError("A planted fault.")
        if context.partitionId() == 1 and not (folder / "straggled").exists():
            (folder / "straggled").touch()
            time.sleep(PATIENCE_SECONDS)
            (folder / "never-overtaken").touch()

    wait_for_both_executors(session)
    sabotage(fail_or_straggle)
    thinned_to_a_folder(
        session.read.parquet(str(parts)).repartition(2, "id"), parts, tmp_path / "out"
    )
    assert len(list(tmp_path.glob("failed-*"))) > 8
    assert not (tmp_path / "never-overtaken").exists()


# The tests that kill a worker come last. Its executor starts again on the other worker, and with
# both executors on one host, Spark starts no speculative copy.


def worker_killer(cluster, fatal_stage):
    workers = [worker.pid for worker in cluster.workers.values()]

    def kill_worker(context, folder):
        (folder / f"stage-{context.stageId()}").touch()
        if len(list(folder.glob("stage-*"))) < fatal_stage:
            return
        try:
            (folder / "killed").touch(exist_ok=False)
        except FileExistsError:
            return
        assert os.getsid(0) in workers
        os.killpg(os.getsid(0), signal.SIGKILL)
        os.killpg(0, signal.SIGKILL)  # Spark's Python daemon has a group of its own.

    return kill_worker


@each_algorithm
def test_a_worker_is_killed(cluster, session, parts, options, sabotage):
    # After a shuffle, the worker takes its part of the shuffled rows with it.
    kill_worker = worker_killer(cluster, fatal_stage=2 if "partitioning" in options else 1)
    wait_for_both_executors(session)
    sabotage(kill_worker)
    try:
        assert on_cluster(parts, options).equals(select(parts, **options).rows)
        assert sum(worker.is_running() for worker in cluster.workers.values()) == 1
    finally:
        cluster.revive()


def test_assign_with_a_worker_killed_after_it_has_written(
    cluster, session, parts, sabotage, tmp_path
):
    wait_for_both_executors(session)
    sabotage(worker_killer(cluster, fatal_stage=1))
    try:
        assigned_to_a_folder(parts, tmp_path / "results" / "out")
        assert (tmp_path / "killed").exists()
    finally:
        cluster.revive()


def test_thin_with_a_worker_killed_that_held_shuffled_rows(
    cluster, session, parts, sabotage, tmp_path
):
    wait_for_both_executors(session)
    sabotage(worker_killer(cluster, fatal_stage=4))
    try:
        thinned_to_a_folder(parts, parts, tmp_path / "out")
        assert (tmp_path / "killed").exists()
    finally:
        cluster.revive()
