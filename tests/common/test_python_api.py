"""Keywords, their spelling in messages, notebooks, and --help."""

import inspect
import re
import sys
import time
import typing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import diversity_spark
from diversity_spark import (
    InputError,
    Selection,
    StreamSelector,
    assign,
    evaluate,
    farthest_first,
    select,
    thin,
)
from diversity_spark.cli import main
from diversity_spark.common import notebook_progress, progress
from diversity_spark.common.errors import DiversityWarning
from diversity_spark.common.options import declared, flag, parse_option
from diversity_spark.common.python_api import as_keywords

POINTS = np.random.default_rng(0).random((40, 2))
FUNCTIONS = {
    "select": select,
    "thin": thin,
    "assign": assign,
    "evaluate": evaluate,
    "stream": StreamSelector.__init__,
}
CALLS = {
    "select": lambda data=POINTS, **options: select(data, 3, **options),
    "thin": lambda data=POINTS, **options: thin(data, keep=3, **options),
    "assign": lambda data=POINTS, **options: assign(data, POINTS[:3], **options),
    "evaluate": lambda data=POINTS, **options: evaluate(data, **options),
    "stream": lambda data=POINTS, **options: StreamSelector(3, **options).update(data),
}
calls = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.mark.parametrize(("command", "function"), FUNCTIONS.items())
def test_the_keywords_are_the_declared_options(command, function):
    parameters = dict(inspect.signature(function).parameters)
    assert set(typing.get_type_hints(function)) >= set(parameters) - {"self"}
    options = {option.name: option for option in declared(command)}
    assert parameters.keys() - {"self", "data"} == options.keys()
    for name, option in options.items():
        if (default := parameters[name].default) is not inspect.Parameter.empty:
            assert parse_option(command, name, default) == option.default or default is None
            assert default is not None or option.default in (None, ())


def test_load_has_the_keywords_of_a_stream_and_none_means_as_saved(tmp_path):
    parameters = dict(inspect.signature(StreamSelector.load).parameters)
    del parameters["folder"]
    assert parameters.keys() == {option.name for option in declared("stream")}
    assert {parameter.default for parameter in parameters.values()} == {None}
    StreamSelector(3, effort="fast", state=tmp_path).update(POINTS)
    assert StreamSelector.load(tmp_path, effort=None).result().report["effort"] == "fast"
    assert StreamSelector.load(tmp_path, effort="normal").result().report["effort"] == "normal"


@calls
def test_a_misspelt_keyword_is_an_input_error(call):
    with pytest.raises(InputError, match=r"no option 'metrc'\. Did you mean 'metric'\?"):
        call(metrc="cosine")


def test_none_means_left_out():
    nothing = dict.fromkeys(option.name for option in declared("select")) | {"k": 3, "state": None}
    assert select(POINTS, **nothing).indices.tolist() == select(POINTS, 3).indices.tolist()
    with pytest.raises(InputError, match="select cannot honour state=; it is for stream"):
        select(POINTS, 3, state="folder")


@calls
def test_messages_name_keywords(call):
    with pytest.raises(InputError, match="with features=;"):
        call(pd.DataFrame(POINTS, columns=["a", "b"]))


def test_the_command_line_keeps_its_flags(tmp_path):
    (path := tmp_path / "t.csv").write_text("age,salary\n20,1000\n70,90000\n30,5000\n")
    assert "with --features;" in CliRunner().invoke(main, ["evaluate", str(path)]).stderr
    told = CliRunner().invoke(main, ["evaluate", str(path), "--features", "*"]).stderr
    assert "--scale standard" in told
    with pytest.warns(DiversityWarning, match="scale='standard'"):
        evaluate(path, features="*")


@pytest.mark.parametrize(
    ("written", "spelt"),
    [
        ("Give --memory 12m, or --partitions 1,000.", "Give memory='12m', or partitions=1000."),
        ("Lower -k, or give -k 5 and --overwrite.", "Lower k, or give k=5 and overwrite=True."),
        ("--metric l2 or --metric cosine", "metric='l2' or metric='cosine'"),
        ("--min-distance 0.5 takes more", "min_distance=0.5 takes more"),
        ("--group-by needs --max-per-group.", "group_by= needs max_per_group=."),
        ("an --away-from row", "an away_from row"),
        ("give --decimal . or --decimal ,", "give decimal='.' or decimal=','"),
        ("--delimiter ';' or --header no", "delimiter=';' or header='no'"),
        ("give --features y,x.", "give features='y,x'."),
        ("The driver's --memory, at k'=3 and --seed", "The driver's memory=, at k'=3 and seed="),
        ("raise --driver-memory", None),
        ("Give `--master` to spark-submit, before the job's file.", None),
        ("Column 'a --seed 3' or \"it's --seed\"", None),
        ("in my--seed.csv, --seed.csv, --seed/x or runs/--seed", None),
    ],
)
def test_flags_become_keywords(written, spelt):
    assert as_keywords(written) == (spelt or written)


