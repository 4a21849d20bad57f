"""A page of text, tables and figures as HTML. The templates escape every string."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple

import jinja2
import pandas as pd

from svjax._version import __version__
from svjax.data.labels import TableLike, Weights
from svjax.results.posterior import format_cell
from svjax.runtime.writing import replacing
from svjax_kernels.platforms import S

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Request(NamedTuple):
    """The options of `Fit.report`."""

    source: str | None
    horizon: int
    x: TableLike | None
    w: TableLike | None
    weights: Weights | None
    value: float | None
    units: str | None


class Element(NamedTuple):
    kind: str  # which the template lays out
    text: str = ""
    items: Sequence[object] = ()


Part = Element | str  # text is a paragraph


class Page(NamedTuple):
    title: str
    parts: list[Part]


def heading(text: str) -> Element:
    return Element("heading", text)


def note(text: str) -> Element:
    return Element("note", text)


def bullets(items: Sequence[str]) -> Element:
    return Element("bullets", items=items)


def verdict(good: str, bad: str, problems: Sequence[str]) -> Element:
    if not problems:
        return Element("good", good)
    return Element("bad", bad, [f"{problem[0].upper()}{problem[1:]}." for problem in problems])


def table(frame: pd.DataFrame) -> Element:
    """Its items are rows of cells, the heading first. A cell is its text, and whether that is in words."""
    levels = frame.index.nlevels
    rows = [
        [(name or "", True) for name in frame.index.names]
        + [(name, frame[name].dtype.kind == "O") for name in frame]
    ]
    for labels, *values in frame.itertuples():
        row = [(part, True) for part in (labels if levels > 1 else [labels])]
        for column, value in zip(frame, values, strict=True):
            row.append((value, True) if isinstance(value, str) else (format_cell(column, value), False))
        rows.append(row)
    return Element("table", items=[levels, *rows])


def picture(painter: Callable[[Figure, S], None], subject: S, description: str) -> Element:
    from svjax.results.plots import painted

    figure = painted(painter, subject)
    # The page has its own heading, and a browser has fonts for names that Matplotlib may lack.
    figure.axes[0].set_title("", loc="left")
    figure.savefig(image := io.BytesIO(), dpi=130, format="png")
    return Element("picture", description, [base64.b64encode(image.getvalue()).decode()])


def _rendered(template: str, page: Page, details: str = "") -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("svjax.report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    return templates.get_template(template).render(
        title=page.title, parts=page.parts, details=details, version=__version__
    )


def write_page(path: str | PathLike[str], page: Page) -> None:
    with replacing(path) as scratch:
        scratch.write_text(_rendered("page.html", page), encoding="utf-8", errors="replace")


def card(lines: str, summary: pd.DataFrame, doubts: Sequence[str]) -> str:
    """What a notebook shows of a result. The first of the `lines` is the title."""
    title, _, details = lines.partition("\n")
    parts: list[Part] = ["Every parameter is fixed." if summary.empty else table(summary)]
    if doubts:
        parts.append(Element("bad", "Treat with care", doubts))
    return _rendered("card.html", Page(title, parts), details)
