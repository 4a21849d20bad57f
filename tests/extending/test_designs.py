import numpy as np
import pandas as pd
import pytest

import svjax

pytestmark = pytest.mark.filterwarnings("ignore::svjax.FitWarning")
DESIGNS = pd.DataFrame({"mu": 0.0, "phi": [0.9, 0.97], "sigma": [0.4, 0.2]}, index=["quick", "slow"])
SHORT = {"draws": 150, "replications": 6}


@pytest.mark.slow
def test_a_grid_has_a_row_for_each_design_length_and_parameter(tmp_path):
    grid = svjax.simulation_study(svjax.SV(), DESIGNS, n=[100, 128], **SHORT)
    table = grid.summary()
    assert table.index.names == ["design", "n", "parameter"]
    assert list(table.index[:5]) == [
        *(("quick", 100, p) for p in ("mu", "phi", "sigma", "h")),
        ("quick", 128, "mu"),
    ]
    assert len(grid.plot(tmp_path / "study.png").axes) == 8
    assert "100 and 128 days" in repr(grid)


@pytest.mark.slow
def test_a_grid_has_each_design_as_it_would_be_alone_and_can_grow(tmp_path):
    options = {"n": [100, 128], "draws": 150, "checkpoint": tmp_path / "study"}
    svjax.simulation_study(svjax.SV(), DESIGNS, replications=2, **options)
    grid = svjax.simulation_study(svjax.SV(), DESIGNS, replications=6, **options)
    alone = svjax.simulation_study(svjax.SV(), dict(DESIGNS.loc["slow"]), n=128, **SHORT).summary()
    assert list(alone.index) == ["mu", "phi", "sigma"]
    np.testing.assert_allclose(grid.summary().loc["slow"].loc[128]["rmse"][:3], alone["rmse"], rtol=0.1)


@pytest.mark.slow
def test_the_bands_of_h_cover_at_their_level_under_the_prior():
    study = svjax.simulation_study(svjax.SV(priors="omori"), "prior", n=[128], replications=60, draws=150)
    row, sds = study.summary().iloc[-1], study.replications.xs("h", level="parameter")["sd"]
    assert row["coverage"] == pytest.approx(0.95, abs=4 * row["coverage_se"])
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean(sds**2)), abs=4 * row["rmse_se"])
    assert row["rmse_se"] < 0.05


@pytest.mark.slow
def test_a_true_model_that_is_not_the_fitted_one():
    table = svjax.simulation_study(
        svjax.GARCH(), dict(DESIGNS.iloc[0]), n=128, true_model=svjax.SV(), **SHORT
    ).summary()
    assert table.loc[["omega", "alpha", "beta"], ["bias", "coverage"]].isna().all(axis=None)
    assert 0.4 < table.at["h", "rmse"] < 1.2
    assert table.at["h", "coverage"] < 0.8


@pytest.mark.parametrize(
    ("designs", "n", "message"),
    [
        (DESIGNS.assign(phi=[0.9, 1.2]), 100, "in design 'slow'.*phi"),
        (DESIGNS.assign(sgima=1.0), 100, "sgima"),
        (DESIGNS.assign(mu=[np.nan, 0]), 100, "in design 'quick'"),
        (DESIGNS[:0], 100, "a row or more"),
        (DESIGNS, [100, 100], "different"),
    ],
)
def test_bad_designs_are_refused(designs, n, message, no_compiling):
    with pytest.raises(svjax.InputError, match=message):
        svjax.simulation_study(svjax.SV(), designs, n=n)
