"""Markov-switching regression, with Hamilton's (1989) autoregression in the deviations from each regime's mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike
from scipy import special

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count, check_flag
from svjax.families.structural.model import ReadyModel
from svjax.models import catalogue
from svjax.models.catalogue import LIKE_MEAN, centring_constants, least_squares, regression_parameters
from svjax.models.parameters import Numbers, Parameter, Values
from svjax.priors import Beta, Gamma, Normal
from svjax.runtime.precision import float64
from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.series import Mean, Series, regress
from svjax_kernels.densities.space import Anchor, Constraint
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.filters import hamilton
from svjax_kernels.linalg.recurrences import lag
from svjax_kernels.pytrees import Params


def free_transitions(regimes: int, origin: int) -> list[int]:
    """The destinations whose chances are parameters: every one but the last of the other regimes."""
    implied = max(j for j in range(regimes) if j != origin)
    return [origin] + [j for j in range(regimes) if j not in (origin, implied)]


def transition_matrix(params: Params, regimes: int) -> Array:
    rows = []
    for origin in range(regimes):
        free = {j: params[f"p{origin}{j}"] for j in free_transitions(regimes, origin)}
        rows.append([free.get(j, 1 - sum(free.values())) for j in range(regimes)])
    return jnp.array(rows)


@dataclass(frozen=True)
class MarkovProcess:
    """A day's density depends on the last order + 1 regimes: an axis each, the oldest first."""

    regimes: int
    order: int

    has_noise = True

    def _means(self, params: Params, series: Series) -> Array:
        means = [params[f"mean{j}"] + regress(params, f"delta{j}", series.x) for j in range(self.regimes)]
        return jnp.stack([jnp.broadcast_to(mean, series.y.shape) for mean in means], axis=1)

    def _sigmas(self, params: Params) -> Array:
        return jnp.stack([params["sigma" if "sigma" in params else f"sigma{j}"] for j in range(self.regimes)])

    def inputs(self, params: Params, series: Series) -> tuple[Array, Array, Array]:
        """The Hamilton filter's. A day adds to the likelihood only if it and all its lags are observed."""
        deviations = series.y[:, None] - self._means(params, series)
        observed = series.observed
        errors = deviations
        usable = observed
        transition = transition_matrix(params, self.regimes)
        first = hamilton.stationary_law(transition)
        for back in range(self.order):
            deviations = lag(deviations)
            observed = lag(observed)
            errors = errors[:, None] - params["ar"][back] * jnp.expand_dims(
                deviations, tuple(range(2, 3 + back))
            )
            usable = usable * observed
            first = first[..., None] * transition
        usable = jnp.expand_dims(usable, tuple(range(1, errors.ndim)))
        return usable * normal_log_density(errors, 0.0, self._sigmas(params) ** 2), transition, first

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        return hamilton.run_filter(*self.inputs(params, series)).log_likelihood_terms

    def probabilities(self, params: Params, series: Series) -> dict[str, Array]:
        inputs = self.inputs(params, series)
        log_filtered = hamilton.run_filter(*inputs).log_filtered
        joint = {"filtered": jnp.exp(log_filtered), "smoothed": hamilton.smooth(log_filtered, inputs[1])}
        return {
            kind: jnp.sum(chances, axis=tuple(range(1, 1 + self.order))) for kind, chances in joint.items()
        }

    def describe(self, key: Array, params: Params, series: Series) -> dict[str, Array]:
        smoothed = self.probabilities(params, series)["smoothed"]
        return {f"regime {j}": smoothed[:, j] for j in range(1, self.regimes)}

    def simulate(self, key: Array, params: Params, series: Series) -> tuple[Array, Array]:
        regime_key, error_key = jax.random.split(key)
        days = len(series.y)
        transition = transition_matrix(params, self.regimes)
        places = random.uniform(regime_key, (days,))

        def step(chances: Array, place: Array) -> tuple[Array, Array]:
            regime = jnp.sum(jnp.cumsum(chances)[:-1] < place)
            return transition[regime], regime

        regimes = lax.scan(step, hamilton.stationary_law(transition), places)[1]
        errors = self._sigmas(params)[regimes] * random.normal(error_key, (days,))
        deviations = Mean(ar=self.order).returns(params, series._replace(x=()), errors, errors)
        return self._means(params, series)[jnp.arange(days), regimes] + deviations, regimes

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        return Drawn(self.simulate(key, params, series)[0])

    def expectations(self, params: Params, series: Series) -> tuple[Array, ...]:
        """EM's first step. The likelihood's derivative in a log probability is the expected count of its event."""
        inputs = self.inputs(params, series)
        slopes = jax.grad(lambda inputs: jnp.sum(hamilton.run_filter(*inputs).log_likelihood_terms))(inputs)
        return slopes[0], slopes[1] * inputs[1], slopes[2] * inputs[2]

    def expected_log_density(self, params: Params, series: Series, counts: tuple[Array, ...]) -> Array:
        log_densities, transition, first = self.inputs(params, series)
        chances = zip(counts[1:], (transition, first), strict=True)
        return jnp.sum(counts[0] * log_densities) + sum(
            jnp.sum(jax.scipy.special.xlogy(*pair)) for pair in chances
        )


