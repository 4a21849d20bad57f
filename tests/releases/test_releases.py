"""What a release saved still opens. The fixtures were written by that commit, and are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import svjax
from tests.releases.cases import CASES, LATER_CASES, RUN
from tests.scale.common import quietly
from tests.scale.test_checkpoints import counted

FOLDER = Path(__file__).parent
RELEASES = {"6d26e3a": CASES, "4e86f12": LATER_CASES}
RUNS = [f"{release}/{name}" for release, cases in RELEASES.items() for name in cases]
QUICK = ("6d26e3a/garch", "4e86f12/har")
PRIORS = json.loads((FOLDER / "4e86f12/priors.json").read_text())


@pytest.mark.parametrize("run", RUNS)
def test_a_saved_fit_opens_whole_and_can_be_saved_again(run, tmp_path):
    name = Path(run).name
    model, y, *_ = LATER_CASES[name]
    code = {"log_likelihood": model.log_likelihood} if name in ("custom", "particle") else {}
    fit = svjax.load(FOLDER / f"{run}.nc", **code)
    assert fit.shape == (2, 60) and np.array_equal(fit.y, y) and np.isfinite(fit.summary()["mean"]).all()
    fit.save(tmp_path / "fit.nc")
    again = svjax.load(tmp_path / "fit.nc", **code)
    assert repr(again) == repr(fit)
    priors = again.prior_summary()
    np.testing.assert_allclose(
        priors[["lower", "upper"]], [PRIORS[name][label] for label in priors.index], 1e-8
    )


def test_a_weighted_fit_keeps_its_weights():
    fit = svjax.load(FOLDER / "4e86f12/factor-weighted.nc")
    assert fit.data.days == 60 and fit.weights.std() > 0
    mean = np.sum(fit.weights * fit.draws["mu"][..., 0])
    assert fit.summary().loc["mu[a]", "mean"] == pytest.approx(mean)


@pytest.mark.parametrize("run", [pytest.param(r, marks=[pytest.mark.slow] * (r not in QUICK)) for r in RUNS])
def test_a_checkpoint_resumes_with_its_draws_and_priors(run, tmp_path, monkeypatch):
    """Each was interrupted after 50 of the saved fit's 60 draws."""
    model, y, sampler, extras = LATER_CASES[Path(run).name]
    whole = svjax.load(FOLDER / f"{run}.nc")
    options = {
        "sampler": sampler,
        "checkpoint": shutil.copy(FOLDER / f"{run}.checkpoint", tmp_path),
        **extras,
    }
    fit, taken = counted(monkeypatch, svjax.fit, model, y, **options, **RUN)
    assert taken == 10
    for label, draws in whole.draws.items():
        np.testing.assert_array_equal(np.abs(fit.draws[label][:, :50]), np.abs(draws[:, :50]))
    assert any(np.ptp(draws[:, 50:], axis=1).any() for draws in fit.draws.values())
    finished = quietly(svjax.fit, model, y, **options, **RUN)
    assert fit.prior_summary().equals(whole.prior_summary())
    assert finished.prior_summary().equals(whole.prior_summary())


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_a_study_resumes(release, tmp_path):
    path = shutil.copy(FOLDER / release / "study.checkpoint", tmp_path)
    truth = {"mu": -0.5, "phi": 0.9, "sigma": 0.4}
    study = quietly(svjax.simulation_study, svjax.SV(), truth, n=60, replications=3, checkpoint=path, **RUN)
    assert len(study.replications) == 9 and np.isfinite(study.replications["mean"]).all()
