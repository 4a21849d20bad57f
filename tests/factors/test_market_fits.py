"""The default portfolio model, on simulated panels and on awkward real ones."""

import numpy as np
import pandas as pd
import pytest

import svjax
from svjax.families.factor.covariances import Covariances
from tests.agreement import errors_of
from tests.real_data import shared
from tests.scale.common import quietly

pytestmark = pytest.mark.slow

TRUTH = {
    **{"mu": np.full(6, -1.0), "phi": np.full(6, 0.95), "sigma": np.full(6, 0.2)},
    "loadings": np.array([[1.2, 1.0, 1.1, 0.8, 0.9, 1.0], [0.3, 0.3, 0.3, -0.3, -0.3, -0.3]]).T,
    **{"factor_mu": [0.0], "factor_phi": [0.95], "factor_sigma": [0.2]},
    **{"market_omega": 0.03, "market_alpha": 0.02, "market_gamma": 0.15, "market_beta": 0.87},
    **{"market_nu": 8, "market_skew": -0.2},
}


def stocks(count=6):
    return svjax.read_panel(shared("data/us20_prices_2013_2022.csv")).iloc[-500:, :count]


def test_simulated_volatilities_are_recovered_across_gaps():
    run = svjax.FactorSV().simulate(TRUTH, 500, seed=1)
    frame = pd.DataFrame(run.y, columns=list("abcdef"))
    frame.iloc[:100, 1], frame.iloc[200:210, 3:], frame.iloc[300] = np.nan, np.nan, np.nan
    fit = svjax.fit(svjax.FactorSV(), frame)
    params = {"loadings": TRUTH["loadings"], "market_weights": np.full(6, 1 / 6)}
    sds = np.sqrt(Covariances.of(params, np.exp(np.hstack([run.h, run.g]))).variances)
    bands = map(fit.volatility, frame)
    covered = [band["lower"].lt(sd) & band["upper"].gt(sd) for band, sd in zip(bands, sds.T, strict=True)]
    assert np.mean(covered) > 0.85 and not fit.doubts()
    assert abs(fit.residuals().normal.std() - 1) < 4 / np.sqrt(2 * 500)


def test_an_inverse_series_changes_only_its_own_signs():
    frame = stocks()
    signs = np.array([1, 1, -1, 1, 1, 1])
    upright, inverse = (quietly(svjax.fit, svjax.FactorSV(), y).summary() for y in (frame, frame * signs))
    inverse.loc[inverse.index.str.contains(r"(?:loadings|correlation).*BAC"), "mean"] *= -1
    read = upright.index.str.contains("factor 1|log_sd|correlation")
    errors = np.hypot(errors_of(upright), errors_of(inverse))
    assert ((upright["mean"] - inverse["mean"]).abs() / errors)[read].max() < 4.5


@pytest.mark.parametrize("count", [2, 6])
def test_series_with_no_common_market_stay_uncorrelated(count):
    shifted = pd.DataFrame({name: np.roll(y, 80 * i) for i, (name, y) in enumerate(stocks(count).items())})
    fit = quietly(svjax.fit, svjax.FactorSV(), shifted)
    days = [fit.correlation(day).to_numpy() for day in range(0, 500, 10)]
    assert np.abs(np.mean(days, axis=0) - np.eye(count)).max() < 4 / np.sqrt(500)


@pytest.mark.parametrize(
    ("name", "rows"), [("ecb_rates_2005_2015", slice(-750, None)), ("ftse100_returns_2011_2015", slice(750))]
)
def test_pegs_and_double_listings_converge_by_default(name, rows):
    fit = quietly(svjax.fit, svjax.FactorSV(), quietly(svjax.read_panel, shared(f"data/{name}.csv"))[rows])
    print(fit)
    assert fit.doubts() == list(fit.data.doubts)


@pytest.mark.parametrize(
    "options",
    [{"precision": "float32"}, {"fixed": {"phi": np.full(6, 0.95), "market_skew": 0}}],
    ids=["float32", "fixed"],
)
def test_other_settings_give_the_same_volatilities(options):
    frame, run = stocks(), {"precision": options.get("precision"), "draws": 500}
    usual = quietly(svjax.fit, svjax.FactorSV(), frame, draws=500)
    other = quietly(svjax.fit, svjax.FactorSV(fixed=options.get("fixed")), frame, **run)
    np.testing.assert_allclose(other.volatility().mean(), usual.volatility().mean(), rtol=0.03)


def test_the_crisis_of_2008_passes_the_value_at_risk_at_most_twice_as_often_as_is_due():
    frame = svjax.read_panel(shared("data/dow30_returns_1987_2009.csv")).loc["2005":"2008"]
    days = quietly(
        svjax.backtest, svjax.FactorSV(), frame, start="2008-01-01", refit_every=300, draws=250
    ).forecasts
    assert (-days["realized"] > days["var_0.01"]).sum() <= 2 * 0.01 * len(days)
