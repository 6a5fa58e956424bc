"""The DAGs under `airflow dags test`, in Airflow's own environment."""

import json
import re
import shutil
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist, pdist

from diversity_spark import select
from diversity_spark.report.terminal import figure
from tests.services import ROOT, SCRIPTS, Process, environment

pytestmark = pytest.mark.cluster

AIRFLOW_SCRIPTS = ROOT / ".venv-airflow" / "bin"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("airflow")
    (home / "job.toml").write_text('k = 10\neffort = "fast"\n')
    airflow(home, "db", "migrate").finish()
    return home


def airflow(home, *arguments, **variables):
    settings = environment(
        AIRFLOW_HOME=home,
        AIRFLOW__CORE__DAGS_FOLDER=ROOT / "jobs",
        AIRFLOW__CORE__LOAD_EXAMPLES="false",
        AIRFLOW_CONN_SPARK_DEFAULT=json.dumps({"conn_type": "spark", "host": "local[1]"}),
        AIRFLOW_VAR_DIVERSITY_CONFIG=home / "job.toml",
        PYSPARK_PYTHON=sys.executable,
        AIRFLOW__METRICS__OTEL_ON="false",
        AIRFLOW__TRACES__OTEL_ON="false",
        DO_NOT_TRACK=1,
    )
    # As in an activated environment, `python3` is Airflow's.
    settings["PATH"] = f"{AIRFLOW_SCRIPTS}:{SCRIPTS}:{settings['PATH']}"
    settings |= {f"AIRFLOW_{name}": str(value) for name, value in variables.items()}
    return Process([AIRFLOW_SCRIPTS / "airflow", *arguments], home / "log", cwd=home, env=settings)


def results(folder):
    assert (folder / "report.html").stat().st_size
    report = json.loads((folder / "report.json").read_text())
    return pq.read_table(folder / "picks.parquet"), report


def test_two_days_the_second_again_and_then_no_earlier_day(home, parts, tmp_path):
    landing, out = tmp_path / "landing", tmp_path / "out"
    places = {"VAR_DIVERSITY_INPUT": landing, "VAR_DIVERSITY_OUTPUT": out}

    def run(day, status=0):
        return airflow(home, "dags", "test", "diversity_daily", day, **places).finish(status)

    landing.mkdir()
    shutil.copy(parts / "part-0.parquet", landing)
    run("2025-03-01")
    first_picks, first = results(out / "daily" / "2025-03-01")
    assert (first["rows_read"], first["engine"], len(first_picks)) == (2000, "spark", 10)

    shutil.copy(parts / "part-1.parquet", landing)
    log = run("2025-03-02")
    picks, second = results(out / "daily" / "2025-03-02")
    assert (second["rows_read"], second["new_rows"]) == (4000, 2000)
    assert min(picks["id"].to_pylist()) < 2000 <= max(picks["id"].to_pylist())
    assert f"remote-edge by euclidean: {figure(second['value'])}" in log
    assert f"upper bound {figure(second['upper_bound'])}" in log

    run("2025-03-02")
    picks_again, again = results(out / "daily" / "2025-03-02")
    assert picks_again.equals(picks)
    assert (again["rows_read"], again["new_rows"]) == (4000, 0)

    assert "cannot give the selection of 2025-03-01" in run("2025-03-01", status=1)
    assert results(out / "daily" / "2025-03-01")[1] == first

    dates = ["--from-date", "2025-02-01", "--to-date", "2025-02-03"]
    backfill = airflow(home, "backfill", "create", "--dag-id", "diversity_daily", *dates)
    assert "does not allow backfill" in backfill.finish(status=1)


def test_each_day_is_thinned_against_the_days_before_and_a_rerun_changes_nothing(home, tmp_path):
    (tmp_path / "thin.toml").write_text('features = "x,y"\nmin_distance = 0.05\npartitions = 2\n')
    landing, kept = tmp_path / "landing", tmp_path / "out" / "thin" / "kept"
    places = {"VAR_DIVERSITY_INPUT": landing, "VAR_DIVERSITY_OUTPUT": tmp_path / "out"}
    places["VAR_DIVERSITY_THIN_CONFIG"] = tmp_path / "thin.toml"
    points = np.random.default_rng(0).random((3, 200, 2))

    def run(day, rows=None, status=0):
        if rows is not None:
            (landing / day).mkdir(parents=True)
            pq.write_table(pa.table(list(rows.T), ["x", "y"]), landing / day / "new.parquet")
        return airflow(home, "dags", "test", "diversity_thin", day, **places).finish(status)

    run("2025-03-01", points[0])
    assert "No files have landed" in run("2025-03-02")
    assert "Leaks, which are near one of the" in run("2025-03-03", points[1])
    table = pq.read_table(kept)
    union = np.column_stack([table["x"], table["y"]])
    assert set(table["day"].to_pylist()) == {"2025-03-01", "2025-03-03"}
    assert pdist(union).min() >= 0.05 > cdist(points[:2].reshape(-1, 2), union).min(axis=1).max()
    for day in ("2025-03-03", "2025-03-01"):
        run(day)
        assert pq.read_table(kept).equals(table)
    assert "was thinned without the rows of 2025-03-02" in run("2025-03-02", points[2], status=1)


def test_a_full_select_takes_its_parameters(home, parts, tmp_path):
    chosen = {"k": 7, "metric": "manhattan", "objective": "remote-clique"}
    places = {"VAR_DIVERSITY_INPUT": parts, "VAR_DIVERSITY_OUTPUT": tmp_path}
    airflow(
        home, "dags", "test", "diversity_select", "--conf", json.dumps(chosen), **places
    ).finish()
    (folder,) = (tmp_path / "select").iterdir()
    assert results(folder)[0].to_pylist() == select(parts, effort="fast", **chosen).rows.to_pylist()


def test_the_cause_of_a_failure_is_the_jobs_last_line(home, parts, tmp_path):
    places = {"VAR_DIVERSITY_INPUT": parts, "VAR_DIVERSITY_OUTPUT": tmp_path}
    failing = airflow(home, "dags", "test", "diversity_select", "--conf", '{"k": 5000}', **places)
    log = failing.finish(status=1)
    # Airflow's exception quotes the job's last lines, and its next record starts with a date.
    quoted = re.split(r"\n\d{4}-", log.split("Last spark-submit output:")[1])[0]
    assert quoted.endswith("\nError: k is 5,000, but the input has 4,000 rows. Lower -k.")
    assert not list(tmp_path.iterdir())
