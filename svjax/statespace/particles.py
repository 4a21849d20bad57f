"""Particle filters and smoothers for the user's own `Nonlinear` model."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from svjax.data.labels import label
from svjax.exceptions import InputError, check_choice, check_count, check_flag, check_number, warn
from svjax.likelihood.calling import as_observations, dated, index_of, is_traced, run
from svjax.likelihood.evaluate import warn_if_collapsed
from svjax.runtime.closures import surroundings
from svjax.runtime.devices import check_fits
from svjax.runtime.precision import float64
from svjax.runtime.tracing import fingerprint, smooth_or_refused, without_gradient
from svjax_kernels.filters import particle
from svjax_kernels.filters.particle import METHODS, Nonlinear, Proposal, Store, moments
from svjax_kernels.pytrees import PyTree


def _cloud(particles: PyTree, weights: Array) -> dict[str, PyTree]:
    return {"particles": particles, "weights": weights}


def _nothing(particles: PyTree, weights: Array) -> None:
    return None


_STORES: dict[Any, particle.Store] = {"moments": moments, "particles": _cloud, None: _nothing}


class ParticleResult(NamedTuple):
    """`stored` is what `store` chose for each day: {"mean", "variance"} by default."""

    log_likelihood: Any
    log_likelihood_terms: Any
    ess: Any
    predictive_cdf: Any
    stored: Any


def _store(store: str | Store | None) -> particle.Store:
    if not callable(store):
        check_choice("store", store, _STORES)
    return store if callable(store) else _STORES[store]


def _require(model: Nonlinear, **needs: object) -> None:
    """Each keyword names a function of the model, and gives what needs it, if anything does."""
    if not isinstance(model, Nonlinear):
        raise InputError(f"model must be a Nonlinear, not {type(model).__name__}")
    for name, user in needs.items():
        if user and getattr(model, name) is None:
            raise InputError(f"{user} needs the model's {name}")


def _check_method(method: str, log_bound: Callable[..., Array] | None) -> None:
    check_choice("method", method, METHODS)
    if (method == "rejection") != (log_bound is not None):
        raise InputError("method='rejection' needs log_bound, and no other method uses it")


def _check_shapes(model: Nonlinear, y: Array, size: int) -> None:
    key = jax.random.key(0)
    day = jnp.asarray(0)
    first = jax.eval_shape(lambda: model.initial(key, model.params, size))
    shapes = jax.tree.map(lambda part: part.shape, first)
    if any(part.shape[:1] != (size,) for part in jax.tree.leaves(first)):
        raise InputError(f"initial must give {size} particles along the first axis, not the shape {shapes}")
    moved = jax.eval_shape(lambda old: model.transition(key, model.params, old, day), first)
    if (moved := jax.tree.map(lambda part: part.shape, moved)) != shapes:
        raise InputError(f"transition turns particles of shape {shapes} into {moved}")
    if (shape := jax.eval_shape(lambda cloud: model.weigh(y[0], cloud, day), first).shape) != (size,):
        raise InputError(f"log_observation must give one number for each particle, not the shape {shape}")


def _refusing_steps(model: Nonlinear, proposal: Proposal | None) -> tuple[Nonlinear, Proposal | None]:
    """A gradient follows each particle as the parameters move it, so it would miss one that jumps."""
    reason = (
        "the particle filter has no consistent gradient here: the parameters reach a comparison or a "
        "rounding where the "
        "states are drawn, as they do for a regime or a jump. Sum such states out, as hamilton_filter does, or write a "
        "kink with jnp.maximum"
    )
    model = replace(
        model,
        initial=smooth_or_refused(model.initial, reason),
        transition=smooth_or_refused(model.transition, reason),
    )
    return model, proposal and replace(proposal, sample=smooth_or_refused(proposal.sample, reason))


def _check_clouds_fit(days: int, size: int) -> None:
    check_fits(8 * 4 * days * size, f"{days:,} days of {size:,} particles")


def _as_it_stands(
    model: Nonlinear,
    y: Array,
    size: int,
    store: object,
    log_bound: Callable[..., Array] | None,
    *proposals: Proposal | None,
) -> object:
    """A key for `jit`, which would otherwise know the user's functions by identity, whatever they have come to read.

    The first proposal is a filter's, and a second one a smoother's.
    """
    if is_traced():
        return object()
    functions = [
        getattr(part, field.name)
        for part in (model, *proposals)
        if part
        for field in fields(part)
        if field.name != "params"
    ]
    if known := surroundings(*functions, store, log_bound):
        return known

    def each_once(model: Nonlinear, y: Array, day: Array) -> object:
        _check_shapes(model, y, size)
        key = jax.random.key(day)
        params = model.params
        old = model.initial(key, params, size)
        new = model.transition(key, params, old, day)
        calls: list[tuple] = [
            (model.log_observation, params, y[0], new, day),
            (model.log_transition, params, new, old, day),
            (model.look_ahead, params, old, day),
            (model.cdf, params, y[0], new, day),
            (log_bound, params, y[0], day),
            (store, new, jnp.full(size, day / size)),
        ]
        for proposal, given in zip(proposals, (y[0], new), strict=False):
            if proposal is not None:
                calls += [
                    (proposal.sample, key, params, old, given, day),
                    (proposal.log_density, params, new, old, given, day),
                ]
        return old, new, [function(*arguments) for function, *arguments in calls if function]

    with float64():
        return fingerprint(each_once, model, y, np.int64(0))


def _result(days: particle.Day, y: ArrayLike, size: int, stored_moments: bool) -> ParticleResult:
    index = index_of(y)
    if not is_traced():
        labels = pd.RangeIndex(len(days.ess)) if index is None else index
        if days.bound_broken is not None and days.bound_broken.any():
            raise InputError(
                f"log_bound is no bound: a weight passed it at {label(labels, int(days.bound_broken.argmax()))}"
            )
        warn_if_collapsed(np.asarray(days.ess), labels, size)
        if days.unfinished is not None and (short := np.asarray(days.unfinished) > 0.05 * size).any():
            warn(
                f"rejection sampling ran out of tries for {days.unfinished.max()} of {size} particles at "
                f"{label(labels, int(days.unfinished.argmax()))} ({short.sum()} such days), and resampled them "
                "instead. Tighten log_bound, or give a proposal"
            )
    terms, ess, cdf = dated((days.log_likelihood_term, days.ess, days.predictive_cdf), index)
    return ParticleResult(
        days.log_likelihood_term.sum(), terms, ess, cdf, dated(days.stored, index if stored_moments else None)
    )


@partial(jax.jit, static_argnames=("code", "size", "store", "method", "auxiliary", "log_bound"))
def _filter(
    key: Array,
    model: Nonlinear,
    y: Array,
    proposal: Proposal | None,
    threshold: float,
    code: object,
    size: int,
    store: Store,
    method: str = "resampling",
    auxiliary: bool = False,
    log_bound: Callable[..., Array] | None = None,
) -> particle.Day:
    _check_shapes(model, y, size)
    if method == "resampling":
        guide = particle.looking_ahead(model) if auxiliary else None
        return particle.resampling_filter(key, model, y, size, store, proposal, guide, threshold)
    return particle.redrawing_filter(key, model, y, size, store, proposal, log_bound)


def particle_filter(
    model: Nonlinear,
    y: ArrayLike,
    *,
    particles: int = 1000,
    method: str = "resampling",
    proposal: Proposal | None = None,
    auxiliary: bool = False,
    log_bound: Callable[..., Array] | None = None,
    resample_below: float = 0.5,
    store: str | Store | None = "moments",
    seed: int | Array = 0,
) -> ParticleResult:
    """Tanizaki's filter of eq. 28, or of eq. 29 with a `proposal`. Its likelihood estimate is unbiased.

    Under `jax.grad` the estimate is consistent, or else the gradient is refused.

    Args:
        method: "resampling", "rejection" or "metropolis". That chain starts from a resampled candidate, so it needs no
            burn-in.
        auxiliary: choose ancestors by the model's `look_ahead` (Pitt and Shephard).
        log_bound: `(params, y_t, t)`, a bound on the log weights, for rejection sampling.
        resample_below: the effective share of the particles below which "resampling" resamples.
        store: "moments", "particles", None, or a function of a day's particles and weights.
        seed: a whole number, or a JAX key.
    """
    _require(
        model,
        log_transition=proposal and "a proposal",
        look_ahead=check_flag("auxiliary", auxiliary) and "auxiliary=True",
    )
    _check_method(method, log_bound)
    if auxiliary and method != "resampling":
        raise InputError(f"auxiliary=True needs method='resampling', not {method!r}")
    size = check_count("particles", particles, 2)
    threshold = check_number("resample_below", resample_below, -1e-12, 1 + 1e-12)
    options = {
        "size": size,
        "store": _store(store),
        "method": method,
        "auxiliary": auxiliary,
        "log_bound": log_bound,
    }
    code = _as_it_stands(model, rows := as_observations(y), size, options["store"], log_bound, proposal)
    if store == "particles":
        _check_clouds_fit(len(rows), size)
    if is_traced():
        model, proposal = _refusing_steps(model, proposal)
    days = run(_filter, model, rows, proposal, threshold, code, **options, seed=seed)
    if is_traced() and method != "resampling":
        days = without_gradient(
            days, f"method={method!r} has no consistent gradient; use method='resampling'"
        )
    return _result(days, y, size, store != "particles")


@partial(jax.jit, static_argnums=(4, 5, 6, 7, 8, 9, 10))
def _smooth(
    key: Array,
    model: Nonlinear,
    y: Array,
    proposals: tuple[Proposal | None, Proposal | None],
    code: object,
    size: int,
    store: Store,
    source: str,
    method: str,
    points: int,
    log_bound: Callable[..., Array] | None,
) -> particle.Day:
    forward_key, back_key = jax.random.split(key)
    forward = _filter(forward_key, model, y, proposals[0], 1.0, code, size, _cloud)
    clouds = forward.stored["particles"], forward.stored["weights"]
    back = particle.smooth(
        back_key, model, y, *clouds, store, source, method, points, proposals[1], log_bound
    )
    ess = jnp.minimum(forward.ess, back.ess)
    return back._replace(
        log_likelihood_term=forward.log_likelihood_term, predictive_cdf=forward.predictive_cdf, ess=ess
    )


def particle_smoother(
    model: Nonlinear,
    y: ArrayLike,
    *,
    particles: int = 1000,
    source: str = "filter",
    method: str = "resampling",
    proposal: Proposal | None = None,
    filter_proposal: Proposal | None = None,
    log_bound: Callable[..., Array] | None = None,
    integration_points: int = 200,
    store: str | Store | None = "moments",
    seed: int | Array = 0,
) -> ParticleResult:
    """Tanizaki's smoothers, after a resampling filter. Options not listed are those of `particle_filter`.

    Args:
        source: draw each day's candidates from the "filter" (eq. 30), the "prediction" (eq. 32), or a
            "proposal" that sees the next day's state (eq. 33).
        log_bound: `(params, y_t, t)`. For "filter" it bounds the log density of the transition out of day t;
            for "prediction", that plus the observation's; for "proposal", that plus the transition's into
            day t less the proposal's.
        integration_points: how many filtered particles estimate the predictive density (N′ of eq. 31).
    """
    _require(model, log_transition="a smoother")
    _check_method(method, log_bound)
    check_choice("source", source, particle.SOURCES)
    if (source == "proposal") != (proposal is not None):
        raise InputError("source='proposal' needs a proposal, and no other source uses it")
    size = check_count("particles", particles, 2)
    options = (
        size,
        _store(store),
        source,
        method,
        min(check_count("integration_points", integration_points), size),
        log_bound,
    )
    code = _as_it_stands(
        model, rows := as_observations(y), size, _store(store), log_bound, filter_proposal, proposal
    )
    _check_clouds_fit(len(rows), size)
    days = run(_smooth, model, rows, (filter_proposal, proposal), code, *options, seed=seed)
    if is_traced():
        days = without_gradient(
            days, "a particle smoother has no consistent gradient; differentiate particle_filter"
        )
    return _result(days, y, size, store != "particles")


def self_organising_filter(
    model: Nonlinear,
    y: ArrayLike,
    draw_params: Callable[[Any, int], Any],
    *,
    drift: Any = 0.0,
    **options: Any,
) -> ParticleResult:
    """Kitagawa's filter, which learns the parameters as part of the state. Particles are {"state", "params"}.

    Args:
        draw_params: `(key, n) -> params`, with a value for each particle, drawn from the prior.
        drift: the daily sd of a random walk in the parameters, or a dict of them. It renews the cloud, but
            changes the model.
        options: those of `particle_filter`.
    """
    _require(model)
    return particle_filter(particle.self_organising(model, draw_params, drift), y, **options)
