import base64
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

import svjax
from svjax.cli import main
from svjax.data.series import Data
from svjax.models.starts import draw_from_prior
from svjax.report import page as words
from svjax.results import plots

HOSTILE = "<img src=x onerror=1>$a^$&amp;"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_whole_self_contained_and_keeps_names_as_text(returns, basic_fit, tmp_path):
    returns.rename(HOSTILE).to_csv(file := tmp_path / "<b>&.csv")
    outputs = ["--report", str(tmp_path / "out.html"), "--plot", str(tmp_path / "out.png")]
    assert main(["fit", str(file), "--kind", "returns", *outputs]) == 0
    page = Page((tmp_path / "out.html").read_text(encoding="utf-8"))
    assert f"Volatility of {HOSTILE}" in page.text and "Read from <b>&.csv" in page.text
    for section in (
        "The data",
        "The model",
        "The posterior",
        "Prior against posterior",
        "Diagnostics",
        "Forecast",
    ):
        assert section in page.text
    assert "The sampler converged" in page.text and f"{basic_fit.draws['phi'].mean():#.4g}" in page.text
    assert not {"script", "link", "b", "a"} & {tag for tag, _ in page.tags}
    images = [
        attributes["src"].partition("data:image/png;base64,")[2]
        for tag, attributes in page.tags
        if tag == "img"
    ]
    assert len(images) == 5 and all(base64.b64decode(image).startswith(b"\x89PNG") for image in images)


def test_a_doubtful_fit_says_so_on_the_page_and_in_a_notebook(basic_fit, tmp_path):
    apart = {**basic_fit.draws, "mu": basic_fit.draws["mu"] + np.arange(4)[:, None]}
    fit = replace(basic_fit, draws=apart, data=Data(basic_fit.y.reset_index(drop=True)))
    fit.report(tmp_path / "out.html", horizon=3)
    for html in ((tmp_path / "out.html").read_text(encoding="utf-8"), fit._repr_html_()):
        assert "with care" in html and "the chains disagree" in html and "converged" not in html
    assert "with care" not in basic_fit._repr_html_() and ("table", {}) in Page(basic_fit._repr_html_()).tags


@pytest.mark.parametrize(
    "model",
    [
        svjax.SV(dynamics="superposition", leverage=True, errors="ged", measurement="andersen", arma=(2, 1)),
        svjax.SV(
            dynamics="switching",
            jumps=True,
            errors="t",
            measurement="realized",
            in_mean=True,
            mean="constant",
        ),
        svjax.SV(dynamics="long-memory", measurement="tauchen-pitts"),
        svjax.GARCH(kind="egarch"),
        svjax.MSGARCH(),
    ],
    ids=str,
)
def test_every_parameter_has_a_meaning_and_a_prior_curve(model, basic_fit):
    fit = replace(basic_fit, model=model)
    assert words.describe_model(fit).count(".") >= 3
    draws = draw_from_prior(model, fit.data, np.random.default_rng(1), 400)
    free = model.free_parameters(fit.data)
    fit = replace(fit, draws={p.name: np.array([[draw[p.name] for draw in draws]]) for p in free})
    cdfs = plots._prior_cdfs(fit)
    for label, values in fit.scalar_draws().items():
        assert len(words.meaning(model, label)) > 8
        assert abs(cdfs[label](values).mean() - 0.5) < 4.5 * (12 * 400) ** -0.5, label


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::svjax.FitWarning")
def test_reports_of_other_models(returns, tmp_path):
    run = {"warmup": 50, "draws": 50}
    fits = {
        "VaR 1%": svjax.fit(svjax.SV(), returns, w=svjax.after_closure(returns), **run),
        "future values": svjax.fit(
            svjax.GARCH(), returns, x=returns.shift().fillna(0).rename(HOSTILE), **run
        ),
        "States": svjax.fit(svjax.statespace.LocalLevel(), returns.cumsum()[:60], **run),
    }
    for expected, fit in fits.items():
        fit.report(tmp_path / "out.html")
        page = Page((tmp_path / "out.html").read_text(encoding="utf-8"))
        assert expected in page.text and all("onerror" not in attributes for _, attributes in page.tags)
