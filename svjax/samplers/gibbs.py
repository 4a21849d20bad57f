"""The SV papers' Gibbs samplers."""

from dataclasses import dataclass
from typing import ClassVar

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_flag
from svjax.models.base import Model
from svjax.priors import Normal
from svjax.samplers.base import Sampler
from svjax_kernels.capabilities import HasDynamics
from svjax_kernels.densities.log_chi_square import MIXTURES
from svjax_kernels.warmup.base import WarmUp

_LOG_CONCAVE = {"errors='t'", "errors='ged'"}  # in h, as the proposals assume


def unsupported_part(model: Model, data: Data, supported: set[str]) -> str | None:
    """`supported` holds whole options, such as "errors='t'", or the names of those that may take any value."""
    if not isinstance(model.process, HasDynamics):
        return repr(model)
    parts = [f"{name}={value!r}" for name, value in model.chosen_options().items()] + list(data.extras)
    return next((part for part in parts if not {part, part.partition("=")[0]} & supported), None)


@dataclass(frozen=True, kw_only=True)
class _GibbsSampler(Sampler):
    wanted_ess: ClassVar = 400
    takes_padding: ClassVar = False


@dataclass(frozen=True, kw_only=True)
class SingleMove(_GibbsSampler):
    """Each h_t by accept-reject given its neighbours, and the parameters by Gibbs and MH steps."""

    name: ClassVar = "single-move"
    default_warmup: ClassVar = 5000
    default_draws: ClassVar = 25000

    def refusal(self, model: Model, data: Data) -> str | None:
        return unsupported_part(model, data, {*_LOG_CONCAVE, "mean", "arma", "stationary", "x", "w"})

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.warmup.gibbs import SingleMoveWarmUp

        return SingleMoveWarmUp()


@dataclass(frozen=True, kw_only=True)
class MultiMove(_GibbsSampler):
    """Watanabe and Omori's block sampler, or under leverage Omori and Watanabe's.

    Args:
        knots: how many random knots cut the path into blocks. By default, one for every 40 days.
    """

    knots: int | None = None

    name: ClassVar = "multi-move"
    default_warmup: ClassVar = 1000
    default_draws: ClassVar = 10000

    def __post_init__(self) -> None:
        if self.knots is not None:
            check_count("knots", self.knots, 0)

    def refusal(self, model: Model, data: Data) -> str | None:
        if self.knots is not None and self.knots > data.days - 2:
            raise InputError(
                f"{self.knots} knots are too many for {data.days} days; the most is {data.days - 2}"
            )
        if model.chosen_options().get("leverage") is True:
            part = unsupported_part(model, data, {"leverage=True"})
            return part and f"leverage=True with {part}"
        return unsupported_part(model, data, _LOG_CONCAVE)

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.warmup.gibbs import MultiMoveWarmUp

        return MultiMoveWarmUp(self.knots, warmup > 0)


@dataclass(frozen=True, kw_only=True)
class Mixture(_GibbsSampler):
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

    def __post_init__(self) -> None:
        check_choice("number of components", self.components, MIXTURES)
        check_choice("parameter_step", self.parameter_step, ("tailored", "tailored-hessian", "nuts"))
        check_flag("exact", self.exact)

    def refusal(self, model: Model, data: Data) -> str | None:
        for parameter in model.free_parameters(data) if isinstance(model.process, HasDynamics) else ():
            if parameter.name == "mu" and not isinstance(parameter.prior, Normal):
                return f"the prior {parameter.prior} on mu, since it integrates out only a normal one"
        return unsupported_part(model, data, {"errors='t'", "leverage=True"})

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        from svjax_kernels.warmup.gibbs import MixtureWarmUp

        return MixtureWarmUp(self.components, self.parameter_step, self.exact, warmup > 0)
