"""Updates, tables, calendars, portfolios and comparisons, as a desk meets them."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import svjax
from svjax.api.results import appended
from svjax.cli import main
from svjax.data.panel import to_weights, weight_doubts
from svjax.models.preparation import prepare_data
from tests.real_data import shared
from tests.scale.common import SHORT, quietly


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def panel(days):
    """Four series whose correlations are all 0.8."""
    shocks = noise(len(days), 5)
    return pd.DataFrame(
        0.8**0.5 * shocks[:, :1] + 0.2**0.5 * shocks[:, 1:], days.rename("Date"), list("ABCD")
    )


def prices(returns):
    return (100 * np.exp(returns.cumsum() / 100)).rename_axis("Date")


def stand_in(fit, model, y):
    """Appending reads only a fit's model and data."""
    return replace(fit, model=model, data=prepare_data(model, y))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("demean", [[], ["--demean"]])
def test_files_of_one_new_price_lose_no_return(returns, demean):
    closes = prices(returns).rename("Close")
    closes[:498].to_csv("old.csv")
    assert main(["fit", "old.csv", "--save", "fit.nc", *demean]) == 0
    for row in (498, 499):
        closes[row : row + 1].to_csv("new.csv")
        assert main(["update", "fit.nc", "new.csv", "--save", "fit.nc", "--strict"]) == 0
    np.testing.assert_allclose(
        svjax.load("fit.nc").y, returns[1:] - bool(demean) * returns[1:498].mean(), atol=1e-9
    )


def test_a_fit_that_knows_no_price_says_that_a_day_is_lost(basic_fit, returns):
    prices(returns)[497:].rename("Close").to_csv("new.csv")
    data = appended(
        stand_in(basic_fit, svjax.SV(), pd.Series(returns[:497].to_dict())), svjax.read_returns("new.csv")
    )
    assert (
        data.y.isna().tolist()[-3:] == [True, False, False]
        and "that day's return is missing" in data.doubts[0]
    )


@pytest.mark.parametrize("first", [0, 240, 245])
def test_a_panel_keeps_its_first_returns_and_its_doubts(basic_fit, first):
    closes = prices(2 * panel(pd.bdate_range("2020", periods=250)))
    closes.iloc[244:246, 1] = np.nan
    closes.iloc[245:, 0] /= 2
    closes[:245].to_csv("old.csv"), closes.iloc[first:, ::-1].to_csv("new.csv"), closes.to_csv("whole.csv")
    fit = stand_in(basic_fit, svjax.FactorSV(), svjax.read_panel("old.csv"))
    data = appended(fit, quietly(svjax.read_panel, "new.csv"))
    np.testing.assert_allclose(data.y, quietly(svjax.read_panel, "whole.csv"))
    assert sum("'A' moves by a factor of" in doubt for doubt in data.doubts) == 1


@pytest.mark.parametrize(
    ("old", "new", "rows", "changes"),
    [
        ("W-FRI", "B", 1, True),
        ("B", "W-FRI", 3, True),
        ("ME", "W", 4, True),
        ("30min", "5min", 4, True),
        ("B", "B", 3, False),
        ("ME", "ME", 2, False),
    ],
)
def test_a_change_of_period_is_a_doubt(basic_fit, old, new, rows, changes):
    y = pd.Series(noise(100), pd.date_range(end="2020-01-31", periods=100, freq=old))
    later = pd.Series(noise(rows), pd.date_range(y.index[-1], periods=rows + 1, freq=new)[1:])
    doubts = appended(stand_in(basic_fit, svjax.SV(), y), later).doubts
    assert ["the period changes" in doubt for doubt in doubts] == [True] * changes


@pytest.mark.slow
def test_future_regressors_are_matched_by_name_and_date():
    x = pd.DataFrame(noise(303, 2), pd.bdate_range("2020", periods=303), ["a", "b"])
    fit = svjax.fit(
        svjax.GARCH(), (2 * x.a - x.b)[:300] + 0.3 * svjax.example_returns()[:300].to_numpy(), x=x
    )
    columns = {"b": [-1.0], "a": [1.0]}
    for table in (
        pl.DataFrame(columns),
        pl.DataFrame(columns).to_arrow(),
        columns,
        pd.DataFrame(columns).to_records(index=False),
    ):
        assert fit.forecast(1, x=table, draws=5000).returns.mean() == pytest.approx(3, abs=0.05)
    ahead = fit.forecast(2, x=x, draws=5000)
    assert not ahead.doubts() and ahead.returns.mean(axis=0) == pytest.approx(
        (2 * x.a - x.b)[300:302], abs=0.05
    )
    with pytest.warns(svjax.FitWarning, match="x is dated from 2020-01-01"):
        assert len(fit.forecast(3, x=x[:3], draws=5000).position(1e6, units="percent").doubts()) == 1
    new = appended(fit, pd.Series([0.0], x.index[300:301]), x=pl.DataFrame(columns))
    assert new.x.iloc[-1].to_dict() == {"a": 1, "b": -1}


