"""The mixture sampler, and the warm-up that learns where its parameter step should look."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from svjax.data.series import Data
from svjax.engine.runner import PILOT_CHAINS, Runner
from svjax.exceptions import check_choice, check_flag
from svjax.models.base import Model
from svjax.priors import Normal
from svjax.samplers.base import Sampler
from svjax.samplers.gibbs import starting_key, starting_points, typical_values, unsupported_part
from svjax_kernels.densities.log_chi_square import MIXTURES, OFFSETS
from svjax_kernels.samplers.chain import Kernel
from svjax_kernels.samplers.mixture_model import MixtureModel
from svjax_kernels.samplers.tailored import Proposal

_WINDOW_SHARES = np.cumsum([0, 0.02, 0.03, 0.05, 0.1, 0.2, 0.2, 0.2, 0.2])
_UNCORRECTED_WINDOWS = 4
_LOW_ACCEPTANCE = 0.6
_MAX_NEWTON_STEPS = 4


def _typical_proposal(runner: Runner, kernel: Any, states: list[Any], theta: np.ndarray) -> Proposal:
    """At `theta`, with the curvature averaged over the chains' indicators."""
    from svjax_kernels.samplers import mixture

    nudge, curvature = 1e-5, np.zeros((len(theta), len(theta)))
    for state in states if len(theta) else []:
        gradient = partial(runner.clock.call, mixture.Mixture.gradient, kernel, state)
        gradients = np.array(
            [gradient(point) for point in theta + nudge * np.eye(len(theta) + 1, len(theta))]
        )
        curvature += (gradients[-1] - gradients[:-1]) / nudge / len(states)
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature + curvature.T) / 2)
    roots = np.sqrt(np.maximum(np.abs(values), 0.25))
    parts: list[Any] = [theta, vectors / roots, (vectors * roots).T]
    return Proposal(*parts)


def _motion_coordinates(space: Any, params: Any) -> Any:
    from svjax_kernels.samplers.mixture import MOTION

    return space.only(MOTION, params).unconstrain(params)


@dataclass(frozen=True, kw_only=True)
class Mixture(Sampler):
    """Kim, Shephard and Chib's sampler, with Omori, Chib, Shephard and Nakajima's leverage.

    Args:
        components: 10 or 7 normals for log ε².
        parameter_step: how (φ, σ, ρ) move given the indicators. "tailored" proposes about their mode, with
            a curvature learnt in the warm-up, and one time in twenty by a random walk; "tailored-hessian"
            takes the Hessian on every sweep, as the paper does, at several times the cost; "nuts" is NUTS
            within Gibbs.
        exact: correct the approximation in an accept step. If False, the draws are the paper's
            approximate ones, and `Fit.weights` holds their importance weights.
    """

    components: int = 10
    parameter_step: str = "tailored"
    exact: bool = True

    name: ClassVar = "mixture"
    default_warmup: ClassVar = 500
    default_draws: ClassVar = 5000
    wanted_ess: ClassVar = 400
    tunes: ClassVar = True

    def __post_init__(self) -> None:
        check_choice("number of components", self.components, MIXTURES)
        check_choice("parameter_step", self.parameter_step, ("tailored", "tailored-hessian", "nuts"))
        check_flag("exact", self.exact)

    def refusal(self, model: Model, data: Data) -> str | None:
        for parameter in model.free_parameters(data):
            if parameter.name == "mu" and not isinstance(parameter.prior, Normal):
                return f"the prior {parameter.prior} on mu, since it integrates out only a normal one"
        return unsupported_part(model, data, {"errors='t'", "leverage=True"})

    def warm_up(
        self, runner: Runner, model: Model, data: Data, chains: int, warmup: int
    ) -> tuple[Kernel, list[Any]]:
        from svjax_kernels.samplers import mixture

        target, anchor, starts = starting_points(runner, model, data, chains)
        offset: Any = np.float64(OFFSETS[self.components] * data.scale**2)
        theta = np.asarray(runner.clock.call(_motion_coordinates, target.space, anchor))
        searching: Any = np.int64(_MAX_NEWTON_STEPS)
        off: Any = np.False_
        kernel: Any = mixture.Mixture(
            MixtureModel(target, offset, self.components),
            anchor,
            _typical_proposal(runner, None, [], theta),
            searching,
            off,
            self.parameter_step,
            self.exact,
        )
        keys = [starting_key(runner, chain, stream=1) for chain in range(chains)]
        states = [
            runner.clock.call(mixture.Mixture.init, kernel, *start)
            for start in zip(keys, starts, strict=True)
        ]
        steps = 1 if self.parameter_step == "tailored" else 3
        for window, draws in enumerate(np.diff(np.round(_WINDOW_SHARES * warmup)).astype(int).tolist()):
            theta = np.asarray(runner.clock.call(_motion_coordinates, target.space, kernel.anchor))
            kernel = replace(kernel, typical=_typical_proposal(runner, kernel, states[:PILOT_CHAINS], theta))
            if settled := window >= _UNCORRECTED_WINDOWS:
                kernel = replace(kernel, newton_steps=np.int64(steps), correcting=np.True_)
            if draws:
                states, params, stats, _ = runner.run(kernel, states, draws)
                recent = {name: values[:PILOT_CHAINS, draws // 4 :] for name, values in params.items()}
                kernel = replace(kernel, anchor=typical_values(anchor, recent))
                rates = stats.get("parameter_acceptance_rate", np.ones(1))[:PILOT_CHAINS]
                steps = min(steps + (settled and rates.mean() < _LOW_ACCEPTANCE), _MAX_NEWTON_STEPS)
        return kernel, states
