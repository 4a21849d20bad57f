"""A desk's day from the command line: update, forecast in money, report, and rank."""

import json

import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.cli import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = svjax.example_returns().iloc[:600]
    noise = np.random.default_rng(0).lognormal(-0.1, 0.4, 600)
    table = pd.DataFrame(
        {"close": 100 * np.exp(y.cumsum() / 100), "rv": 1e-4 * noise * (y**2).ewm(span=20).mean()}
    )
    table.rename_axis("date").to_csv("prices.csv")
    return y


@pytest.mark.parametrize("demean", [[], ["--demean"]])
def test_a_saved_fit_follows_the_refreshed_file(folder, capsys, demean):
    first, last = (str(folder.index[place].date()) for place in (100, 590))
    assert main(["fit", "prices.csv", "--from", first, "--to", last, "--save", "fit.nc", *demean]) == 0
    assert len(svjax.load("fit.nc").y) == 491
    for expected in ("500 days", "no new days"):
        assert main(["update", "fit.nc", "prices.csv", "--save", "fit.nc"]) == 0
        assert expected in capsys.readouterr().out
    fit = svjax.load("fit.nc")
    assert fit.y.to_numpy() == pytest.approx(
        (folder.iloc[100:] - bool(demean) * folder.iloc[100:591].mean()).to_numpy()
    )
    assert main(["forecast", "fit.nc", "--horizon", "1", "--value", "1e6", "--csv", "risk.csv"]) == 0
    assert pd.read_csv("risk.csv")["var_0.01"][0] == pytest.approx(
        -1e6 * np.expm1(-fit.forecast(1).value_at_risk()[1] / 100)
    )


def test_a_report_needs_no_new_fit(basic_fit, folder, tmp_path):
    basic_fit.save("fit.nc")
    assert main(["report", "fit.nc", "out.html", "--value", "2500000"]) == 0
    assert "for a position of 2,500,000" in (tmp_path / "out.html").read_text()


def test_another_series_is_refused_and_the_fit_is_kept(basic_fit, folder, tmp_path, capsys):
    basic_fit.save("fit.nc")
    before = (tmp_path / "fit.nc").read_bytes()
    (pd.read_csv("prices.csv", index_col=0)["close"] ** 2).to_csv("other.csv")
    assert main(["update", "fit.nc", "other.csv", "--save", "fit.nc"]) == 2
    assert "disagrees" in capsys.readouterr().err and (tmp_path / "fit.nc").read_bytes() == before


@pytest.mark.slow
def test_several_models_are_ranked_against_a_proxy(folder, tmp_path):
    flags = ["--proxy", "rv", "--proxy-scale", "1e4", "--value", "1000", "--json", "out.json"]
    assert main(["backtest", "prices.csv", "--models", "sv", "har", *flags]) == 0
    found = json.loads((tmp_path / "out.json").read_text())
    assert {row["model"] for row in found["ranking"]} == {"sv", "har"} and found["ranking"][0]["mcs_p"] == 1
    day = found["backtests"]["sv"]["forecasts"][0]
    assert day["var_0.01_money"] == pytest.approx(-1000 * np.expm1(-day["var_0.01"] / 100))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--from", "1/2/2016"], "year first"),
        (["--from", "2030"], "no return lies"),
        (["--value", "5"], "--report"),
    ],
)
def test_bad_flags_are_named(folder, capsys, no_compiling, flags, message):
    assert main(["fit", "prices.csv", *flags]) == 2 and message in capsys.readouterr().err
