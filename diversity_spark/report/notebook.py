"""A result as a notebook shows it: the summary, and a table of the first rows."""

from html import escape

import pyarrow as pa

from diversity_spark.report.terminal import cell_text

# What fits under a cell without scrolling.
SHOWN_ROWS, _SHOWN_COLUMNS, _CELL_CHARACTERS = 10, 12, 60


def as_html(summary: str, rows: pa.Table | None, count: int, added: int = 0) -> str:
    """The HTML for a result of `count` rows, under the summary text `summary`.

    `rows` are the result's first rows, or None if they are not at hand. Their last `added` columns
    are shown first.
    """
    parts = [f"<p>{'<br>'.join(map(escape, summary.splitlines()))}</p>"]
    if rows is not None:
        width = rows.num_columns
        order = [*range(width - added, width), *range(width - added)]
        head = rows[:SHOWN_ROWS].select(order[:_SHOWN_COLUMNS])
        cells = zip(*(map(cell_text, column.to_pylist()) for column in head.columns), strict=True)
        body = "".join(_line("td", row) for row in cells)
        parts.append(
            f"<table><thead>{_line('th', head.column_names)}</thead><tbody>{body}</tbody></table>"
        )
        if head.shape != (count, width):
            parts.append(
                f"<p>Showing {len(head):,} of {count:,} rows and {head.num_columns:,} of "
                f"{width:,} columns; <code>.rows</code> has them all.</p>"
            )
    # These classes keep Jupyter from reading a cell's dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _line(tag: str, texts: tuple[str, ...] | list[str]) -> str:
    cut = (t if len(t) <= _CELL_CHARACTERS else f"{t[: _CELL_CHARACTERS - 1]}…" for t in texts)
    return f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in cut)}</tr>"