def test_users_own_text_stays(tmp_path):
    (path := tmp_path / "run --seed 3 'a.csv").write_text("")
    with pytest.raises(InputError, match=re.escape(f"{path} exists; give overwrite=True")):
        select(POINTS, 3, output=path)
    with pytest.raises(InputError, match="no column '--metric cosine'"):
        select(POINTS, 3, features="--metric cosine")


@pytest.mark.parametrize("value", [np.arange(900.0), "x\n" * 900, list(range(900)), {1: POINTS}])
def test_no_message_has_more_than_a_line_of_a_value(value):
    names = ("k", "metric", "seed", "memory", "score", "features", "overwrite")
    attempts = [lambda name=name: select(POINTS, **{"k": 3, name: value}) for name in names]
    attempts += [lambda: farthest_first(POINTS, value), lambda: farthest_first(POINTS, 2, value)]
    attempts += [lambda: farthest_first(POINTS, 2, start=value)]
    for attempt in attempts:
        with pytest.raises(InputError) as raised:
            attempt()
        assert len(str(raised.value)) < 300
        assert "\n" not in str(raised.value)


def test_the_public_names():
    assert all(getattr(diversity_spark, name) for name in diversity_spark.__all__)
    assert set(dir(diversity_spark)) >= set(diversity_spark.__all__)
    assert isinstance(select(POINTS, 2), Selection)


def test_a_notebook_shows_the_verdict_and_the_first_rows():
    frame = pd.DataFrame({"<b>": [f"<script>{i}" for i in range(40)], "v": list(POINTS)})
    for result, verdict in ((select(frame, 12), "Picked 12 of 40"), (thin(frame, keep=12), "12")):
        page = result._repr_html_()
        assert verdict in page.partition("</p>")[0]
        assert page.count("<td>&lt;script&gt;") == 10
        assert "<b>" not in page
        assert "Showing 10 of 12 rows" in page


def test_a_long_run_shows_progress_in_a_notebook_and_then_clears_it(monkeypatch):
    shown = []

    def display(bundle, raw, display_id=False):
        shown.append(bundle["text/html"])
        return SimpleNamespace(update=display)

    shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object()))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(notebook_progress, "_AFTER_SECONDS", 600)
    evaluate(POINTS[:3])
    assert not shown
    monkeypatch.setattr(notebook_progress, "_AFTER_SECONDS", 0)
    monkeypatch.setattr(notebook_progress, "_EVERY_SECONDS", 0.01)

    class Slow:
        def __array__(self, dtype=None, copy=None):
            progress.announce("Waiting", 2, 5)
            deadline = time.monotonic() + 30
            while not any("Waiting" in bar for bar in shown) and time.monotonic() < deadline:
                time.sleep(0.01)
            return POINTS[:3]

    evaluate(Slow())
    assert any('<progress value="2" max="5"></progress> Waiting: 2 of 5' in bar for bar in shown)
    assert shown[-1] == ""


@pytest.mark.parametrize("name", main.commands)
def test_help_has_sections_and_ends_with_two_examples(name):
    text = CliRunner().invoke(main, [name, "--help"]).output
    body, _, examples = text.partition("\nExamples:\n")
    assert re.findall(r"^(\S.*):$", body, re.MULTILINE)[0] == "Everyday options"
    for option in declared(name):
        assert len(re.findall(rf"^  (-o, )?{flag(option.name)} ", body, re.MULTILINE)) == 1
    assert len(examples.splitlines()) == 2
    for example in examples.splitlines():
        program, command, *words = example.split()
        assert (program, command) == ("diversity-spark", name)
        given = main.commands[name].make_context(name, words).params
        for option in declared(name):
            parse_option(name, option.name, given[option.name] or None)
