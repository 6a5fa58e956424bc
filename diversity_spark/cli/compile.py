"""The command `compile`."""

import click

from diversity_spark.cli.console import console
from diversity_spark.cli.flags import takes_verbosity
from diversity_spark.cli.help import command
from diversity_spark.common.options import SELECT, parse_option


@command(
    "--metric cosine", "--metric euclidean --objective remote-clique --portable", name="compile"
)
@click.option(
    "--metric",
    multiple=True,
    metavar="NAME",
    help="May be repeated. Default: euclidean, cosine, jaccard and haversine.",
)
@click.option(
    "--objective",
    multiple=True,
    metavar="NAME",
    help="May be repeated. Default: remote-edge and remote-clique.",
)
@click.option(
    "--portable",
    is_flag=True,
    help="Keep them inside the installed package, for other users and processors too.",
)
@takes_verbosity
def compile_kernels(
    metric: tuple[str, ...], objective: tuple[str, ...], portable: bool, quiet: bool, verbose: bool
) -> None:
    """Compile kernels now, so that the first runs need not."""
    with console(quiet, verbose) as screen:
        metrics = [parse_option(SELECT, "metric", name) for name in metric]
        objectives = [parse_option(SELECT, "objective", name) for name in objective]
        from diversity_spark.verbs.compile.precompile import precompile

        folder = precompile(metrics, objectives, portable)
        screen.end_progress()
        screen.say(f"The kernels are in {folder}.")
