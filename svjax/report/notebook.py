"""What a notebook shows of a result."""

from collections.abc import Iterable

import pandas as pd

from svjax.report.markup import bullets, table, tag


def card(heading: str, summary: pd.DataFrame, doubts: Iterable[str]) -> str:
    """The first line of `heading` is the title."""
    title, _, details = heading.partition("\n")
    warnings = [tag("strong", "Treat with care"), bullets(doubts)] if doubts else []
    body = tag("p", "Every parameter is fixed.") if summary.empty else table(summary)
    return str(tag("div", tag("strong", title), tag("pre", details), body, *warnings))