@pytest.mark.parametrize("closed", [[5, 6], [4, 5]])
@pytest.mark.parametrize("from_a_file", [True, False])
def test_returns_that_span_other_markets_days_are_left_out(closed, from_a_file):
    closes = prices(panel(pd.date_range("2021", periods=1500)))
    closes.loc[closes.index.day_of_week.isin(closed), ["C", "D"]] = np.nan
    closes.to_csv("mixed.csv")
    frame = svjax.read_panel("mixed.csv")
    data = prepare_data(svjax.FactorSV(), frame if from_a_file else pd.DataFrame(frame.to_dict()))
    assert data.y.corr().loc["A", "C"] == pytest.approx(0.8, abs=0.03) and "different days" in data.doubts[0]


@pytest.mark.parametrize(
    "name",
    ["ecb_rates_2005_2015", "ftse100_returns_2011_2015", "us20_prices_2013_2022", "dow30_returns_1987_2009"],
)
def test_real_panels_raise_no_doubt_of_calendars_or_units(name):
    doubts = prepare_data(svjax.FactorSV(), quietly(svjax.read_panel, shared(f"data/{name}.csv"))).doubts
    assert [doubt for doubt in doubts if "different days" in doubt or "other units" in doubt] == []


def test_a_market_that_never_closes_has_365_days_in_a_year(basic_fit, returns):
    for days, year in ((pd.date_range("2021", periods=500), 365), (returns.index, 252)):
        row = (
            stand_in(basic_fit, svjax.SV(), returns.set_axis(days))
            .option_prices(100, [100], 30, rate=0.05, draws=5000)
            .iloc[0]
        )
        assert -np.log(1 - (row.call - row.put) / 100) == pytest.approx(0.05 * 30 / year)


def test_a_pattern_by_time_of_day_is_a_doubt_unless_the_model_has_it():
    bars = pd.DatetimeIndex(
        [
            day + pd.Timedelta(minutes=600 + 30 * k)
            for day in pd.bdate_range("2023", periods=80)
            for k in range(13)
        ]
    )
    clean = pd.Series(svjax.example_returns()[:1040].to_numpy(), bars)
    is_first, is_last = (np.arange(1040) % 13 == place for place in (0, 12))
    assert not prepare_data(svjax.SV(), clean).doubts
    assert "in a day's first interval" in prepare_data(svjax.SV(), clean * (1 + 3 * is_first)).doubts[0]
    assert "about 16:00" in prepare_data(svjax.GARCH(), clean * (1 + 1.5 * is_last)).doubts[0]
    assert not prepare_data(svjax.SV(), clean * (1 + 3 * is_first), w=1.0 * is_first).doubts


def test_weights_may_be_any_table_and_odd_ones_are_questioned():
    frame = panel(pd.bdate_range("2020", periods=250))
    data, held = prepare_data(svjax.FactorSV(), frame), pd.Series({"C": 0.4, "A": 0.6})
    for table in (
        held.to_frame(),
        held.to_frame().T,
        held.reset_index(),
        pl.DataFrame({"name": ["C", "A"], "w": [0.4, 0.6]}),
    ):
        assert to_weights(table, data).tolist() == [0.6, 0, 0.4, 0]
    assert not data.doubts and not weight_doubts(data, np.array([1.5, -1, 1, -0.5]))
    assert "may be money" in weight_doubts(data, np.array([15, -15, 0, 0]))[0]
    assert "'B' are about 0.01" in prepare_data(svjax.FactorSV(), frame * [1, 0.01, 1, 1]).doubts[0]


