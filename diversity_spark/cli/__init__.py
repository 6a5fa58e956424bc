"""The command line: one click command for each verb.

`commands`, `thin` and `compile` hold the commands. `flags` makes their flags from the declared
options, `help` lays out `--help`, and `console` shows progress and errors. A command has no logic
of its own. It may import any package below, but only once it runs, so that `--help` is quick.
"""

import click

from diversity_spark import __version__
from diversity_spark.cli.commands import assign, evaluate, generate, select, stream
from diversity_spark.cli.compile import compile_kernels
from diversity_spark.cli.thin import thin


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="diversity-spark")
def main() -> None:
    """Pick the k most different rows of a data set of any size."""


for _command in (select, thin, assign, stream, evaluate, generate, compile_kernels):
    main.add_command(_command)
