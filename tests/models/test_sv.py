import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

import svjax
from svjax.priors import Normal

PARAMS = {"mu": -1.0, "phi": 0.9, "sigma": 0.3}


def test_simulation_follows_the_model():
    n, model = 50_000, svjax.SV(leverage=True)
    run = model.simulate({**PARAMS, "rho": -0.6}, n=n, seed=1)
    error, shock = run.y * np.exp(-run.h / 2), (run.h[1:] + 1 - 0.9 * (run.h[:-1] + 1)) / 0.3
    assert min(stats.kstest(error, "norm").pvalue, stats.kstest(shock, "norm").pvalue) > 1e-3
    assert np.corrcoef(error[:-1], shock)[0, 1] == pytest.approx(-0.6, abs=4 * 0.64 / np.sqrt(n))
    assert abs(np.corrcoef(error[1:], shock)[0, 1]) < 4 / np.sqrt(n)
    np.testing.assert_array_equal(run.y, model.simulate({**PARAMS, "rho": -0.6}, n=n, seed=1).y)


def test_simulation_takes_fixed_values():
    fixed = svjax.SV(fixed={"phi": 0.9}).simulate({"mu": -1, "sigma": 0.3}, n=20)
    np.testing.assert_array_equal(fixed.y, svjax.SV().simulate(PARAMS, n=20).y)


def test_models_are_immutable_values():
    model = svjax.SV(errors="t", priors="omori", fixed={"nu": 8}).with_priors(mu=Normal(0, 3))
    assert pickle.loads(pickle.dumps(model)) == model != svjax.SV(errors="t")
    assert eval(repr(model), {"SV": svjax.SV, "Normal": Normal}) == model
    assert [p.prior for p in model.every_parameter(None)][:2] == [Normal(0, 3), svjax.priors.Beta(20, 1.5)]
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.errors = "ged"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: svjax.SV(errors="cauchy"), "'normal', 't', 'ged'"),
        (lambda: svjax.SV(priors="flat"), "'omori', 'stochvol'"),
        (lambda: svjax.SV(levrage=True), "'leverage'"),
        (lambda: svjax.SV(leverage="yes"), "True or False"),
        (lambda: svjax.SV(fixed={"phi": 1.2}), "phi = 1.2 is outside"),
        (lambda: svjax.SV(fixed={"mu": 0}, priors={"mu": Normal(0, 1)}), "both fixed"),
        (lambda: svjax.SV().simulate({"mu": 0}), "no value for 'phi', 'sigma'"),
        (lambda: svjax.SV().simulate({**PARAMS, "nu": 5}), "names 'nu'"),
        (lambda: svjax.SV().simulate({**PARAMS, "sigma": -1}), "sigma"),
        (lambda: svjax.SV().simulate(PARAMS, n=0), "n must be"),
        (lambda: svjax.SV(fixed={"phi": 0.5}).simulate(PARAMS), "fixes it at 0.5"),
    ],
)
def test_bad_options_name_their_cause(make, message):
    with pytest.raises(svjax.InputError, match=message):
        make()
