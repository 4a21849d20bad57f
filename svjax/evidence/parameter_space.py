"""A posterior over the parameters alone, with every latent variable integrated out by a filter."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import optimize, special, stats

from svjax.diagnostics.convergence import effective_size
from svjax.exceptions import InputError
from svjax.likelihood.evaluate import (
    Estimate,
    Likelihood,
    has_filter,
)
from svjax.models.parameters import Values
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64, host_device
from svjax.runtime.programs import Runner
from svjax_kernels.densities.series import Series
from svjax_kernels.densities.space import Space
from svjax_kernels.pytrees import Params

_BATCH = 256


def _constrain(space: Space, thetas: Array) -> tuple[Params, Array]:
    return jax.vmap(space.constrain)(thetas)


def _unconstrain(space: Space, draws: Params, _rows: Array) -> Array:
    return jax.vmap(lambda params, _: space.unconstrain(params))(draws, _rows)


class Ellipse:
    """Student's t, or without `degrees` a normal, with the mean and covariance of some draws."""

    def __init__(self, thetas: np.ndarray, degrees: float | None = None) -> None:
        self.size = thetas.shape[1]
        self._white = stats.multivariate_t(np.zeros(self.size), df=degrees or np.inf)
        self.mean = thetas.mean(axis=0)
        covariance = (thetas - self.mean).T @ (thetas - self.mean) / max(len(thetas) - 1, 1)
        if len(thetas) <= 2 * self.size or np.any(np.linalg.eigvalsh(covariance) <= 0):
            raise InputError("the fit has too few distinct draws to shape a proposal; raise its draws")
        self.root = np.linalg.cholesky(covariance)
        self.log_determinant = float(np.log(np.diag(self.root)).sum())

    def whiten(self, thetas: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (thetas - self.mean).T).T

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.mean + self._white.rvs(count, generator).reshape(count, -1) @ self.root.T

    def log_density(self, thetas: np.ndarray) -> np.ndarray:
        return np.atleast_1d(self._white.logpdf(self.whiten(thetas))) - self.log_determinant


@dataclass(frozen=True)
class _Likelihoods:
    """Of many draws side by side, for an accelerator."""

    process: Any

    def __call__(self, series: Series, values: Params) -> Array:
        return jax.vmap(lambda params: self.process.log_likelihood_terms(params, series).sum())(values)


