"""Chib's identity: the likelihood times the prior over the posterior, all at one point.

The posterior ordinate is Chib and Jeliazkov's, for one Metropolis-Hastings block that holds the parameters
and proposes from a normal about that point. Any latent variables are the other block.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from svjax.evidence.averages import log_average
from svjax.evidence.parameter_space import Ellipse, ParameterSpace
from svjax.evidence.resuming import Pilots, evaluate, running_chains
from svjax.likelihood.evaluate import Estimate, evaluate_likelihood
from svjax.models.parameters import Values
from svjax.results.posterior import Posterior
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax.samplers.choice import choose_sampler
from svjax.samplers.gradient import Transport
from svjax_kernels.capabilities import HasDynamics
from svjax_kernels.targets.mapped import Position

Pairs = Iterable[list[Any]]  # for each draw and chain, white parameters and the latent variables
Joint = Callable[[np.ndarray, Any], float]


def _log_ordinate(joint: Joint, posterior: Pairs, reduced: Pairs, points: ParameterSpace) -> Estimate:
    """At the origin of the white parameters. `reduced` holds latent variables drawn given that point."""

    def gain(white: np.ndarray, latent: Any) -> float:
        return np.nan_to_num(joint(white, latent) + white @ white / 2 - joint(0 * white, latent), nan=-np.inf)

    arrivals = np.array([[min(-gain(*pair), 0) for pair in chains] for chains in posterior]).T
    size = points.space.size
    departures = [
        [min(gain(points.generator.normal(size=size), latent), 0) for _, latent in chains]
        for chains in reduced
    ]
    above = log_average(arrivals)
    below = log_average(np.array(departures).T)
    return Estimate(
        above.value - below.value - size / 2 * math.log(2 * math.pi), math.hypot(above[1], below[1])
    )


def _states(pilots: Pilots, kernel: Any, states: list[Any], count: int, thin: int) -> Iterator[list[Any]]:
    states = pilots.run(kernel, states, 20 * thin)[0]
    for _ in range(max(count // len(states), 8)):
        states = pilots.run(kernel, states, thin)[0]
        yield jax.device_get(states)


def _for_sv(fit: Posterior, points: ParameterSpace, draws: int, seed: int) -> tuple[Values, float, Estimate]:
    pilots, kernel, states = running_chains(fit, Transport(), seed)
    mapped = kernel.mapped
    runner = Runner()
    held = replace(kernel, mapped=replace(mapped, scale=0 * mapped.scale, held=np.float64(1)))
    starts = [evaluate(held.mapped, state.position) for state in states]
    posterior, reduced = (
        ([state.position for state in chains] for chains in _states(pilots, own, first, draws, 1))
        for own, first in ((kernel, states), (held, starts))
    )

    def joint(white: Any, latent: Any) -> float:
        return float(evaluate(mapped, Position(white, latent)).logdensity)

    values, log_prior = jax.device_get(
        runner.call(type(mapped.target).parameters, mapped.target, mapped.sites, mapped.centre)
    )
    log_prior = log_prior + np.log(np.diag(mapped.scale)).sum()
    return values, log_prior, _log_ordinate(joint, posterior, reduced, points)


def _for_garch(
    fit: Posterior, points: ParameterSpace, draws: int, seed: int
) -> tuple[Values, float, Estimate]:
    thetas = points.posterior(draws)
    ellipse = Ellipse(thetas.reshape(-1, points.space.size))
    (values,), (log_prior,) = points.values(ellipse.mean[None])
    if points.is_cheap:
        at_centre = points.log_joint(ellipse.mean[None])[0] - ellipse.log_density(ellipse.mean[None])[0]
        arrivals, departures = (
            points.log_joint(rows) - ellipse.log_density(rows) - at_centre
            for rows in (np.concatenate(list(thetas)), ellipse.draw(points.generator, draws))
        )
        above = log_average(np.minimum(-arrivals, 0).reshape(len(thetas), -1))
        below = log_average(np.minimum(departures, 0))
        ordinate = above.value - below.value + ellipse.log_density(ellipse.mean[None])[0]
        return values, log_prior, Estimate(ordinate, math.hypot(above.std_error, below.std_error))
    pilots, kernel, states = running_chains(fit, choose_sampler(fit.model, fit.data, None), seed)
    held = replace(kernel, scale=0 * kernel.scale)
    starts = [state._replace(theta=ellipse.mean) for state in states]
    posterior, reduced = (
        (
            [(ellipse.whiten(state.theta), state.regimes) for state in chains]
            for chains in _states(pilots, *run, draws, 5)
        )
        for run in ((kernel, states), (held, starts))
    )
    target = jax.device_put(kernel.target)

    def joint(white: np.ndarray, regimes: Any) -> float:
        return float(
            Runner().call(type(target).log_density, target, ellipse.mean + ellipse.root @ white, regimes)
        )

    return values, log_prior + ellipse.log_determinant, _log_ordinate(joint, posterior, reduced, points)


def chib(points: ParameterSpace, draws: int | None) -> Estimate:
    fit = points.fit
    seed = points.seed
    with float64():
        values, log_prior, ordinate = (_for_sv if isinstance(fit.model.process, HasDynamics) else _for_garch)(
            fit, points, draws or 2000, seed
        )
    method = None if points.is_cheap else "auxiliary"
    likelihood = evaluate_likelihood(fit.model, fit.data, values, method, 5 * points.particles, seed)
    return Estimate(
        float(likelihood.value + log_prior - ordinate.value),
        math.hypot(likelihood.std_error, ordinate.std_error),
    )
