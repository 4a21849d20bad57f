"""What a release saved still opens. The fixtures were written by that commit, and are never made again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import svjax
from tests.releases.cases import CASES, RUN
from tests.scale.common import quietly
from tests.scale.test_checkpoints import counted

FOLDER = Path(__file__).with_name("6d26e3a")


@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_opens_whole_and_can_be_saved_again(name, tmp_path):
    model, y, _ = CASES[name]
    code = {"log_likelihood": model.log_likelihood} if name in ("custom", "particle") else {}
    fit = svjax.load(FOLDER / f"{name}.nc", **code)
    assert fit.shape == (2, 60) and np.array_equal(fit.y, y) and np.isfinite(fit.summary()["mean"]).all()
    fit.save(tmp_path / "fit.nc")
    assert repr(svjax.load(tmp_path / "fit.nc", **code)) == repr(fit)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "garch")) for n in CASES])
def test_a_checkpoint_resumes_with_its_draws(name, tmp_path, monkeypatch):
    """Each was interrupted after 50 of the saved fit's 60 draws."""
    (model, y, sampler), whole = CASES[name], svjax.load(FOLDER / f"{name}.nc")
    path = shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path)
    fit, taken = counted(monkeypatch, svjax.fit, model, y, sampler=sampler, checkpoint=path, **RUN)
    assert taken == 10
    for label, draws in whole.draws.items():
        np.testing.assert_array_equal(np.abs(fit.draws[label][:, :50]), np.abs(draws[:, :50]))
    assert any(np.ptp(draws[:, 50:], axis=1).any() for draws in fit.draws.values())


@pytest.mark.slow
def test_a_study_resumes(tmp_path):
    path, truth = shutil.copy(FOLDER / "study.checkpoint", tmp_path), {"mu": -0.5, "phi": 0.9, "sigma": 0.4}
    study = quietly(svjax.simulation_study, svjax.SV(), truth, n=60, replications=3, checkpoint=path, **RUN)
    assert len(study.replications) == 9 and np.isfinite(study.replications["mean"]).all()
