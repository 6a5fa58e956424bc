"""Three DAGs for Airflow 3.3 or later, which submit the jobs beside this file.

They need the connection `spark_default` and these Variables:

- `diversity_input`: the folder or URI where files land.
- `diversity_output`: the folder or URI for the state and the results, outside the input.
- `diversity_config`: a job file for `--config`, such as conf/embeddings.toml.
- `diversity_thin_config`: the same for `diversity_thin`, such as conf/near-duplicates.toml.

Airflow has its own environment, so nothing here imports diversity_spark.
"""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, Connection, ObjectStoragePath, Param, Variable, task
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException
from airflow.timetables.interval import CronDataIntervalTimetable

CONNECTION = "spark_default"
LAST_DAY = "diversity_last_day"
OUTPUT = "{{ var.value.diversity_output.rstrip('/') }}"

METRICS = [
    "euclidean",
    "cosine",
    "jaccard",
    "manhattan",
    "haversine",
    "hamming",
    "weighted-jaccard",
]
OBJECTIVES = [
    f"remote-{name}" for name in ("edge", "clique", "star", "bipartition", "tree", "cycle")
]


def require_connection(_context: Any) -> None:
    # Without it, the operator would submit to YARN and say nothing.
    Connection.get(CONNECTION)


def submit(task_id: str, job: str, arguments: Any, **settings: Any) -> Any:
    """A task that runs `job`."""
    return SparkSubmitOperator(
        task_id=task_id,
        conn_id=CONNECTION,
        name=f"diversity-{task_id}",
        application=str(Path(__file__).resolve().with_name(job)),
        application_args=arguments,
        **settings,
    )


def picking(results: str, options: list[str]) -> list[str]:
    """The arguments of a job that publishes picks under `results`, in place of any earlier try."""
    return [
        "--config={{ var.value.diversity_config }}",
        *options,
        f"--output={results}/picks.parquet",
        f"--report={results}/report.json",
        f"--report={results}/report.html",
        "--overwrite",
        "--",
        "{{ var.value.diversity_input }}",
    ]


def day_of(run: Any) -> str:
    return (run.logical_date or run.run_after).strftime("%Y-%m-%d")


def refuse_earlier_days(context: Any) -> None:
    """Runs before every try, since a task can be cleared and run again at any time."""
    day, last = day_of(context["dag_run"]), Variable.get(LAST_DAY, default="")
    if day < last:
        raise AirflowFailException(
            f"The state has taken in files up to {last}, so it cannot give the selection of "
            f"{day}. Run {last} again: it takes in any late files of earlier days."
        )
    require_connection(context)
    Variable.set(LAST_DAY, day)


@task(wait_for_downstream=True, retries=2, retry_delay=timedelta(minutes=5))
def plan_thinning(dag_run: Any = None) -> list[str]:
    """The arguments that thin one day's files against the partitions of the days before it.

    A day never meets its own rows or those of later days, so a rerun gives the same partition.
    """
    day, results = day_of(dag_run), f"{Variable.get('diversity_output').rstrip('/')}/thin"
    batch = f"{Variable.get('diversity_input').rstrip('/')}/{day}"
    if not ObjectStoragePath(batch).exists():
        raise AirflowSkipException(f"No files have landed in {batch}.")
    kept, own = ObjectStoragePath(f"{results}/kept"), f"day={day}"
    names = sorted(path.name for path in kept.iterdir()) if kept.exists() else []
    later = [name for name in names if name.startswith("day=") and name > own]
    if later and own not in names:
        raise AirflowFailException(
            f"{later[0]} was thinned without the rows of {day}. Move this day's files to the next "
            f"day's folder, or delete the partitions from {later[0]} on and run those days again."
        )
    earlier = [name for name in names if name.startswith("day=") and name < own]
    return [
        f"--config={Variable.get('diversity_thin_config')}",
        *(f"--away-from={results}/kept/{name}" for name in earlier),
        f"--output={results}/kept/{own}",
        f"--report={results}/reports/{day}.json",
        "--overwrite",
        "--",
        batch,
    ]


with DAG(
    "diversity_daily",
    description="Take new files into the state, and publish the day's selection.",
    schedule="@daily",
    start_date=datetime(2025, 1, 1, tzinfo=UTC),
    # The state knows which files are in, so the next run makes up for any that were missed.
    # A backfill would publish today's rows under past dates.
    catchup=False,
    allowed_run_types=["scheduled", "manual"],
    max_active_runs=1,
    user_defined_macros={"day_of": day_of},
):
    submit(
        "stream",
        "stream_diverse.py",
        picking(OUTPUT + "/daily/{{ day_of(dag_run) }}", [f"--state={OUTPUT}/state"]),
        pre_execute=refuse_earlier_days,
        retries=2,
        retry_delay=timedelta(minutes=5),
    )

with DAG(
    "diversity_select",
    description="Pick from all the files at once.",
    schedule=None,
    params={
        "k": Param(100, type="integer", minimum=1),
        "metric": Param("euclidean", enum=METRICS),
        "objective": Param("remote-edge", enum=[*OBJECTIVES, "representative"]),
    },
):
    submit(
        "select",
        "select_diverse.py",
        picking(
            OUTPUT + "/select/{{ dag_run.run_after.strftime('%Y-%m-%dT%H%M%S.%f') }}",
            [
                "-k",
                "{{ params.k }}",
                "--metric={{ params.metric }}",
                "--objective={{ params.objective }}",
            ],
        ),
        pre_execute=require_connection,
    )

with DAG(
    "diversity_thin",
    description="Add each day's rows to a table that has no near-duplicates.",
    # A day's run starts when the day is over, and its files have all landed.
    schedule=CronDataIntervalTimetable("@daily", timezone="UTC"),
    # Set this to the first day that has files. Each day is run, in order.
    start_date=datetime(2025, 1, 1, tzinfo=UTC),
    catchup=True,
    max_active_runs=1,
):
    submit(
        "thin",
        "thin_rows.py",
        plan_thinning(),
        pre_execute=require_connection,
        retries=2,
        retry_delay=timedelta(minutes=5),
    )
