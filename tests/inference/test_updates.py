"""Every family takes one new row, and a refreshed table."""

import numpy as np
import pandas as pd
import pytest

import svjax
from tests.releases.cases import LATER_CASES
from tests.scale.common import quietly

RUN = {"chains": 2, "warmup": 25, "draws": 25}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, case in LATER_CASES.items() if case[2] in (None, "particle")]
)
def test_an_update_takes_one_row_or_the_whole_again(name):
    model, y, sampler, extras = LATER_CASES[name]
    dates = pd.bdate_range("2020", periods=len(y))
    y, *tables = (pd.DataFrame(values).set_axis(dates).squeeze(axis=1) for values in (y, *extras.values()))
    extras = dict(zip(extras, tables, strict=True))
    fit = quietly(svjax.fit, model, y[:-1], sampler=sampler, **extras, **RUN)
    for rows in (slice(-1, None), slice(None)):
        longer = quietly(
            fit.update, y[rows], draws=25, **{role: table[rows] for role, table in extras.items()}
        )
        np.testing.assert_array_equal(longer.y, y)
        for role, table in extras.items():
            np.testing.assert_array_equal(np.squeeze(longer.data.extras[role]), table)


@pytest.mark.slow
def test_an_update_fills_a_missing_day_with_its_regressors(returns):
    x = pd.DataFrame({"oil": np.cos(np.arange(60) ** 2)}, returns.index[:60])
    gap = np.arange(60) == 57
    fit = quietly(svjax.fit, svjax.statespace.ARMA(), returns[:60].mask(gap), x=x[~gap], **RUN)
    filled = quietly(fit.update, returns[55:60], x=x, draws=25)
    assert filled.y.equals(returns[:60]) and filled.data.x.equals(x)
