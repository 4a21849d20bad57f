"""HTML from text, tables and figures. Every string is escaped unless it is already `Markup`."""

import base64
import html
import io
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from svjax.results.summary import format_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Markup(str):
    """Text that is HTML."""


def joined(parts: Iterable[Any]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else html.escape(str(part)) for part in parts))


def tag(name: str, *children: Any, kind: str | None = None) -> Markup:
    return Markup(f"<{name}{f' class={kind!r}' if kind else ''}>{joined(children)}</{name}>")


def bullets(items: Iterable[str]) -> Markup:
    return tag("ul", *(tag("li", item) for item in items))


def table(frame: pd.DataFrame) -> Markup:
    def cell(column: Any, value: Any) -> Markup:
        return (
            tag("td", value, kind="text") if isinstance(value, str) else tag("td", format_cell(column, value))
        )

    levels = [name or "" for name in frame.index.names]
    kinds = ["text" if frame[column].dtype.kind == "O" else None for column in frame]
    head = tag("tr", *(tag("th", name, kind="text") for name in levels), *map(_heading, frame, kinds))
    rows = [
        tag(
            "tr",
            *(tag("th", part, kind="text") for part in (label if levels[1:] else [label])),
            *map(cell, frame, values),
        )
        for label, *values in frame.itertuples()
    ]
    return tag("div", tag("table", tag("thead", head), tag("tbody", *rows)), kind="wide")


def _heading(name: Any, kind: str | None) -> Markup:
    return tag("th", name, kind=kind)


def picture(figure: "Figure", description: str) -> Markup:
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=130, format="png")
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return Markup(f'<img alt="{html.escape(description)}" src="{source}">')
