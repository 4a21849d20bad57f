"""Option prices, against Black and Scholes."""

import numpy as np
import pytest
from scipy.stats import norm

import svjax
from svjax import GARCH, SV, FitWarning, InputError

STRIKES, YEARS = np.array([85.0, 95, 100, 105, 115]), 63 / 252
MARKET = {"spot": 100, "strikes": STRIKES, "days": 63, "rate": 0.04, "dividend": 0.015, "draws": 50_000}
FORWARD = 100 * np.exp(0.025 * YEARS)


def test_constant_volatility_gives_black_and_scholes_in_either_unit(returns):
    sd = 0.012 * np.sqrt(63)
    upper = np.log(FORWARD / STRIKES) / sd + sd / 2
    calls = np.exp(-0.04 * YEARS) * (FORWARD * norm.cdf(upper) - STRIKES * norm.cdf(upper - sd))
    for scale, units in ((1, None), (0.01, "fraction")):
        model = GARCH(
            mean="constant", fixed={"const": 0.3 * scale, "omega": (1.2 * scale) ** 2, "alpha": 0, "beta": 0}
        )
        fit = svjax.fit(model, scale * returns.to_numpy(), draws=50)
        table = fit.option_prices(**MARKET, units=units)
        # Simple returns compound to a log price with a slight skew, which is worth up to 0.004 here.
        assert np.all(np.abs(table["call"] - calls) < 4 * table["std_error"] + 0.004)
        assert table["implied_volatility"].to_numpy() == pytest.approx(sd / np.sqrt(YEARS), abs=0.003)
        assert (table["call"] - table["put"]).to_numpy() == pytest.approx(
            np.exp(-0.04 * YEARS) * (FORWARD - STRIKES)
        )
    with pytest.raises(InputError, match="percent or fractions"):
        fit.option_prices(**MARKET)


def test_the_stated_error_is_the_spread_over_seeds(basic_fit):
    tables = [basic_fit.option_prices(100, [101], 10, draws=5000, seed=seed) for seed in range(40)]
    ratio = np.std([t["call"] for t in tables], ddof=1) / np.mean([t["std_error"] for t in tables])
    assert 0.6 < ratio < 1.4


LEVERED = {"mu": 0.0, "phi": 0.95, "sigma": 0.3, "rho": -0.7}


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        SV(leverage=True, fixed=LEVERED),
        SV(leverage="same-day", fixed=LEVERED),
        GARCH(
            kind="egarch", errors="t", fixed={"omega": 0, "alpha": 0.1, "gamma": -0.2, "beta": 0.95, "nu": 5}
        ),
    ],
    ids=["next day", "same day", "egarch-t"],
)
def test_leverage_gives_a_downward_skew(model):
    fit = svjax.fit(model, model.simulate({}, 500).y, draws=250)
    assert (fit.option_prices(**MARKET)["implied_volatility"].diff().dropna() < 0).all()


def test_bad_input_and_unreached_strikes_are_named(basic_fit):
    for change, message in (
        ({"rate": 4}, "0.04 for 4%"),
        ({"strikes": [0]}, "positive"),
        ({"units": "fraction"}, "not fractions"),
    ):
        with pytest.raises(InputError, match=message):
            basic_fit.option_prices(**MARKET | change)
    with pytest.warns(FitWarning, match="strike 300"):
        table = basic_fit.option_prices(100, [300], 10, draws=5000)
    assert table["implied_volatility"].isna().all() and table.attrs["doubts"]
