from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import pytest

from svjax.families.sv.target import RegimeGibbs, SVTarget
from svjax_kernels.mcmc.transport import TransportHMC
from svjax_kernels.platforms import associative
from svjax_kernels.pytrees import in_float32, pytree
from tests.joint import check_sv_kernel, mapped_step, small_model, transport_kernel
from tests.real_data import MODEL_OPTIONS


@pytest.mark.parametrize(
    "name", ["asv", *(pytest.param(n, marks=pytest.mark.slow) for n in ("sv", "svt", "svged"))]
)
def test_transport_keeps_the_joint_distribution(name):
    model = small_model(**MODEL_OPTIONS[name])
    result = check_sv_kernel(model, mapped_step(model, transport_kernel), sweeps=4)
    assert result.passed, result.table


# Between them, these hold every part of the family.
COMBINATIONS = {
    "t, leverage, jumps": {"errors": "t", "leverage": True, "jumps": True, "measurement": "realized"},
    "GED, leverage, mean": {
        "errors": "ged",
        "leverage": True,
        "mean": "constant",
        "arma": (2, 1),
        "in_mean": True,
        "regressors": True,
    },
    "skew-t, leverage": {"errors": "skew-t", "leverage": True},
    "generalised t": {"errors": "generalised-t"},
    "same-day leverage": {"leverage": "same-day"},
    "same-day leverage, t": {"leverage": "same-day", "errors": "t", "mean": "constant", "regressors": True},
    "random walk": {"dynamics": "random-walk", "leverage": True},
    "superposition": {"dynamics": "superposition", "leverage": True, "measurement": "andersen"},
    "switching": {"dynamics": "switching", "leverage": True, "measurement": "tauchen-pitts"},
    "long memory": {"dynamics": "long-memory", "leverage": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMBINATIONS)
def test_every_part_keeps_the_joint_distribution(name):
    model = small_model(**COMBINATIONS[name])
    step = mapped_step(model, lambda mapped: transport_kernel(mapped, 7, 0.7), moves=8, scale=0.3)
    # With 4,000, this seed is one of the thousand that fail a right kernel for switching. More is the harder test.
    count = 16_000 if name == "switching" else 4000
    result = check_sv_kernel(model, step, padding=3 * (name == "long memory"), sweeps=1, replications=count)
    assert result.passed, result.table


@pytest.mark.slow
def test_gibbs_steps_for_the_regimes_keep_the_joint_distribution():
    model = small_model(dynamics="switching")
    step = mapped_step(model, lambda mapped: RegimeGibbs(transport_kernel(mapped)), moves=8)
    result = check_sv_kernel(model, step, sweeps=1)
    assert result.passed, result.table


@pytest.mark.slow
def test_an_expanded_map_with_float32_kicks_keeps_the_joint_distribution():
    def kernel(mapped):
        return replace(transport_kernel(mapped, 7, 0.7), kick_target=in_float32(mapped))

    model = small_model(leverage=True)
    step = mapped_step(model, kernel, moves=8, scale=0.3, expanded=True)
    result = check_sv_kernel(model, step, sweeps=1, replications=4000)
    assert result.passed, result.table


@pytree
class WithoutJacobian(SVTarget):
    def path(self, sites, params, latent):
        return SVTarget.path(self, sites, params, latent)._replace(log_density=jnp.zeros(()))


@pytest.mark.slow
def test_transport_fails_without_its_jacobian():
    model = small_model()
    step = mapped_step(model, transport_kernel, lambda t: WithoutJacobian(t.process, t.space, t.series))
    assert check_sv_kernel(model, step, sweeps=4).p_value < 1e-10


@pytest.mark.slow
def test_the_accelerators_kernel_keeps_the_joint_distribution():
    def kernel(mapped):
        def step(key, state):
            with associative(True):
                return TransportHMC(mapped, 5.0, 1.2, 4, in_float32(mapped)).step(key, state)

        return SimpleNamespace(step=step)

    model = small_model(leverage=True)
    result = check_sv_kernel(
        model, mapped_step(model, kernel, moves=8, scale=0.3), 8, sweeps=1, replications=4000
    )
    assert result.passed, result.table
