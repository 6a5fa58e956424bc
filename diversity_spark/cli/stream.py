"""`stream`."""

import io
import sys
from contextlib import closing
from typing import Any

import click

from diversity_spark.cli.common import running, show, takes_options
from diversity_spark.options import STREAM, parse_options


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@takes_options(STREAM)
def stream(inputs: tuple[str, ...], **flags: Any) -> None:
    """Pick k rows in one pass and fixed memory; - is standard input."""
    with running(STREAM, flags) as (given, screen):
        options = parse_options(STREAM, given)
        from diversity_spark.streaming.running import run

        stdin = sys.stdin.buffer if sys.stdin else io.BytesIO()
        try:
            with closing(run(inputs, options, stdin)) as selections:
                for selection in selections:
                    show(selection, given, screen)
        except KeyboardInterrupt:
            # An interrupt is how a follower is meant to end.
            if not options.follow:
                raise
