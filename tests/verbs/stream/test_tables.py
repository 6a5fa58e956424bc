"""A state that follows a table takes in each of its rows once."""

import pytest

from tests.io.formats.tables import folders
from tests.io.formats.tables.folders import append, rows
from tests.verbs.stream.days import contents


@pytest.fixture
def table(tmp_path):
    return tmp_path / "table"


@pytest.fixture
def run(stream):
    def counts(status=0):
        outcome = stream("table -k 2 --features x --state state", status=status)
        return outcome if status else (outcome.report["new_rows"], outcome.report["rows_read"])

    return counts


def vacuum(log):
    log.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)


def test_compacted_rows_count_once(table, run):
    append(table, rows(10))
    log = append(table, rows(10, 20))
    assert run() == (20, 20)
    log.optimize.compact()
    vacuum(log)
    assert run() == (0, 20)
    # Twice between two runs, rows that are in are merged with new ones.
    append(table, rows(20, 30)).optimize.compact()
    append(table, rows(30, 40)).optimize.z_order(["x"])
    log = append(table, rows(40, 50))
    assert run() == (30, 50)
    log.create_checkpoint()
    for commit in sorted(table.glob("_delta_log/*.json"))[:-1]:
        commit.unlink()
    assert run() == (0, 50)


def test_rows_that_were_never_taken_in_may_be_deleted(table, run):
    append(table, rows(10))
    run()
    append(table, rows(10, 20)).delete("x >= 15")
    assert run() == (5, 15)


def merged_and_vacuumed(table):
    log = append(table, rows(10, 20))
    log.optimize.compact()
    vacuum(log)


def merged_and_forgotten(table):
    append(table, rows(10, 20)).optimize.compact()
    append(table, rows(20, 30)).create_checkpoint()
    for commit in sorted(table.glob("_delta_log/*.json"))[:-1]:
        commit.unlink()


def struck_out_and_merged(table):
    folders.strike_out(table, [1, 2])
    append(table, rows(10, 20)).optimize.compact()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: folders.deltalake.DeltaTable(table).delete("x = 3"), "deleted or replaced"),
        (lambda table: folders.deltalake.DeltaTable(table).delete(), "deleted or replaced"),
        (lambda table: append(table, rows(5), mode="overwrite"), "deleted or replaced"),
        (lambda table: folders.strike_out(table, [1, 2]), "deleted or replaced"),
        (struck_out_and_merged, "deleted or replaced"),
        (merged_and_vacuumed, "cannot be told apart"),
        (merged_and_forgotten, "no longer tells"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(table, run, change, message):
    folders.with_deletion_vectors(table, rows(10))
    folders.strike_out(table, [1])
    assert run() == (9, 9)
    assert run() == (0, 9)
    saved = contents("state")
    change(table)
    assert message in (said := run(status=2))
    assert "Delta table" in said
    assert contents("state") == saved


def test_a_sinks_file_comes_in_when_it_is_committed(table, run):
    log = folders.sink(table) / "_spark_metadata/1"
    held_back = log.rename(log.with_name(".1.tmp"))
    assert run() == (50, 50)
    held_back.rename(log)
    assert run() == (50, 100)


def test_a_dataset_that_is_saved_anew_in_other_shards_does_not_count_twice(table, run):
    folders.saved_dataset(table)
    assert run() == (100, 100)
    folders.saved_dataset(table, [(0, 100)])
    assert "Hugging Face dataset" in run(status=2)
