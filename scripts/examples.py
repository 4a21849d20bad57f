"""Runs the manual's Python examples, and writes what each prints into the text block that follows it."""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(page.read_text())
]
# By page: the name by which its examples read a file, the file's own name, and the columns to keep.
FILES = {
    "portfolios.md": (
        "prices.csv",
        "us20_prices_2013_2022.csv",
        ["AAPL", "MSFT", "JPM", "BAC", "XOM", "CVX", "KO", "JNJ"],
    ),
    "var.md": ("macro.csv", "us_macro_quarterly.csv", ["gdp", "pce_inflation", "fed_funds"]),
}
NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[-+]\d+)?")


def rerun(page: Path, data: Path) -> str:
    """The page with fresh outputs. Its examples share one namespace, in an empty folder."""
    namespace: dict = {}

    def run(example: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], str(page), "exec"), namespace)
        if example["output"] is None:
            return example[0]
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{example['code']}```\n\n```text\n{lines}```\n"

    whole_tables = pd.option_context("display.width", 120, "display.max_columns", None)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), whole_tables:
        if page.name in FILES:
            name, source, columns = FILES[page.name]
            pd.read_csv(data / source, index_col=0)[columns].to_csv(name)
        return EXAMPLE.sub(run, page.read_text())


def is_stale(shown: str, printed: str) -> bool:
    """Another processor gives other draws and times, so the words must match, and most figures to within a tenth."""
    words = [sorted(NUMBER.sub("#", text).split()) for text in (shown, printed)]
    if words[0] != words[1] or "second" in shown:
        return words[0] != words[1]
    old, new = (
        np.array([float(n.replace(",", "")) for n in NUMBER.findall(text)]) for text in (shown, printed)
    )
    return 2 * np.isclose(old, new, rtol=0.1, atol=0).sum() < len(old)


def stale_outputs(page: Path, data: Path) -> list[str]:
    """What the examples now print, where the page shows something else."""
    pairs = zip(EXAMPLE.finditer(page.read_text()), EXAMPLE.finditer(rerun(page, data)), strict=True)
    return [new["output"] for old, new in pairs if old["output"] and is_stale(old["output"], new["output"])]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help=f"a folder with {' and '.join(file for _, file, _ in FILES.values())}"
    )
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="by default, all")
    options = parser.parse_args()
    for path in options.pages:
        print(path.name, flush=True)
        path.write_text(rerun(path.resolve(), options.data.resolve()))
