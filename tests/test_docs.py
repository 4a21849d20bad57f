"""The manual's Python examples run as written, and its API page and links are current."""

import re
from pathlib import Path

import pytest

import svjax

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(page.read_text())
]
LONG = {"architecture.md", "custom.md", "extending.md", "realised-variance.md", "scale.md"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in LONG)) for page in PAGES],
)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(EXAMPLE.findall(page.read_text())), str(page), "exec"), {})


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text()
    modules = [svjax, *(value for name in svjax.__all__ if hasattr(value := getattr(svjax, name), "__all__"))]
    assert [
        name for module in modules for name in module.__all__ if not re.search(rf"\.{name}\b", page)
    ] == []


def test_the_readmes_links_lead_somewhere():
    """MkDocs checks those of the manual."""
    for target, anchor in re.findall(r"]\(([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text()):
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_architecture_page_names_every_layer():
    page = (ROOT / "docs/architecture.md").read_text()
    packages = [*ROOT.glob("svjax/*/__init__.py"), *ROOT.glob("kernels/svjax_kernels/*/__init__.py")]
    assert [path.parent.name for path in packages if f" {path.parent.name}/" not in page] == []
