import json
import math

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import svjax
from svjax import priors as p
from svjax.models.parameters import Parameter, build_space

INF = math.inf
CASES = [
    (p.Normal(1, 2), -INF, INF, stats.norm(1, 2).pdf),
    (p.HalfNormal(2), 0, INF, stats.halfnorm(0, 2).pdf),
    (p.LogNormal(-1, 0.5), 0, INF, stats.lognorm(0.5, scale=math.exp(-1)).pdf),
    (p.Uniform(0.2), -1, 1, stats.uniform(0.2, 0.8).pdf),
    (p.Beta(20, 1.5), -1, 1, stats.beta(20, 1.5, -1, 2).pdf),
    (p.Exponential(0.1, shift=2), 2, INF, stats.expon(2, 10).pdf),
    (p.Squared(p.Gamma(0.5, 0.5)), 0, INF, stats.halfnorm().pdf),
    (
        p.Squared(p.InverseGamma(2.5, 0.025)),
        0,
        INF,
        lambda x: 2 * x * stats.invgamma(2.5, scale=0.025).pdf(x * x),
    ),
    (
        p.Truncated(p.Gamma(2, 0.8)),
        2,
        INF,
        lambda x: stats.gamma(2, scale=1.25).pdf(x) / stats.gamma(2, scale=1.25).sf(2),
    ),
    (p.Truncated(p.Normal(0, 1), high=0.5), -INF, INF, stats.truncnorm(-INF, 0.5).pdf),
]


@pytest.mark.parametrize(("prior", "low", "high", "density"), CASES)
def test_priors_are_normalised_and_match_scipy(x64, prior, low, high, density):
    parameter = Parameter("x", prior, 0.0, low, high)
    resolved, space = parameter.resolved_prior(), build_space([parameter], {})
    for probability in (0.1, 0.8):
        x = resolved.quantile(probability)
        assert np.exp(space.prior("x").log_density(x)) == pytest.approx(density(x), rel=1e-10)
        assert integrate.quad(density, resolved.support[0], x)[0] == pytest.approx(probability, abs=1e-7)
        assert space.constrain(space.unconstrain({"x": x}))[0]["x"] == pytest.approx(x)
    grid = np.linspace(-25, 25, 5001)
    assert np.exp(jax.vmap(space.constrain)(grid[:, None])[1]).sum() * 0.01 == pytest.approx(1, abs=1e-7)
    assert p.from_plain(json.loads(json.dumps(p.to_plain(prior)))) == prior


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: p.Normal(0, -1), "sd must be"),
        (lambda: p.Beta("a", 1), "a must be"),
        (lambda: p.Uniform(1, 0), "low < high"),
        (lambda: p.Squared(3), "takes a prior"),
        (lambda: svjax.SV(priors={"phi": p.Normal(0.9, 0.1)}), "phi.*outside.*Truncated"),
        (lambda: svjax.SV(priors={"phi": p.Uniform(0, 2)}), "phi.*outside"),
        (lambda: svjax.SV(errors="t", priors={"nu": p.Gamma(2, 0.1)}), "nu.*outside"),
        (lambda: svjax.SV(priors={"mu": p.Beta(2, 2)}), "mu.*bounded interval"),
        (lambda: svjax.SV(priors={"sigma": p.Squared(p.Normal(0, 1))}), "positive values"),
        (lambda: svjax.SV(priors={"phi": p.Truncated(p.Normal(50, 1))}), "no mass"),
        (lambda: svjax.SV(priors={"phi": 0.9}), "fixed="),
        (lambda: svjax.SV(priors={"rho": p.Beta(1, 1)}), "'rho'.*'mu', 'phi', 'sigma'"),
    ],
)
def test_bad_priors_name_their_cause(make, message):
    with pytest.raises(svjax.InputError, match=message):
        make()
