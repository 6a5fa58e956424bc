"""NUMBA_DISABLE_JIT is refused in one line, since kernels cannot run as plain Python."""

import os
import subprocess
import sys

import numpy as np
import pytest

REFUSAL = "NUMBA_DISABLE_JIT is set, but our kernels run only when compiled. Unset it.\n"


def python(*arguments):
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=variables, capture_output=True, text=True)


@pytest.mark.parametrize("command", ["select ROWS -k 3", "thin ROWS --keep 3 -o OUTPUT", "compile"])
def test_on_the_command_line(tmp_path, command):
    paths = {"ROWS": tmp_path / "rows.npy", "OUTPUT": tmp_path / "kept.csv"}
    np.save(paths["ROWS"], np.random.default_rng(0).random((50, 3)))
    done = python("-m", "diversity_spark", *(paths.get(word, word) for word in command.split()))
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == f"Error: {REFUSAL}"


def test_in_python():
    program = """
import numpy as np
from diversity_spark import InputError, evaluate, farthest_first, select, thin

rows = np.random.default_rng(0).random((50, 20))
for call in (
    lambda: select(rows, 3),
    lambda: select(rows, 3, metric="cosine"),
    lambda: thin(rows, keep=3),
    lambda: farthest_first(rows, 3),
    lambda: evaluate(rows),
):
    try:
        call()
    except InputError as error:
        print(error)
"""
    assert python("-c", program).stdout == 5 * REFUSAL
