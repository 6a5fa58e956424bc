import json

import pytest
from click.testing import CliRunner

from diversity_spark.cli.commands import stream as command


@pytest.fixture
def stream(tmp_path, monkeypatch):
    """Runs the command in `tmp_path`. The outcome has its `report` where it succeeded."""
    monkeypatch.chdir(tmp_path)

    def run(line, stdin=None, status=0):
        arguments = [*line.split(), "--report", "report.json", "--overwrite"]
        outcome = CliRunner().invoke(command, arguments, input=stdin)
        assert outcome.exit_code == status, outcome.stderr
        if status:
            return outcome.stderr.splitlines()[-1]
        outcome.report = json.loads((tmp_path / "report.json").read_text())
        return outcome

    return run