# The ready Markov-switching models.

_CLEAR_SDS = 5.0
_MAX_REGIMES = 4
_MAX_HISTORIES = 4096


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarkovRegression(ReadyModel):
    """y = mean_S + x'delta_S + sigma ε, for a hidden regime S. `pij` is the chance of moving from i to j.

    Args:
        switching_variance: give each regime its own `sigma0`, `sigma1` and so on.
        ordered_by: number the regimes by their "mean" or their "variance", the lowest first. By default, a fit
            takes the one that the data tell apart, and its `model` says which.
    """

    regimes: int = 2
    switching_variance: bool = False
    ordered_by: str | None = None

    usual_starts: ClassVar = 12

    def __post_init__(self) -> None:
        if check_count("regimes", self.regimes, 2) > _MAX_REGIMES:
            raise InputError(f"regimes must be at most {_MAX_REGIMES}; hamilton_filter takes any number")
        check_flag("switching_variance", self.switching_variance)
        check_choice("ordered_by", self.ordered_by, (None, "mean", "variance"))
        if self.ordered_by == "variance" and not self.switching_variance:
            raise InputError("ordered_by='variance' needs switching_variance=True")
        super().__post_init__()

    @property
    def _named(self) -> list[str]:
        """The parameters that were given a prior or a value."""
        return list(map(str, [*self.replaced_priors, *self.fixed_values]))

    def constants(self, data: Data) -> Numbers:
        return centring_constants(data, "x", True)

    @property
    def needs_ordering(self) -> bool:
        # A prior or a value given to one regime by its number refers to the order of the means.
        return (
            self.switching_variance
            and self.ordered_by is None
            and not any(name[-1:].isdigit() for name in self._named)
        )

    def ordered_at(self, params: Mapping[str, ArrayLike], days: int) -> Self:
        """By the means if such a series would part them clearly, and otherwise by whichever it would part better."""
        regimes = self.regimes
        means, sigmas = (
            np.array([params[f"{name}{j}"] for j in range(regimes)]) for name in ("mean", "sigma")
        )
        with float64():
            transition = np.asarray(transition_matrix(cast(Params, params), regimes))
        visits = np.maximum(days * np.linalg.matrix_power(transition, 4096).mean(axis=0), 1)

        def separation(values: np.ndarray, variances: np.ndarray) -> float:
            order = np.argsort(values)
            return float(
                np.min(np.diff(values[order]) / np.sqrt(variances[order][1:] + variances[order][:-1]))
            )

        by_mean = separation(means, sigmas**2 / visits)
        by_variance = separation(np.log(sigmas), 0.5 / visits)
        return replace(self, ordered_by="mean" if by_mean > min(by_variance, _CLEAR_SDS) else "variance")

    def ordered_pairs(self) -> list[tuple[str, str]]:
        name = "sigma" if self.ordered_by == "variance" else "mean"
        return (
            [] if self.needs_ordering else [(f"{name}{j - 1}", f"{name}{j}") for j in range(1, self.regimes)]
        )

    def starts(self, data: Data, usual: Values) -> Sequence[Numbers]:
        """Regimes that differ in their means' order or spread, and a rare one at either end."""
        every = range(self.regimes)
        last = self.regimes - 1
        means = np.array([usual[f"mean{j}"] for j in every])
        centre = means.mean()
        spread = least_squares(data, True).spread
        near = {f"mean{j}": centre + 0.1 * (means[j] - centre) for j in every}
        rivals = [
            {"mean0": centre - 2.5 * spread, "p00": 0.5, f"p{last}{last}": 0.9},
            {f"mean{last}": centre + 2.5 * spread, "p00": 0.9, f"p{last}{last}": 0.5},
        ]
        if self.switching_variance:
            sigmas = spread * np.geomspace(0.5, 1.5, self.regimes)
            rivals += [{**near, **{f"sigma{j}": order[j] for j in every}} for order in (sigmas, sigmas[::-1])]
            rivals.append({f"mean{j}": means[last - j] for j in every})
        return rivals

    @property
    def process(self) -> MarkovProcess:
        return MarkovProcess(self.regimes, 0)

    def declare(self, data: Data | None) -> list[Parameter]:
        const, delta, spread = regression_parameters(data, True)
        every = range(self.regimes)
        width = 2 * spread if data is None or data.x is None else const.resolved_prior().width
        # The means are ordered among themselves, so all are taken at the regressors' means or none is.
        is_anchored = const.anchor and not any(name.startswith("mean") for name in self._named)
        centre = const.start if is_anchored or data is None else least_squares(data, True).const
        places = [centre + spread * special.ndtri((j + 0.5) / self.regimes) for j in every]
        parameters = [
            Parameter(
                f"mean{j}",
                Normal(centre, width),
                places[j],
                unit=spread,
                anchor=Anchor(f"delta{j}") if is_anchored else None,
                scaling=LIKE_MEAN,
            )
            for j in every
        ]
        parameters += [replace(delta, name=f"delta{j}") for j in every if data is None or data.x is not None]
        for j, name in enumerate([f"sigma{j}" for j in every] if self.switching_variance else ["sigma"]):
            start = 0.7 * spread * (1.3**j if self.ordered_by == "variance" else 1)
            parameters.append(
                Parameter(name, Gamma(2, 2 / spread), start, 0, unit=spread, scaling=catalogue.LIKE_RETURNS)
            )
        for i in every:
            parameters.append(Parameter(f"p{i}{i}", Beta(8, 2), 0.85, 0, 1))
            parameters += [
                Parameter(f"p{i}{j}", Beta(1, 8), 0.04, 0, 1) for j in free_transitions(self.regimes, i)[1:]
            ]
        return parameters

    def constraints(self) -> tuple[Constraint, ...]:
        rows = [tuple(f"p{i}{j}" for j in free_transitions(self.regimes, i)) for i in range(self.regimes)]
        order = [Constraint(pair, (1, -1), 0, " < ".join(pair)) for pair in self.ordered_pairs()]
        return (
            *order,
            *(Constraint(row, (1,) * len(row), 1, " + ".join(row) + " < 1") for row in rows if row[1:]),
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarkovAR(MarkovRegression):
    """Hamilton's (1989) model: y less its regime's mean is an autoregression `ar` of this `order`.

    The likelihood is conditional on the first `order` days, and on those that follow a gap.
    """

    order: int = 1

    def __post_init__(self) -> None:
        if (
            check_count("regimes", self.regimes, 2) ** min(check_count("order", self.order, 0) + 1, 64)
            > _MAX_HISTORIES
        ):
            raise InputError(
                f"order={self.order} gives more than {_MAX_HISTORIES} histories of the regime to track"
            )
        super().__post_init__()

    @property
    def process(self) -> MarkovProcess:
        return MarkovProcess(self.regimes, self.order)

    def declare(self, data: Data | None) -> list[Parameter]:
        return super().declare(data) + [catalogue.lag_polynomial("ar", self.order)] * bool(self.order)