class ParameterSpace:
    """A fit's draws in unconstrained coordinates, and the prior and the likelihood there."""

    def __init__(self, fit: Posterior, seed: int, particles: int) -> None:
        self.fit = fit
        self.seed = seed
        self.particles = particles
        self.space = fit.model.space(fit.data)
        self.generator = np.random.default_rng([fit.data.stream(seed), 1])
        self.is_cheap = has_filter(fit.model)

    def _in_batches(
        self, function: Callable, rows: int, *arguments: object, shared: Series | None = None
    ) -> Any:
        """Batches of one size share a program."""
        places = np.arange(-(-rows // _BATCH) * _BATCH).clip(max=rows - 1)
        results = []
        with float64():
            for batch in places.reshape(-1, _BATCH):
                results.append(
                    Runner().call(
                        function, shared or self.space, *jax.tree.map(lambda a, b=batch: a[b], arguments)
                    )
                )
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *results)

    def posterior(self, count: int) -> np.ndarray:
        """About `count` evenly spaced draws, as (chain, draw, coordinate)."""
        chains, length = self.fit.shape
        each = min(max(count // chains, 2), length)
        picked = self.fit.picked(self.fit.spaced_places(chains * each))
        return self._in_batches(_unconstrain, chains * each, picked, np.zeros(chains * each)).reshape(
            chains, each, -1
        )

    def values(self, thetas: np.ndarray) -> tuple[list[Values], np.ndarray]:
        """The parameters at each row, and the log prior density of the row."""
        params, log_prior = self._in_batches(_constrain, len(thetas), thetas)
        return [
            {name: np.asarray(v[row]) for name, v in params.items()} for row in range(len(thetas))
        ], log_prior

    def _sums(self, values: list[Values], method: str | None = None) -> np.ndarray:
        self.seed = int(self.generator.integers(2**62))
        likelihood = Likelihood(self.fit.model, self.fit.data, method, self.particles)
        # A few hundred at a time, since each has a term for every day.
        blocks = (values[first : first + _BATCH] for first in range(0, len(values), _BATCH))
        return np.concatenate(
            [likelihood.terms(block, self.seed + n, True).sum(axis=1) for n, block in enumerate(blocks)]
        )

    def by_particles(self, values: list[Values]) -> np.ndarray:
        """Logs of unbiased estimates."""
        return self._sums(values, "particle")

    def log_likelihood(self, values: list[Values], unbiased_log: bool = False) -> np.ndarray:
        """Exact if the model allows. A particle estimate is unbiased for the likelihood, unless `unbiased_log`."""
        model = self.fit.model
        data = self.fit.data
        if self.is_cheap and host_device().platform != "cpu":
            rows = jax.tree.map(lambda *leaves: np.stack(leaves), *values)
            padded = model.series(data, model.padded_length(data.days))
            logs = self._in_batches(_Likelihoods(model.process), len(values), rows, shared=padded)
        else:
            logs = self._sums(values)
        if unbiased_log and not Likelihood(model, data).is_exact:
            # The log of an unbiased estimate falls short by half its variance.
            second = self._sums(values)
            logs = (logs + second) / 2 + np.mean((logs - second) ** 2) / 4
        return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)

    def log_joint(self, thetas: np.ndarray, unbiased_log: bool = False) -> np.ndarray:
        values, log_prior = self.values(thetas)
        return np.nan_to_num(
            log_prior + self.log_likelihood(values, unbiased_log), nan=-np.inf, neginf=-np.inf
        )


# Ratios of normalising constants from draws, with standard errors that allow for autocorrelation.


def variance_of_mean(values: np.ndarray) -> float:
    """Of (chain, draw) values; or of independent ones, in one dimension."""
    correlated = values.ndim == 2 and values.shape[1] >= 8 and np.ptp(values) > 0
    return float(
        values.var(ddof=1) / (min(effective_size(values), values.size) if correlated else values.size)
    )


def log_average(log_values: np.ndarray) -> Estimate:
    value = float(special.logsumexp(log_values) - math.log(log_values.size))
    return Estimate(
        value, math.sqrt(variance_of_mean(np.exp(log_values - value))) if math.isfinite(value) else math.nan
    )


def bridge(ladder: list[np.ndarray]) -> Estimate:
    """log ∫ q₁ - log ∫ q₀, by Meng and Wong's optimal bridge between each pair of neighbouring rungs.

    Of K + 1 rungs, number k holds log q₁ - log q₀ at draws from q₀^(1 - k/K) q₁^(k/K).
    """
    steps = [np.nan_to_num(rung, nan=-1e300, neginf=-1e300) / (len(ladder) - 1) for rung in ladder]
    total = 0.0
    influences = [np.zeros(step.shape) for step in steps]
    for k, (below, above) in enumerate(itertools.pairwise(steps)):
        centre = float(np.median(above))
        odds = math.log(above.size / below.size)

        def imbalance(shift: float, below: np.ndarray = below, above: np.ndarray = above) -> float:
            return special.logsumexp(special.log_expit(below - shift)) - special.logsumexp(
                special.log_expit(shift - above)
            )

        shift = optimize.brentq(imbalance, centre - 1e6, centre + 1e6, maxiter=500)
        total += shift + odds
        for place, sign, logs in (
            (k, 1, special.log_expit(below - shift)),
            (k + 1, -1, special.log_expit(shift - above)),
        ):
            influences[place] += sign * logs.size * special.softmax(logs)
    return Estimate(total, math.sqrt(sum(map(variance_of_mean, influences))))
