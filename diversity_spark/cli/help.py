"""`--help` in sections, with the everyday options first and examples last."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import click

from diversity_spark.common.options import Conditions, Method, Outputs, ReadOptions, Resources

_EVERYDAY, _GENERAL = "Everyday options", "General"
# A command's first options, in this order.
_FIRST = (
    *("k", "to", "keep", "features", "metric", "scale", "objective", "output", "report"),
    *("rows", "dimensions", "planted", "portable"),
)
_FIRST_FOR = {"thin": ("min_distance", "max_similarity")}
_SECTIONS: dict[str, list[str]] = {
    "Conditions": [*(option.name for option in fields(Conditions)), "outliers"],
    "Streams": ["state", "passes", "follow"],
    "Reading": [option.name for option in fields(ReadOptions)],
    "Writing": [*(option.name for option in fields(Outputs)), "id", "counts"],
    "Method": [option.name for option in fields(Method)],
    "Resources": [option.name for option in fields(Resources)],
}


class _Command(click.Command):
    def __init__(self, *args: Any, examples: Sequence[str], **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.examples = examples

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {
            param.name: record
            for param in self.get_params(ctx)
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx))
        }
        first = (*_FIRST_FOR.get(self.name or "", ()), *_FIRST)
        sections: dict[str, Sequence[Any]] = {_EVERYDAY: first, **_SECTIONS, _GENERAL: [*records]}
        for heading, names in sections.items():
            if rows := [records.pop(name) for name in names if name in records]:
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for example in self.examples:
                # Not wrapped, so that it can be copied.
                formatter.write(f"  diversity-spark {self.name} {example}".rstrip() + "\n")


def command(*examples: str, name: str | None = None) -> Callable[[Callable[..., Any]], _Command]:
    """As `click.command`. Each of `examples` is what follows the command's name."""
    return click.command(name, cls=_Command, examples=examples)
