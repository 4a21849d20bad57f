"""The manual's Python examples run as written, and its outputs, its API page and its links are current."""

import re

import pytest

import svjax
from scripts.examples import FILES, PAGES, ROOT, is_stale, stale_outputs
from tests.real_data import shared

QUICK = {"README.md"}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK else pytest.mark.slow)
        for page in PAGES
    ],
)
def test_examples_run_without_warnings_and_print_what_the_page_shows(page):
    data = shared("data") if page.name in FILES else ROOT
    assert stale_outputs(page, data) == [], "run scripts/examples.py"


def test_other_figures_or_words_are_stale_but_other_draws_are_not():
    shown = "      loss   dm_p\nSV   4.320  0.488\nt    4.947  0.030\n"
    assert not is_stale(shown, shown.replace("4.320", "4.331").replace("0.030", "0.041"))
    assert is_stale(shown, "      loss   dm_p\nSV   4.763  0.120\nt    6.636  0.200\n")
    assert is_stale(shown, shown.replace("loss", "score"))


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
    packages = [
        *ROOT.glob("svjax/*/__init__.py"),
        *ROOT.glob("svjax/families/*/__init__.py"),
        *ROOT.glob("kernels/svjax_kernels/*/__init__.py"),
    ]
    assert [path.parent.name for path in packages if f" {path.parent.name}/" not in page] == []
