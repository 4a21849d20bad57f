"""Stochastic volatility."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from svjax.data.series import Data, warn_if_not_returns, warn_if_zeros_matter
from svjax.exceptions import InputError, check_choice, check_count, check_flag
from svjax.inference.runtime import float64, make_key
from svjax.models.base import Model
from svjax.models.catalogue import NAMED_PRIORS, catalogue
from svjax.models.parameters import Parameter
from svjax_kernels.densities.dynamics import AR1
from svjax_kernels.densities.errors import ERROR_LAWS
from svjax_kernels.densities.sv import Series, SVLaw
from svjax_kernels.samplers.sv_target import SVTarget

# An exact zero rewards h → -∞ without bound. Read as this share of the data's scale, it cannot.
_SIZE_OF_ZERO = 1e-5

_simulate = jax.jit(SVLaw.simulate, static_argnums=(0, 3))


@dataclass(frozen=True, eq=False)
class Simulation:
    """Returns `y`, and the true log variance `h` behind them."""

    y: np.ndarray
    h: np.ndarray


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SV(Model):
    """y_t = exp(h_t/2) ε_t, with a latent log variance h. docs/models.md has the equations.

    Args:
        errors: "normal", "t" or "ged".
        leverage: let today's return move tomorrow's volatility.
        dynamics: "ar1".
        mean: "zero".
        priors: "default", "omori", "stochvol", or a dict that replaces some default priors.
        fixed: values at which to hold parameters, by name.
    """

    errors: str = "normal"
    leverage: bool = False
    dynamics: str = "ar1"
    mean: str = "zero"

    prior_sets: ClassVar = tuple(NAMED_PRIORS)
    samplers: ClassVar = ("transport", "nuts", "mixture", "multi-move", "single-move")

    def __post_init__(self) -> None:
        check_choice("errors", self.errors, ERROR_LAWS)
        check_choice("dynamics", self.dynamics, ["ar1"])
        check_choice("mean", self.mean, ["zero"])
        object.__setattr__(self, "leverage", check_flag("leverage", self.leverage))
        if self.leverage and self.errors != "normal":
            raise InputError(f"leverage needs normal errors, not {self.errors!r}")
        super().__post_init__()

    @property
    def law(self) -> SVLaw:
        return SVLaw(ERROR_LAWS[self.errors], AR1(self.leverage))

    def parts(self) -> list[str]:
        """How this model differs from the basic one, as the user would write it."""
        return [f"{name}={value!r}" for name, value in self.chosen_options().items()]

    def declare(self, data: Data | None) -> list[Parameter]:
        known = catalogue(self._prior_set, data)
        return [known[name] for name in self.law.dynamics.parameters + self.law.errors.parameters]

    def check_data(self, data: Data) -> None:
        warn_if_not_returns(data)
        warn_if_zeros_matter(data)

    def series(self, data: Data, days: int) -> Series:
        y = np.pad(data.y.to_numpy(), (0, days - data.days), constant_values=np.nan)
        arrays: tuple[Any, Any] = (
            np.nan_to_num(np.where(y == 0, _SIZE_OF_ZERO * data.scale, y)),
            1.0 - np.isnan(y),
        )
        return Series(*arrays)

    def target(self, data: Data, days: int) -> SVTarget:
        return SVTarget(self.law, self.space(data), self.series(data, days))

    def simulate(self, params: Mapping[str, Any], n: int = 1000, *, seed: int = 0) -> Simulation:
        """Draw `n` days. `params` holds every parameter that the model does not fix."""
        values, n = self.complete(params, None), check_count("n", n)
        with float64():
            y, factors = _simulate(self.law, make_key(seed), values, n)
        return Simulation(np.array(y), values["mu"] + np.sum(factors, axis=0))
