"""Stochastic volatility."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from svjax.data.labels import TableLike, label
from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_number
from svjax.families.sv.collapsed import SummedOnGrid
from svjax.families.sv.correlated_jumps import CorrelatedJumpProcess
from svjax.families.sv.dynamics import AR1, Dynamics, RandomWalk, Unrestricted
from svjax.families.sv.higher_orders import Autoregression, LongMemory
from svjax.families.sv.jump_moves import CorrelatedJumpTarget
from svjax.families.sv.measurements import MEASUREMENTS
from svjax.families.sv.process import SVProcess
from svjax.families.sv.same_day import SameDayProcess
from svjax.families.sv.superposition import Superposition
from svjax.families.sv.target import SVTarget
from svjax.models import catalogue
from svjax.models.base import Inputs
from svjax.models.catalogue import centring_constants, centring_of
from svjax.models.parameters import Numbers, Parameter, Values
from svjax.models.preparation import blank_data
from svjax.models.returns import ReturnsModel, Simulation
from svjax.priors import Beta, Normal
from svjax.runtime.precision import float64, make_key
from svjax_kernels.adaptation.templates import Scaling
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Constraint

DYNAMICS: dict[str, type[Dynamics]] = {
    "ar1": AR1,
    "ar": Autoregression,
    "random-walk": RandomWalk,
    "superposition": Superposition,
    "switching": AR1,
    "long-memory": LongMemory,
}

_IN_WORDS = {
    "ar1": "reverts to its mean as a first-order autoregression",
    "ar": "reverts to its mean as an autoregression",
    "random-walk": "follows a random walk",
    "superposition": "is the sum of a slow and a fast autoregression",
    "switching": "is an autoregression about a mean that switches between a calm and a turbulent regime",
    "long-memory": "has long memory: old shocks fade slowly",
    "tauchen-pitts": "Trading volume, as in Tauchen and Pitts's model,",
    "andersen": "Trading volume, as counts in Andersen's model,",
    "realized": "Realised variance",
}
_HIGHEST_ORDER = 12
_simulate = jax.jit(SVProcess.simulate, static_argnums=0)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SV(ReturnsModel):
    """y_t = m_t + exp(h_t/2) ε_t, with a latent log variance h. docs/models.md has the equations.

    Args:
        errors: "normal", "t", "ged", "skew-t", "generalised-t", or an `ErrorLaw` of your own.
        leverage: let today's return move tomorrow's volatility; or with "same-day", today's.
        dynamics: "ar1", "ar", "random-walk", "superposition", "switching" or "long-memory".
        order: of the "ar" dynamics, by default 2. The prior of phi is then that of the first partial autocorrelation.
        stationary: if False, φ of the "ar1" dynamics is unrestricted, to test for a unit root.
        mean: "zero" or "constant".
        arma: the orders (p, q) of ARMA errors.
        in_mean: add b exp(h) to the mean.
        jumps: add rare normal jumps to the returns; or with "correlated", to them and the log variance together.
        measurement: "tauchen-pitts" or "andersen" for volume, or "realized" for realised variance.
        count_unit: the volume that counts as one event in Andersen's model.
        priors: "default", "omori", "stochvol", or a dict that replaces some default priors.
        fixed: values at which to hold parameters, by name.
    """

    leverage: bool | str = False
    dynamics: str = "ar1"
    stationary: bool = True
    jumps: bool | str = False
    measurement: str | None = None
    count_unit: float | None = None

    order: int | None = None

    prior_sets: ClassVar = tuple(catalogue.NAMED_PRIORS)

    def _check_combination(self) -> None:
        check_choice("dynamics", self.dynamics, DYNAMICS)
        check_choice("measurement", self.measurement, (None, *MEASUREMENTS))
        if isinstance(self.leverage, str):
            check_choice("leverage, if it is not True or False,", self.leverage, ("same-day",))
        else:
            self._check_flags("leverage")
        if isinstance(self.jumps, str):
            check_choice("jumps, if it is not True or False,", self.jumps, ("correlated",))
        else:
            self._check_flags("jumps")
        self._check_flags("stationary")
        if self.dynamics == "ar":
            object.__setattr__(
                self, "order", order := check_count("order", 2 if self.order is None else self.order)
            )
            if order > _HIGHEST_ORDER:
                raise InputError(
                    f"order must be at most {_HIGHEST_ORDER}; for more, try dynamics='long-memory'"
                )
        is_mixture = self.error_law.is_normal_mixture
        same_day = self.leverage == "same-day"
        if self.count_unit is not None:
            object.__setattr__(self, "count_unit", check_number("count_unit", self.count_unit, 0))
        arma = any(self.arma)
        volume = self.measurement in ("tauchen-pitts", "andersen")
        clashes = {
            f"order with dynamics={self.dynamics!r}: it is that of 'ar'": self.order is not None
            and self.dynamics != "ar",
            "jumps='correlated' with any dynamics but a stationary 'ar1'": self.jumps == "correlated"
            and (self.dynamics != "ar1" or not self.stationary),
            f"jumps={self.jumps!r} with errors={self.errors!r}: their sum has no closed density": self.jumps
            and not is_mixture,
            f"leverage='same-day' with errors={self.errors!r}: a return given its h would have no closed law": same_day
            and not is_mixture,
            f"leverage='same-day' with jumps={self.jumps!r}": same_day and self.jumps,
            f"leverage='same-day' with dynamics={self.dynamics!r}": same_day
            and self.dynamics not in ("ar1", "random-walk"),
            f"jumps={self.jumps!r} with arma: the jumps could not be summed out": self.jumps and arma,
            "dynamics='switching' with both arma and in_mean: the regimes could not be summed out": (
                self.dynamics == "switching" and arma and self.in_mean
            ),
            f"dynamics='random-walk' with measurement={self.measurement!r}: volume is relative to mu": (
                self.dynamics == "random-walk" and volume
            ),
            f"stationary=False with dynamics={self.dynamics!r}: it frees the phi of 'ar1'": (
                not self.stationary and self.dynamics != "ar1"
            ),
            f"count_unit with measurement={self.measurement!r}: only 'andersen' counts": (
                self.count_unit is not None and self.measurement != "andersen"
            ),
        }
        for text, clashing in clashes.items():
            if clashing:
                raise InputError(f"SV cannot combine {text}")

    @property
    def process(self) -> SVProcess:
        dynamics = (DYNAMICS[self.dynamics] if self.stationary else Unrestricted)(
            bool(self.leverage), self.leverage == "same-day", *([self.order] if self.order else [])
        )
        measurement = MEASUREMENTS.get(self.measurement or "")
        kind = CorrelatedJumpProcess if self.jumps == "correlated" else SVProcess
        return (SameDayProcess if dynamics.same_day else kind)(
            self.error_law,
            self.mean_equation,
            dynamics,
            self.dynamics == "switching",
            bool(self.jumps),
            measurement,
        )

    @property
    def inputs(self) -> Inputs:
        optional = ("x", "w") if self.process.dynamics.is_first_order else ("x",)
        return Inputs("returns", optional=optional, required=("measured",) if self.measurement else ())

    def constant_beside(self, regressors: str) -> str | None:
        if regressors == "w":
            return None if self.dynamics == "random-walk" else "mu"
        return super().constant_beside(regressors)

    @property
    def _has_long_run_mean(self) -> bool:
        return self.stationary and self.dynamics != "random-walk"

    def _catalogue(self, data: Data | None) -> dict[str, Parameter]:
        means, scale = catalogue.mean_parameters(data, self.mean == "constant", self.arma)
        centring = centring_of(data, "w", True) if data and self._has_long_run_mean else None
        volatility = catalogue.volatility_parameters(scale, data.w if data else None, centring)
        every = means + catalogue.shared_parameters(self.error_law) + volatility
        if self.measurement:
            values = (
                np.ones(0)
                if data is None or data.measured is None
                else self._as_read(data.measured.dropna().to_numpy())
            )
            every += catalogue.measurement_parameters(
                values if len(values) else np.ones(1), 2 * math.log(scale)
            )
        known = catalogue.by_name(every, self._prior_set)
        if self.dynamics == "long-memory":
            # d carries the persistence, which the usual priors of φ would claim.
            known["phi"] = replace(known["phi"], prior=Beta(3, 3), start=0.3)
        if self.order:
            lags = catalogue.lag_polynomial("ar", self.order)
            later = Beta(2, 2) if self.order > 1 else None
            known["phi"] = replace(
                known["phi"],
                start=0.95 * np.eye(self.order)[0],
                labels=lags.labels,
                lag_sign=1,
                later_prior=later,
            )
        if not self.stationary:
            known["phi"] = Parameter("phi", Normal(0.5, 1), 0.95, unit=0.02)
        return known

    def declare(self, data: Data | None) -> list[Parameter]:
        process = self.process
        known = self._catalogue(data)
        # A random walk's μ is no parameter, but a user may still set its prior or fix it.
        names = ("mu",) * (self.dynamics == "random-walk" and data is None) + process.dynamics.parameters
        names += (
            ("mu_shift", "p00", "p11") * process.switching + process.errors.parameters + self.mean_names(data)
        )
        names += ("gamma",) * ("w" in self.inputs.extras and (data is None or data.w is not None))
        names += ("kappa", "mu_jump", "sigma_jump") * process.jumps
        names += ("h_jump", "jump_slope") * (self.jumps == "correlated") + (
            process.measurement.parameters if process.measurement else ()
        )
        return [known[name] for name in names]

    def starts(self, data: Data, usual: Values) -> Sequence[Numbers]:
        """Outliers can be put down to a volatility that leaps and forgets, or to heavy tails under a calm one."""
        if self.dynamics == "long-memory":
            return [{"d": 0.1, "phi": 0.9}]
        rivals: list[dict[str, Any]] = [{"phi": 0.4, "sigma": 0.9, "phi2": 0.05, "sigma2": 0.8, "nu": 30.0}]
        if self.errors != "normal" or self.jumps or self.dynamics == "switching":
            rivals.append({"phi": 0.99, "sigma": 0.08, "sigma2": 0.1, "nu": 4.0, "lam": 0.7, "kappa": 0.05})
        if self.order:
            return [{**rival, "phi": rival["phi"] * np.eye(self.order)[0]} for rival in rivals]
        return rivals

    @property
    def first_step_without_moments(self) -> int | None:
        if self.jumps == "correlated":
            size = next(p for p in self.every_parameter(None) if p.name == "h_jump")
            if self.fixed_values.get("h_jump", size.prior_quantile(1 - 1e-9)) >= 1:
                return 2
        # Under leverage the log variance is linear in ε itself, which then has no exponential moment.
        law = self.error_law
        rhos = self.process.dynamics.parameters
        moves = any(self.fixed_values.get(name) != 0 for name in rhos if name.startswith("rho"))
        return 2 if moves and law.has_power_tails and not law.is_normal_mixture else None

    def preferred_sampler(self, vmapped: bool) -> str:
        # The collapsed sampler's filter takes a step for each day, which an accelerator does badly.
        return "collapsed" if self.dynamics == "switching" and not vmapped else "transport"

    def summed_form(self, data: Data) -> type[SummedOnGrid] | None:
        """Each day's step must be alike, and its density must read only its return and its log variance."""
        has_more = self.leverage or self.jumps or self.measurement or self.in_mean or data.w is not None
        return SummedOnGrid if self.dynamics == "switching" and not has_more else None

    @property
    def is_slow(self) -> bool:
        return self.jumps == "correlated"

    def why_no_mle(self) -> str | None:
        return (
            f"no grid gives the likelihood of {reason}" if (reason := self.process.grid_refusal()) else None
        )

    def sentences(self) -> list[str]:
        dynamics = (
            _IN_WORDS[self.dynamics] if self.stationary else "is an autoregression that may have a unit root"
        )
        parts = {
            f"The volatility is never seen directly. Its logarithm has shocks of its own, and {dynamics}.": True,
            "Today's return moves tomorrow's volatility, which is the leverage effect.": self.leverage
            is True,
            "Today's return moves with today's volatility, so its mean is not zero.": self.leverage
            == "same-day",
            "On rare days the return also jumps.": self.jumps,
            "Each jump raises the next day's volatility too.": self.jumps == "correlated",
            f"{_IN_WORDS.get(self.measurement or '')} is a second reading of it.": self.measurement,
        }
        return super().sentences() + [sentence for sentence, holds in parts.items() if holds]

    def constraints(self) -> tuple[Constraint, ...]:
        if self.dynamics != "superposition":
            return ()
        circle = Constraint(("rho1", "rho2"), (1, 1), 1, "rho1² + rho2² < 1", squared=True)
        return (Constraint(("phi1", "phi2"), (-1, 1), 0, "phi2 < phi1"),) + (circle,) * bool(self.leverage)

    def constants(self, data: Data) -> Numbers:
        shared = super().constants(data)
        if self.dynamics != "random-walk":
            return {**shared, **centring_constants(data, "w", True)} if self.stationary else shared
        prior = self.replaced_priors.get("mu", self._catalogue(data.priors_from or data)["mu"].prior)
        if "mu" in self.fixed_values or not isinstance(prior, Normal):
            raise InputError(
                "a random walk starts from the prior of mu, which must be a Normal; a narrow one fixes it"
            )
        return {**shared, "mu": prior.mean, "first_variance": prior.sd**2}

    def constant_scalings(self) -> dict[str, Scaling]:
        is_default = "mu" not in self.replaced_priors and "mu" not in catalogue.NAMED_PRIORS[self._prior_set]
        return {"mu": catalogue.LIKE_LOG_VARIANCE} if self.dynamics == "random-walk" and is_default else {}

    def as_given(self, measured: np.ndarray) -> np.ndarray:
        return np.exp(measured) if self.measurement == "realized" else measured * (self.count_unit or 1)

    def _as_read(self, measured: np.ndarray) -> np.ndarray:
        if self.measurement == "realized":
            return np.log(np.where(measured > 0, measured, 1))
        return np.round(measured / (self.count_unit or 1)) if self.measurement == "andersen" else measured

    def check_data(self, data: Data) -> None:
        if data.measured is None:
            return
        values = data.measured.to_numpy()
        present = data.measured.dropna().to_numpy()
        if not present.size or (present.size > 1 and not np.ptp(self._as_read(present))):
            raise InputError(
                "measured is all missing or constant" + (" in this count_unit" if self.count_unit else "")
            )
        bad = {"realized": values <= 0, "andersen": values < 0}.get(self.measurement or "", np.zeros(1, bool))
        if bad.any():
            raise InputError(
                f"measured is {values[bad][0]:g} at {label(data.y.index, int(bad.argmax()))}, which measurement="
                f"{self.measurement!r} cannot give; mark the day with NaN"
            )
        if self.measurement == "andersen" and self.count_unit is None and np.any(present % 1):
            raise InputError(
                "measured holds fractions; give the volume that counts as one event, as count_unit="
            )

    def data_doubts(self, data: Data) -> list[str]:
        doubts = super().data_doubts(data)
        if data.measured is None:
            return doubts
        if self.measurement == "realized" and not 0.02 < (ratio := data.measured.mean() / data.scale**2) < 50:
            doubts.append(
                f"the realised variance averages {ratio:.2g} times y²; it must be in the squared units of y"
            )
        if self.measurement == "andersen" and self.count_unit is None and data.measured.median() > 1e4:
            doubts.append(
                "these counts are too large for Poisson noise to matter; set count_unit so that a day has 10 to 100"
            )
        return doubts

    def padded_length(self, days: int) -> int:
        # An explosive φ would overflow over days that no data hold in place.
        return super().padded_length(days) if self.stationary else days

    def series(self, data: Data, days: int) -> Series:
        series = super().series(data, days)
        measured: Any = None if series.measured is None else self._as_read(np.asarray(series.measured))
        return series._replace(measured=measured)

    def target(self, data: Data, days: int) -> SVTarget:
        return (CorrelatedJumpTarget if self.jumps == "correlated" else SVTarget)(
            self.process, self.space(data), self.series(data, days)
        )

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

        `params` holds every parameter that the model does not fix.
        """
        data = blank_data(self, n, x=x, w=w)
        values = self.complete(params, data)
        with float64():
            run = jax.tree.map(
                np.array, _simulate(self.process, make_key(seed), values, self.series(data, data.days))
            )
        h = self.process.log_variance(values, run.factors, run.regimes)  # type: ignore[arg-type]
        measured = None if run.measured is None else self.as_given(run.measured)
        regimes = None if run.regimes is None else run.regimes.astype(int)
        return Simulation(run.y, np.asarray(h), regimes, run.jumps, measured)
