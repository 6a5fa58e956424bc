import gzip
import json
import os
from pathlib import Path

import pyarrow as pa
import pytest

from diversity_spark import StreamSelector
from tests.verbs.stream.days import contents, day, ids_in, write_day


def test_csv_on_stdin_comes_back_as_written(stream):
    text = "code,x\nNA,0\n01234,5.50\nbad,\n1234567890123456789,10\nnear,9\n"
    outcome = stream("- -k 3 --features x", text)
    rows = {line.rsplit(",", 2)[0] for line in outcome.stdout.splitlines()[1:]}
    assert rows == {"NA,0", "01234,5.50", "1234567890123456789,10"}
    assert "Skipped 1 of 5 rows" in outcome.stderr
    assert "standard input, row 3" in outcome.stderr


@pytest.mark.parametrize("source", ["-", "in.jsonl"])
def test_json_lines_keep_a_key_that_comes_late(stream, source):
    rows = [{"v": [n % 7, 0]} for n in range(1500)] + [{"v": [99.5, 0], "note": "late"}]
    Path("in.jsonl").write_text(text := "\n".join(map(json.dumps, rows)))
    assert stream(f"{source} -k 2 -o out.jsonl", text).report["value"] == 99.5
    picked = map(json.loads, Path("out.jsonl").read_text().splitlines())
    assert {row["note"] for row in picked} == {None, "late"}


@pytest.mark.parametrize("objective", ["remote-edge", "remote-star"])
def test_daily_runs_equal_one_run(stream, objective):
    options = f"-k 4 --coreset-size 24 --objective {objective}"
    for number in range(3):
        write_day("in", number)
        daily = stream(f"in {options} --state in/state")
        assert (daily.report["new_rows"], daily.report["rows_read"]) == (400, 400 * number + 400)
    assert daily.stdout == stream(f"in/*.parquet {options}").stdout
    assert {"0-far", "1-far", "2-far"} < set(ids_in(daily.stdout))


def test_a_retry_changes_nothing(stream):
    path = write_day("in", 0)
    first, saved = stream("in -k 3 --state state"), contents("state")
    os.utime(path, (1, 1))
    os.symlink("in", "link")
    for source in ("in", "link", "./in/day-0.parquet"):
        again = stream(f"{source} -k 3 --state state")
        assert (again.stdout, again.report["new_files"]) == (first.stdout, 0)
    path.unlink()
    assert stream("in -k 3 --state state").stdout == first.stdout
    assert contents("state") == saved


@pytest.mark.parametrize("text", ["x\n1\n3\n", "x\n1\n2\n3\n"])
def test_a_changed_file_is_an_error(stream, text):
    Path("a.csv").write_text("x\n1\n2\n")
    os.utime("a.csv", (1, 1))
    stream("a.csv -k 2 --features x --state state")
    saved = contents("state")
    Path("a.csv").write_text(text)
    assert "a.csv has changed" in stream("a.csv -k 2 --features x --state state", status=2)
    assert contents("state") == saved


def test_quiet_days_and_small_starts(stream):
    Path("in").mkdir()
    assert "has 0 usable rows" in stream("in -k 3 --features x --state state", status=2)
    Path("in/a.csv").write_text("x,y\n1,a\n2,b\n")
    assert "k is 3, but the input has 2" in stream("in -k 3 --features x", status=2)
    assert "here are all" in stream("in -k 3 --features x --state state").stderr
    for name, data in [("b.csv", b""), ("c.csv", b"x,y\n"), ("d.csv.gz", gzip.compress(b""))]:
        Path("in", name).write_bytes(data)
        assert stream("in -k 3 --state state").report["rows_read"] == 2
    assert stream("- -k 3 --state state", "x,y\n5,c\n").report["k"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-k 4", "made with -k 3, not -k 4"),
        ("-k 3 --metric cosine", "made with --metric euclidean, not --metric cosine"),
        ("-k 3 --objective max-sum", "not --objective remote-clique"),
        ("-k 3 --coreset-size 50", "made with --coreset-size 1024, not --coreset-size 50"),
        ("-k 3 --features id", "made with --features 'features', not --features 'id'"),
        ("-k 3 other.csv", "another schema"),
    ],
)
def test_another_setting_is_an_error_and_changes_nothing(stream, options, message):
    write_day("in", 0)
    stream("in -k 3 --state state")
    saved = contents("state")
    Path("other.csv").write_text("x,y\n1,2\n")
    assert message in stream(f"in {options} --state state", status=2)
    assert contents("state") == saved


