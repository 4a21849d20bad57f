"""The manual's Python examples run as written."""

import re
from pathlib import Path

import pytest

import svjax

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(EXAMPLE.findall(page.read_text())), str(page), "exec"), {})


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text()
    modules = [svjax, *(value for name in svjax.__all__ if hasattr(value := getattr(svjax, name), "__all__"))]
    assert [name for module in modules for name in module.__all__ if not re.search(rf"`{name}\b", page)] == []
