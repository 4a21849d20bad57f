"""Data that would give a wrong number is mended, questioned or refused."""

import inspect
import multiprocessing
import os
import warnings

import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.cli import main
from svjax.data.series import to_series
from svjax.data.suspects import find_splits
from svjax.models.preparation import prepare_data
from tests.real_data import log_returns, table
from tests.scale.common import SHORT, quietly

STALE = np.random.default_rng(0).random(500) < 0.3


def doubts_of(y, **options):
    return " ".join(prepare_data(svjax.SV(), y, **options).doubts)


@pytest.mark.parametrize("demeaned", [False, True])
def test_stale_values_count_as_missing(returns, demeaned, tmp_path):
    y = returns.mask(STALE, 0.0)
    y = y - demeaned * y.mean()
    with pytest.warns(svjax.FitWarning, match="stale prices.*count as missing"):
        fit = svjax.fit(svjax.SV(), y)
    np.testing.assert_array_equal(
        fit.draws["sigma"], svjax.fit(svjax.SV(), y.mask(STALE | (returns == 0))).draws["sigma"]
    )
    fit.save(tmp_path / "fit.nc")
    assert svjax.load(tmp_path / "fit.nc").doubts() == fit.doubts() and len(fit.doubts()) == 1
    assert "Kept" in doubts_of(y, zeros="keep") and prepare_data(svjax.SV(), y, "keep").y.count() == 500
    for call in (
        svjax.mle,
        lambda model, y: svjax.log_likelihood(model, {"omega": 0.1, "alpha": 0.1, "beta": 0.8}, y),
    ):
        with pytest.warns(svjax.FitWarning) as caught:
            call(svjax.GARCH(), y)
        assert "stale" in str(caught[0].message)


def test_a_few_zeros_change_nothing_and_a_stale_stretch_is_found(returns):
    days, y = np.arange(500), returns.mask(returns == 0, 0.1)
    few = y.mask(days % 25 == 0, 0.0)
    assert not doubts_of(few) and prepare_data(svjax.SV(), few).y.equals(few)
    for stretch in ((days > 100) & (days < 113), (days < 60) & (days % 2 == 1)):
        assert (
            prepare_data(svjax.SV(), y.mask(stretch | (days == 400), 0.0)).y.isna().tolist()
            == stretch.tolist()
        )
    assert not prepare_data(svjax.statespace.LocalLevel(), y.mask(STALE, 0.0)).doubts


def test_bad_prints_are_named_and_real_crashes_are_not(returns):
    assert "reverse within 5 observations" in (
        doubt := doubts_of(table("ftse100_returns_2011_2015")["III.L"])
    )
    assert "2011-12-26" in doubt
    printed = returns.copy()
    printed.iloc[[200, 201]] += [25, -25]
    assert str(printed.index[200].date()) in doubts_of(printed)
    crashes = [
        log_returns(table("sp500_close_1970_2015")["close"]),
        log_returns(table("ecb_rates_2005_2015")["CHF"]),
    ]
    for y in (*crashes, *(column for _, column in table("dow30_returns_1987_2009").items())):
        assert "reverse" not in doubts_of(y)


def test_a_crash_of_a_splits_size_is_no_split():
    """The days about bitcoin's fall in March 2020 and oil's in January 1991, to the nearest percent."""
    calm = np.random.default_rng(0).normal(0, 2, 100)
    for days in ([-2, -9, -2, 0, 0, -46, 11, -7, 4, -7, 4], [3, 0, 10, -1, 6, -41, -6, 7, 12, -5, -6]):
        assert not find_splits(np.r_[calm, days, calm])
    assert find_splits(np.r_[calm, -41.0, calm]) == [100]


