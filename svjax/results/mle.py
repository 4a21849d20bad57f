"""The record of a maximum-likelihood estimate, and what can be read from it."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from svjax.data.labels import label
from svjax.data.series import Data
from svjax.diagnostics.daily import state_table
from svjax.exceptions import InputError, check_choice
from svjax.likelihood.grid import volatility_on_grid
from svjax.models.base import Model
from svjax.models.parameters import by_label, staying_chances
from svjax.results.summary import format_table
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.capabilities import HasDynamics, HasRegimes, HasStates, HasVolatilities
from svjax_kernels.fitting.daily import BANDS
from svjax_kernels.pytrees import Method

_KINDS = ("smoothed", "filtered")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Maximum:
    model: Model
    data: Data
    method: str
    params: dict[str, Any]
    log_likelihood: float
    errors: np.ndarray
    robust_errors: np.ndarray
    converged: bool
    boundary: tuple[str, ...]
    search_doubts: tuple[str, ...] = ()

    def doubts(self) -> list[str]:
        """Every reason not to trust this estimate, in the data or the search. `mle` warns of each."""
        return [*self.data.doubts, *self.search_doubts]

    def _by_name(self, covariance: np.ndarray) -> dict[str, Any]:
        sizes = np.cumsum([np.size(value) for value in self.params.values()], dtype=int)
        parts = zip(self.params.items(), np.split(np.sqrt(np.diag(covariance)), sizes), strict=False)
        return {name: part if np.ndim(value) else float(part[0]) for (name, value), part in parts}

    def _scalars(self, values: dict[str, Any]) -> pd.Series:
        return pd.Series(
            {k: float(v) for k, v in by_label(self.model.free_parameters(self.data), values).items()},
            dtype=float,
        )

    @property
    def std_errors(self) -> dict[str, Any]:
        """From the Hessian, by name."""
        return self._by_name(self.errors)

    @property
    def robust_std_errors(self) -> dict[str, Any]:
        """From the sandwich of Bollerslev and Wooldridge, which holds if the error law is wrong."""
        return self._by_name(self.robust_errors)

    def covariance(self, *, robust: bool = False) -> pd.DataFrame:
        labels = self._scalars(self.params).index
        return pd.DataFrame(self.robust_errors if robust else self.errors, labels, labels, copy=True)

    @property
    def aic(self) -> float:
        return 2 * len(self.errors) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(len(self.data.observed)) * len(self.errors) - 2 * self.log_likelihood

    def summary(self) -> pd.DataFrame:
        columns = {
            "estimate": self.params,
            "std_error": self.std_errors,
            "robust_std_error": self.robust_std_errors,
        }
        return pd.DataFrame({name: self._scalars(values) for name, values in columns.items()})

    def _daily(self, capability: type, method: str, kind: str, what: str) -> Any:
        check_choice("kind", kind, _KINDS)
        if not isinstance(self.model.process, capability):
            raise InputError(f"{self.model} has no {what}")
        model = self.model
        data = self.data
        with float64():
            series = model.series(data, model.padded_length(data.days))
            result = Runner().call(Method(model.process, method), model.complete(self.params, data), series)[
                kind
            ]
            return jax.tree.map(lambda part: np.array(part)[: data.days], result)

    def _on_grid(self, kind: str) -> pd.DataFrame:
        check_choice("kind", kind, _KINDS)
        return volatility_on_grid(self.model, self.data, self.model.complete(self.params, self.data), kind)

    def states(self, *, kind: str = "smoothed") -> pd.DataFrame:
        """The mean and 95% band of each state of a linear model, "smoothed" or "filtered"."""
        belief = self._daily(HasStates, "beliefs", kind, "linear states")
        columns = {}
        variances = np.diagonal(belief.cov, axis1=1, axis2=2).clip(0)
        if belief.diffuse is not None:
            variances = np.where(np.diagonal(belief.diffuse, axis1=1, axis2=2) > 1e-8, np.inf, variances)
        for place, (mean, reach) in enumerate(
            zip(belief.mean.T, special.ndtri(0.975) * np.sqrt(variances.T), strict=True)
        ):
            columns.update(
                {
                    f"state {place}": mean,
                    f"state {place} lower": mean - reach,
                    f"state {place} upper": mean + reach,
                }
            )
        return state_table(pd.DataFrame(columns, self.data.y.index), self.model.state_names(self.data))

    def regime_probabilities(self, *, kind: str = "smoothed") -> pd.DataFrame:
        if isinstance(self.model.process, HasDynamics) and "p00" in {*self.params, *self.model.fixed_values}:
            high = self._on_grid(kind)["regime_1"].to_numpy()
            probabilities = np.column_stack([1 - high, high])
        else:
            probabilities = self._daily(HasRegimes, "probabilities", kind, "regimes")
        return pd.DataFrame(probabilities, self.data.y.index).rename_axis(columns="regime")

    def expected_durations(self) -> pd.Series:
        """How many days a spell in each regime lasts on average."""
        if not (staying := staying_chances({**self.model.fixed_values, **self.params})):
            raise InputError(f"{self.model} has no regimes")
        return pd.Series([1 / (1 - chance) for chance in staying]).rename_axis("regime")

    def volatility(self, *, kind: str = "smoothed") -> pd.DataFrame:
        """With the columns of `Fit.volatility`."""
        if isinstance(self.model.process, HasDynamics):
            return self._on_grid(kind)[["mean", *BANDS]]
        chances, sds = self._daily(HasVolatilities, "volatilities", kind, "volatility")
        order = np.argsort(sds, axis=1)
        chances = np.take_along_axis(chances, order, 1)
        sds = np.take_along_axis(sds, order, 1)
        bands = {
            name: np.where(chances[:, 0] >= level, sds[:, 0], sds[:, -1]) for name, level in BANDS.items()
        }
        return pd.DataFrame({"mean": np.sum(chances * sds, axis=1), **bands}, self.data.y.index)

    def __repr__(self) -> str:
        index = self.data.y.index
        name = "quasi-likelihood" if self.method == "quasi" else "likelihood"
        notes = "" if self.converged else "; not converged"
        notes += f"; on a boundary: {', '.join(self.boundary)}" if self.boundary else ""
        head = f"Maximum {name} estimate of {self.model!r}"
        head += f"\n{len(index):,} {self.data.period.noun}s, {label(index, 0)} to {label(index, -1)}"
        return f"{head}\nlog {name} {self.log_likelihood:.4f}{notes}\n\n{format_table(self.summary())}"