def test_a_mostly_unusable_day_is_refused(stream):
    Path("a.csv").write_text("x\n" + "1\n2\n" * 9)
    stream("a.csv -k 2 --features x --state state")
    saved = contents("state")
    Path("b.csv").write_text("x\n3\nnan\nnan\n")
    assert "2 of 3 rows" in stream("b.csv -k 2 --state state", status=2)
    assert contents("state") == saved


def test_the_command_and_python_share_a_state(stream):
    write_day("in", 0)
    stream("in -k 3 --state state")
    selector = StreamSelector(k=3, state="state")
    selector.update("in")
    selector.update(day(1))
    write_day("in", 2)
    assert set(ids_in(stream("in -k 3 --state state").stdout)) == {"0-far", "1-far", "2-far"}
    assert selector.result().report["rows_read"] == 1200


def test_two_passes_find_distinct_rows_for_a_center_picked_twice(stream):
    xs = [n / 1000 + 100 * (n % 2) for n in range(200)]
    Path("in.csv").write_text("id,x\n" + "".join(f"{n},{x}\n" for n, x in enumerate(xs)))
    line = "in.csv -k 6 --features x --objective remote-clique --coreset-size 6 --passes 2"
    outcome = stream(f"{line} --effort fast")
    picked = set(map(int, ids_in(outcome.stdout)))
    assert sorted(n % 2 for n in picked) == [0, 0, 0, 1, 1, 1]
    assert outcome.report["algorithm"] == "smm-gen"
    assert outcome.report["coreset_rows"] <= 8
    Path("in.csv").write_text("id,x\n" + "".join(f"{n},{n % 2}\n" for n in range(20)))
    outcome = stream(line)
    assert len(set(ids_in(outcome.stdout))) == 6
    assert (outcome.report["value"], outcome.report["passes"]) == (9, 2)


def test_two_passes_are_one_where_no_delegates_are_needed(stream):
    write_day("in", 0)
    report = stream("in -k 3 --passes 2").report
    assert (report["algorithm"], report["passes"]) == ("smm", 1)
    assert "needs no delegates" in report["algorithm_reason"]


def test_whole_rows_keep_their_types(stream):
    import pyarrow.parquet as pq

    table = day(0).append_column("tags", pa.array([{"n": [n]} for n in range(400)]))
    table = table.append_column("__index_level_0__", pa.array(range(400)))
    pq.write_table(table, "in.parquet")
    stream("in.parquet -k 2 --state state")
    stream("in.parquet -k 2 --state state -o out.parquet")
    rows = pq.read_table("out.parquet").drop_columns(["pick_rank", "pick_distance"])
    assert rows.schema == pq.read_schema("in.parquet")
    assert all(row in table.to_pylist() for row in rows.to_pylist())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("- --passes 2", "standard input can be read only once"),
        ("- in", "not both"),
        ("- --engine spark", "Spark cannot read standard input"),
        ("-", "has 0 usable rows"),
        ("in --passes 2 --state state", "--state reads only new ones"),
        ("- --follow", "watches one folder"),
        ("in/day-0.parquet --follow", "is a file"),
        ("in --follow --engine local", "runs on Spark"),
        ("in --min-distance 3", "cannot honour --min-distance"),
        ("in --state in/day-0.parquet", "is a file; a state needs a folder"),
    ],
)
def test_refusals(stream, line, message):
    write_day("in", 0)
    assert message in stream(f"{line} -k 2", "", status=2)


def test_a_config_file_gives_options_and_the_volume(stream):
    write_day("in", 0)
    Path("job.toml").write_text('k = 3\nstate = "state"\nquiet = true\n')
    outcome = stream("in --config job.toml")
    assert (len(ids_in(outcome.stdout)), outcome.stderr) == (3, "")
    assert StreamSelector.load("state").result().value == outcome.report["value"]


def test_a_warning_is_given_once_however_often_a_file_is_read(stream):
    Path("in.csv.gz").write_bytes(gzip.compress(b"n,x\na,1\nb,3\nTotal,4\n"))
    assert stream("in.csv.gz -k 2 --features x").stderr.count("looks like totals") == 1