@pytest.mark.slow
def test_a_series_that_has_stopped_gets_no_weight_and_a_script_sees_the_doubts(capsys):
    returns = panel(pd.bdate_range("2020", periods=250)) * [1, 1, 1, 0.3]
    returns.iloc[150:, 3] = np.nan
    fit = quietly(svjax.fit, svjax.FactorSV(), returns, **SHORT)
    forecast = quietly(fit.forecast, 1)
    assert forecast.minimum_variance_weights()["D"] == 0 and "D has no return after" in forecast.doubts()[-1]
    assert "Give it no weight" in quietly(forecast.portfolio, {"A": 0.5, "D": 0.5}).doubts()[-1]
    geared = quietly(forecast.portfolio, {"A": 15, "B": -15}).position(1e6)
    assert "may be money" in geared.doubts()[-1]
    fit.save("fit.nc")
    assert (
        main(["forecast", "fit.nc", "--horizon", "1", "--json", "o.json", "--csv", "o.csv", "--strict"]) == 3
    )
    assert "equal weights in 3 series" in capsys.readouterr().out
    with open("o.json") as file:
        (row,), line = json.load(file), pd.read_csv("o.csv").iloc[0]
    assert row["as_of"] == line["as_of"] == "2020-12-15" and row["var_0.01"] == pytest.approx(
        line["var_0.01"]
    )
    assert row["weights"] == json.loads(line["weights"]) == {"A": 1 / 3, "B": 1 / 3, "C": 1 / 3, "D": 0}
    assert row["doubts"] == forecast.doubts()[-1:] + fit.doubts() and line["doubts"] == " | ".join(
        row["doubts"]
    )
    quietly(fit.report, "report.html", value=1e7)
    with open("report.html") as file:
        page = file.read()
    part = quietly(fit.forecast, 10).portfolio(None).position(1e7).contributions().iloc[0, 1]
    assert f"<td>{part:,.0f}</td>" in page and "e+0" not in page.split("<img")[0]


def test_backtests_of_other_returns_are_refused_and_a_small_proxy_is_a_doubt(returns):
    proxy, other = 0.6 * returns**2, returns[::-1].set_axis(returns.index)
    with pytest.warns(svjax.FitWarning, match="the proxy averages 0.60 times"):
        first = svjax.backtest(svjax.SV(), returns, start=480, proxy=proxy)
    assert "doubts about 1 window;" in repr(first)
    with pytest.raises(svjax.InputError, match="their returns differ"):
        svjax.compare_forecasts(
            {"a": first, "b": quietly(svjax.backtest, svjax.SV(), other, start=480, proxy=proxy)}
        )


def test_a_failed_write_raises_and_leaves_the_process_alive(basic_fit, tmp_path):
    basic_fit.save("fit.nc")
    code = (
        "import resource, svjax; fit = svjax.load('fit.nc')\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))\n"
        "try: fit.save('fit.nc')\nexcept OSError: print('raised')"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (0, "raised\n") and svjax.load("fit.nc").shape == basic_fit.shape
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.slow
def test_a_closed_pipe_loses_nothing(basic_fit, returns):
    prices(returns).rename("Close").to_csv("prices.csv")
    command = [sys.executable, "-m", "svjax", "fit", "prices.csv", "--save", "fit.nc", "--csv", "table.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert (
        process.returncode == 0 and len(svjax.load("fit.nc").y) == 499 and len(pd.read_csv("table.csv")) == 3
    )


def test_a_prior_prints_as_it_is_written():
    assert (
        repr(svjax.priors.Truncated(svjax.priors.Beta(10, 3), low=0.5)) == "Truncated(Beta(10, 3), low=0.5)"
    )


@pytest.mark.usefixtures("no_compiling")
def test_fixed_values_in_a_table_are_matched_by_name():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=list("abc"))
    model = svjax.FactorSV(fixed={"phi": pd.Series({"c": 0.3, "a": 0.1, "b": 0.2})})
    for own in (model, pickle.loads(pickle.dumps(model)), model.with_priors(mu=svjax.priors.Normal(0, 1))):
        assert own.space(prepare_data(own, frame)).fixed["phi"].tolist() == [0.1, 0.2, 0.3]
        assert own.prior_summary(frame).loc["phi[c]", "median"] == 0.3
    with pytest.raises(
        svjax.InputError, match="phi is given for 'c', 'a', 'b', but belongs to 'a', 'b', 'd'"
    ):
        svjax.fit(model, frame.rename(columns={"c": "d"}))
