"""GARCH models, with and without regimes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from svjax.data.labels import TableLike, label
from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_number
from svjax.families.garch.collapsed import SummedRegimes
from svjax.families.garch.process import FilterableProcess, GARCHProcess, PathDependentProcess
from svjax.families.garch.samplers import GibbsHMC
from svjax.models import catalogue
from svjax.models.base import Inputs
from svjax.models.catalogue import centring_constants, centring_of, coefficients, least_squares
from svjax.models.parameters import Numbers, Parameter, Values
from svjax.models.preparation import blank_data
from svjax.models.returns import ReturnsModel, Simulation
from svjax.priors import Beta, HalfNormal, Normal
from svjax.runtime.precision import float64, make_key
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.templates import Scaling
from svjax_kernels.densities.space import Anchor, Constraint
from svjax_kernels.pytrees import Method

_KINDS = {
    "garch": "a weighted sum of yesterday's variance and yesterday's squared shock",
    "gjr": "a weighted sum of yesterday's variance and yesterday's squared shock, with extra weight on a fall",
    "egarch": "set, in logarithms, by yesterday's variance and by the size and sign of yesterday's shock",
}
_STATIONARY = Constraint(("alpha", "beta"), (1, 1), 1, "alpha + beta < 1", reason=catalogue.INTEGRATED)


def _quadratic_starts(variance: float) -> Sequence[Numbers]:
    """One huge day can be explained by a variance that hardly reacts, or by one that forgets at once."""
    shapes = (
        (0.002, 0.997, 0.1),
        (0.01, 0.98, 1),
        (0.04, 0.955, 0.5),
        (0.3, 0.65, 1),
        (0.2, 0.15, 1),
        (0.9, 0.05, 3),
    )
    return [
        {"omega": share * (1 - alpha - beta) * variance, "alpha": alpha, "gamma": alpha / 10, "beta": beta}
        for alpha, beta, share in shapes
    ]


def _exponential_parameters(data: Data | None) -> list[Parameter]:
    slopes = "eta" if data and centring_of(data, "w", True) else None
    anchor = Anchor(slopes, "w_means", ("beta",), "log_variance")
    return [
        # In other units omega gains (1 - beta) times a constant, so its default prior is centred there.
        Parameter("omega", Normal(0, 0.5), 0.0, unit=0.1, anchor=anchor),
        Parameter("alpha", Normal(0, 0.5), 0.15, unit=0.1),
        Parameter("gamma", Normal(0, 0.5), 0.0, unit=0.1),
        Parameter("beta", Beta(5, 1.5), 0.95, -1, 1),
    ]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _GARCHFamily(ReturnsModel):
    start_variance: float | None = None

    prior_sets: ClassVar = tuple(catalogue.NAMED_PRIORS)

    def _check_combination(self) -> None:
        if self.start_variance is not None:
            object.__setattr__(self, "start_variance", check_number("start_variance", self.start_variance, 0))

    def _declare(
        self, data: Data | None, variance_names: tuple[str, ...], exponential: bool = False
    ) -> list[Parameter]:
        means, scale = catalogue.mean_parameters(data, self.mean == "constant", self.arma)
        variance = _exponential_parameters(data) if exponential else catalogue.quadratic_parameters(scale**2)
        known = catalogue.by_name(
            means + catalogue.shared_parameters(self.error_law) + variance, self._prior_set
        )
        return [known[name] for name in self.mean_names(data) + variance_names + self.error_law.parameters]

    def constants(self, data: Data) -> Numbers:
        given = {} if self.start_variance is None else {"start_variance": self.start_variance}
        return {**super().constants(data), **given}

    def simulate(
        self,
        params: Mapping[str, ArrayLike],
        n: int | None = None,
        *,
        x: TableLike | None = None,
        w: TableLike | None = None,
        seed: int = 0,
    ) -> Simulation:
        """Draw `n` days: by default one for each row of the regressors, or else 1,000.

        Without a `start_variance` the series sets out from the unconditional variance.
        """
        self.check_data(data := blank_data(self, n, x=x, w=w))
        values = self.complete(params, data)
        with float64():
            run = Runner().call(
                Method(self.process, "simulate_days"), make_key(seed), values, self.series(data, data.days)
            )
            y, h, regimes = jax.tree.map(lambda part: np.array(part)[:, 0], (run.y, run.h, run.regime))
        return Simulation(y, h, None if regimes is None else regimes.astype(int))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GARCH(_GARCHFamily):
    """v_t = omega + alpha e²_{t-1} + beta v_{t-1}, or an asymmetric relative. docs/garch.md has the equations.

    Args:
        kind: "garch", "gjr" or "egarch". Each takes regressors `w` for its variance, with coefficients `eta`.
        start_variance: v and e² before the first day. By default, the mean squared residual.
        errors, mean, arma, in_mean, priors, fixed: as for `SV`.
    """

    kind: str = "garch"

    def _check_combination(self) -> None:
        check_choice("kind", self.kind, _KINDS)
        super()._check_combination()

    @property
    def process(self) -> GARCHProcess:
        return GARCHProcess(self.error_law, self.mean_equation, self.kind)

    def sentences(self) -> list[str]:
        return [*super().sentences(), f"The variance is {_KINDS[self.kind]}."]

    def declare(self, data: Data | None) -> list[Parameter]:
        names = ("omega", "alpha", "beta") if self.kind == "garch" else ("omega", "alpha", "gamma", "beta")
        declared = self._declare(data, names, self.kind == "egarch")
        return declared if data is not None and data.w is None else [*declared, self._regressors(data)]

    def _regressors(self, data: Data | None) -> Parameter:
        # Where omega and the regressors must be positive, their zero has a meaning.
        centring = centring_of(data, "w", True) if data and self.kind == "egarch" else None
        eta = coefficients("eta", data.w if data else None, centring, 0.5, 0.1)
        if self.kind == "egarch":
            return eta
        variance = least_squares(data, self.has_mean).spread ** 2 if data else 1.0
        sizes: dict[str, Any] = {
            "start": 0.03 * variance * eta.prior_scale,
            "unit": variance * eta.prior_scale,
        }
        return replace(
            eta,
            prior=HalfNormal(0.5 * variance),
            low=0,
            includes_low=True,
            scaling=catalogue.LIKE_VARIANCE,
            **sizes,
        )

    @property
    def inputs(self) -> Inputs:
        return Inputs("returns", optional=("x", "w"))

    def constant_beside(self, regressors: str) -> str | None:
        return "omega" if regressors == "w" else super().constant_beside(regressors)

    def check_data(self, data: Data) -> None:
        if self.kind != "egarch" and data.w is not None and (bad := np.argwhere(data.w.to_numpy() < 0)).size:
            raise InputError(
                f"column {data.w.columns[bad[0, 1]]!r} of w is negative at {label(data.y.index, bad[0, 0])}, which "
                'could make the variance negative. Shift or square it, or use kind="egarch"'
            )

    def starts(self, data: Data, usual: Values) -> Sequence[Numbers]:
        if self.kind != "egarch":
            return _quadratic_starts(data.scale**2)
        level = usual["log_variance"]
        shapes = ((0.02, 0.995), (0.1, 0.99), (-0.03, 0.97), (0.4, 0.7), (0.3, 0.1), (0.1, -0.6))
        return [{"omega": (1 - beta) * level, "alpha": alpha, "beta": beta} for alpha, beta in shapes]

    def preferred_sampler(self, vmapped: bool) -> str:
        return "transport"  # which mixes as well as NUTS here, and compiles in half the time

    @property
    def first_step_without_moments(self) -> int | None:
        # The log variance is linear in |ε|, and a t variable has no exponential moment (Nelson, 1991).
        alpha, gamma = (self.fixed_values.get(name, math.inf) for name in ("alpha", "gamma"))
        return (
            2
            if self.kind == "egarch" and self.error_law.has_power_tails and alpha + np.abs(gamma) > 0
            else None
        )

    def constraints(self) -> tuple[Constraint, ...]:
        if self.kind != "gjr":
            return (_STATIONARY,) if self.kind == "garch" else ()
        return catalogue.gjr_constraints()

    def constants(self, data: Data) -> Numbers:
        if self.kind != "egarch":
            return super().constants(data)
        scale = least_squares(data, self.has_mean).spread
        return {
            **super().constants(data),
            **centring_constants(data, "w", True),
            "log_variance": 2 * math.log(scale),
        }

    def constant_scalings(self) -> dict[str, Scaling]:
        return {"log_variance": catalogue.LIKE_LOG_VARIANCE} if self.kind == "egarch" else {}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MSGARCH(_GARCHFamily):
    """GARCH whose intercept is omega + omega_shift S_t, for a hidden two-state Markov chain S.

    Args:
        form: "path-dependent", in which the variance remembers every past regime; or "gray", "klaassen" or
            "haas", which a filter can track. With `beta` fixed at 0 every form is MS-ARCH.
        start_variance, errors, mean, arma, priors, fixed: as for `GARCH`.
    """

    form: str = "path-dependent"

    usual_starts: ClassVar = 6

    def _check_combination(self) -> None:
        check_choice("form", self.form, ("path-dependent", "gray", "klaassen", "haas"))
        if self.in_mean:
            raise InputError(
                "MSGARCH cannot combine regimes with in_mean=True: the residuals would depend on their path"
            )
        super()._check_combination()

    @property
    def is_path_dependent(self) -> bool:
        return self.form == "path-dependent" and self.fixed_values.get("beta") != 0

    @property
    def process(self) -> PathDependentProcess | FilterableProcess:
        parts = self.error_law, self.mean_equation
        if self.is_path_dependent:
            return PathDependentProcess(*parts)
        return FilterableProcess(*parts, "klaassen" if self.form == "path-dependent" else self.form)

    def sentences(self) -> list[str]:
        switching = f"a constant that switches between a calm and a turbulent regime (the {self.form} form)"
        return [*super().sentences(), f"The variance is {_KINDS['garch']}, plus {switching}."]

    def declare(self, data: Data | None) -> list[Parameter]:
        parameters = self._declare(data, ("omega", "omega_shift", "alpha", "beta", "p00", "p11"))
        return [replace(p, start=0.75) if p.name == "beta" else p for p in parameters]

    def starts(self, data: Data, usual: Values) -> Sequence[Numbers]:
        variance = data.scale**2
        return [
            {"omega": 0.01 * variance, "omega_shift": 0.05 * variance, "alpha": 0.04, "beta": 0.94},
            {"omega": 0.3 * variance, "omega_shift": 1.5 * variance, "alpha": 0.1, "beta": 0.2},
            {"omega": 0.02 * variance, "omega_shift": 3 * variance, "alpha": 0.05, "beta": 0.9, "p11": 0.85},
        ]

    def constraints(self) -> tuple[Constraint, ...]:
        return (_STATIONARY,)

    def why_no_mle(self) -> str | None:
        return (
            (
                "its variance depends on the whole path of the regimes, so no filter gives the likelihood, as one does "
                "for form='klaassen', 'gray' or 'haas'"
            )
            if self.is_path_dependent
            else None
        )

    def preferred_sampler(self, vmapped: bool) -> str:
        if self.form != "path-dependent":
            return super().preferred_sampler(vmapped)
        return GibbsHMC.name if vmapped else "collapsed"

    def summed_form(self, data: Data) -> type[SummedRegimes] | None:
        return SummedRegimes if self.is_path_dependent else None
