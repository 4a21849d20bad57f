import jax.numpy as jnp
import pytest

from svjax_kernels.pytrees import pytree
from svjax_kernels.samplers.sv_target import SVTarget
from tests.joint import charted_step, check_sv_kernel, small_model, transport_kernel
from tests.real_data import MODEL_OPTIONS


@pytest.mark.parametrize(
    "name", ["asv", *(pytest.param(n, marks=pytest.mark.slow) for n in ("sv", "svt", "svged"))]
)
def test_transport_keeps_the_joint_distribution(name):
    model = small_model(**MODEL_OPTIONS[name])
    result = check_sv_kernel(model, charted_step(model, transport_kernel), sweeps=4)
    assert result.passed, result.table


@pytree
class WithoutJacobian(SVTarget):
    def path(self, guide, params, latent):
        return SVTarget.path(self, guide, params, latent)[0], jnp.zeros(())


def test_transport_fails_without_its_jacobian():
    model = small_model()
    step = charted_step(model, transport_kernel, lambda t: WithoutJacobian(t.law, t.space, t.series))
    assert check_sv_kernel(model, step, sweeps=4).p_value < 1e-10