LABELS = {
    "text": lambda dates: dates.strftime("%Y-%m-%d"),
    "day first": lambda dates: dates.strftime("%d/%m/%Y"),
    "date": lambda dates: pd.Index(dates.date),
    "packed": lambda dates: dates.strftime("%Y%m%d").astype(int),
    "category": lambda dates: pd.CategoricalIndex(dates.strftime("%b %d, %Y")),
    "levels": lambda dates: pd.MultiIndex.from_arrays([dates.year, dates.month, dates.day]),
    "one firm": lambda dates: pd.MultiIndex.from_product([["A"], dates]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_whatever_reads_as_dates_is_checked_as_dates(returns, kind):
    y = returns.set_axis(LABELS[kind](returns.index))
    assert to_series(y).index.equals(y.index)
    for wrong in (y.iloc[::-1], y.iloc[[*range(100), *range(99, 200)]], pd.concat([y, y])):
        with pytest.raises(svjax.InputError, match="must increase"):
            to_series(wrong)


def test_a_stacked_panel_is_refused_and_other_labels_are_not(returns):
    for stacked in (
        pd.DataFrame({"A": returns, "B": returns}).stack(),
        pd.concat({10107: returns, 14593: returns}),
    ):
        with pytest.raises(svjax.InputError, match="stacked panel"):
            to_series(stacked)
    for labels in (
        np.arange(500)[::-1],
        [f"row {n % 7}" for n in range(500)],
        np.arange(20_000, 20_500)[::-1],
    ):
        assert len(to_series(returns.set_axis(labels))) == 500
    with pytest.raises(svjax.InputError, match="must increase"):
        svjax.statespace.kalman_filter(
            svjax.statespace.LinearGaussian(design=1.0, transition=0.5, observation_cov=1.0, state_cov=1.0),
            returns[::-1],
        )


def test_update_questions_a_price_and_a_gap_and_takes_a_missing_day(basic_fit, tmp_path):
    last = basic_fit.y.index[-1]

    def updated(value, days):
        return quietly(basic_fit.update, pd.Series([value], [last + pd.Timedelta(days=days)]))

    assert "If it is a price" in updated(2510.03, 1).doubts()[0]
    updated(0.5, 366).save(tmp_path / "fit.nc")
    later = quietly(svjax.load(tmp_path / "fit.nc").update, pd.Series([0.1], [last + pd.Timedelta(days=367)]))
    assert "gap of 366 days" in later.doubts()[0]
    missing = basic_fit.update(pd.Series([np.nan, 0.1], last + pd.to_timedelta([3, 4], "D")))
    assert not missing.doubts() and len(missing.y) == 502 and np.isnan(missing.y.iloc[-2])


def test_update_takes_the_refreshed_series_unless_it_disagrees(basic_fit):
    whole = svjax.example_returns()[:505]
    expected = basic_fit.update(whole[500:]).draws["phi"]
    for refreshed in (whole, whole[450:], whole.set_axis(whole.index.strftime("%Y-%m-%d"))):
        np.testing.assert_array_equal(basic_fit.update(refreshed).draws["phi"], expected)
    with pytest.raises(svjax.InputError, match=f"disagrees.*on 1 of the 500.*{whole.index[7].date()}"):
        basic_fit.update(whole.mask(whole.index == whole.index[7], 3.0))
    unlabelled = quietly(svjax.fit, svjax.SV(), whole.to_numpy()[:500], **SHORT)
    assert (
        len(unlabelled.update(whole.to_numpy()).y) == len(unlabelled.update(whole.to_numpy()[500:]).y) == 505
    )


@pytest.mark.slow
def test_a_files_doubts_reach_the_fit_the_report_and_the_command(returns, tmp_path, capsys):
    months = pd.date_range("1975-01-01", periods=501, freq="MS", name="Date")
    prices = pd.Series(100 * np.exp(np.r_[0, (returns + 0.3).cumsum()] / 100), months, name="Adj Close")
    (prices / np.repeat([1, 2], [300, 201])).to_csv(path := tmp_path / "ACME.csv")
    outputs = ["--report", str(tmp_path / "report.html"), "--save", str(tmp_path / "fit.nc")]
    assert main(["fit", str(path), *outputs]) == 0
    page, shown = (tmp_path / "report.html").read_text(), capsys.readouterr()
    assert shown.err.count("like a split") == 1 and "500 months" in shown.out
    for words in (
        "like a split",
        "with care",
        "Volatility of ACME<",
        "months ahead",
        "in percent",
        "median volatility",
    ):
        assert words in page
    assert "mean that the model lacks" in page and " day" not in page.replace("base64", "").split("<img")[0]
    assert main(["forecast", str(tmp_path / "fit.nc")]) == 0
    shown = capsys.readouterr()
    assert "like a split" in shown.err and "one month" in shown.out and "±" in shown.out
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not doubts_of(svjax.read_returns(path)[310:])


def test_messages_name_the_real_cause(returns):
    with pytest.raises(svjax.InputError, match=r"call it.*SV\(\)"):
        svjax.fit(svjax.SV, returns)
    with pytest.raises(svjax.InputError, match="Did you mean 'sigma'"):
        svjax.SV(priors={"sgima": svjax.priors.HalfNormal(1)})
    with pytest.raises(svjax.InputError, match="Did you mean 'omori'"):
        svjax.SV(priors="omory")
    with pytest.raises(svjax.InputError, match="integrated"):
        svjax.GARCH(fixed={"alpha": 0.06, "beta": 0.94})
    with pytest.warns(svjax.FitWarning, match=r"boundary alpha \+ beta = 1"):
        assert (
            svjax.mle(svjax.GARCH(), returns * np.exp(np.arange(500) / 60))
            .volatility()
            .notna()
            .all(axis=None)
        )
    assert list(inspect.signature(svjax.SV).parameters)[:3] == ["priors", "fixed", "errors"]
    assert inspect.signature(svjax.samplers.NUTS).parameters["max_depth"].default == 10


def _fit_in_a_child(queue):
    try:
        svjax.fit(svjax.SV(), svjax.example_returns()[:500])
    except RuntimeError as error:
        queue.put(str(error))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_told_to_spawn(basic_fit):
    context = multiprocessing.get_context("fork")
    child = context.Process(target=_fit_in_a_child, args=(queue := context.Queue(),), daemon=True)
    child.start()
    assert '"spawn"' in queue.get(timeout=60)
    child.join()
