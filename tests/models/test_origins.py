"""No default prior depends on where the zero of a series or a regressor lies."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import svjax
from svjax.models.preparation import prepare_data
from svjax.models.starts import starting_values
from tests.scale.common import quietly

GENERATOR = np.random.default_rng(0)
X = pd.DataFrame({"trend": np.arange(120) / 4, "noise": GENERATOR.normal(size=120)})
Y = pd.Series(GENERATOR.normal(size=120)) + 0.1 * X["trend"]
PANEL = pd.DataFrame(GENERATOR.normal(size=(120, 2))).assign(y=Y)
CASES = {
    "sv": (svjax.SV(mean="constant"), Y, "x"),
    "sv's volatility": (svjax.SV(mean="constant"), Y, "w"),
    "garch": (svjax.GARCH(mean="constant"), Y, "x"),
    "egarch's volatility": (svjax.GARCH(kind="egarch", mean="constant"), Y, "w"),
    "arma": (svjax.statespace.ARMA(), Y, "x"),
    "cycle": (svjax.statespace.CycleSeasonal(), Y, "x"),
    "markov": (svjax.statespace.MarkovRegression(ordered_by="mean"), Y, "x"),
    "var": (svjax.VAR(lags=2), PANEL, "x"),
}


def log_posterior(model, y, extras, step):
    """The prior, and any exact likelihood, at a point some way from the start. The map between origins has a unit
    Jacobian."""
    data = prepare_data(model, y, **extras)
    space, start = model.space(data), starting_values(model, data)
    params, log_prior = space.constrain(space.unconstrain(start) + step * np.cos(np.arange(space.size)))
    if model.inputs.is_panel:
        return log_prior + np.sum(model.process.residuals(params, y.to_numpy(), data.x.to_numpy()) ** 2)
    series = model.series(data, data.days)
    if isinstance(model, svjax.SV):
        return log_prior + model.process.log_joint_terms(params, series, (np.sin(np.arange(120)),)).sum()
    return log_prior + model.process.log_likelihood_terms(params, series).sum()


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_the_same_from_any_origin(name, x64):
    model, y, role = CASES[name]
    for step in (0, 0.05):
        here = float(log_posterior(model, y, {role: X}, step))
        assert float(log_posterior(model, y + 500, {role: X + np.array([1983, -40])}, step)) == pytest.approx(
            here, rel=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sv", "garch", "var"])
def test_a_trend_in_calendar_years_has_the_least_squares_slope(name):
    model, y, _ = CASES[name]
    model = svjax.VAR(lags=1, fixed={"kappa_own": 1e-6, "kappa_other": 1e-6}) if name == "var" else model
    fit = quietly(svjax.fit, model, y, x=X[["trend"]] + 1983)
    slope = fit.coefficients().loc["trend", "y"] if name == "var" else fit.draws["delta"].mean()
    line = stats.linregress(X["trend"], Y)
    assert abs(slope - line.slope) < line.stderr
