"""A whole fit, and one step of an SV path, as pure functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from svjax.api.plan import RunOptions
from svjax.engine.samplers import Sampler, choose_sampler
from svjax.exceptions import InputError, check_count, listed
from svjax.families.sv.model import SV
from svjax.families.sv.target import SVTarget
from svjax.likelihood.calling import as_series, callers_key, on_the_host, template
from svjax.models.base import Model
from svjax.models.parameters import check_names
from svjax.models.preparation import blank_data, check_one_series
from svjax.runtime.precision import as_the_kernels_assume
from svjax_kernels.adaptation.modes import find_map, quick_map
from svjax_kernels.adaptation.programs import sample_posterior
from svjax_kernels.capabilities import HasDynamics
from svjax_kernels.mcmc.targets import MappedTarget, Position, State, probe, standard_normal
from svjax_kernels.mcmc.transport import QUARTER_TURN, TransportHMC
from svjax_kernels.pytrees import Params

Draws = dict[str, Array]


def sampler(
    model: Model,
    *,
    sampler: str | Sampler | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int = 1000,
    superchains: int | None = None,
) -> Callable[[Array, ArrayLike], tuple[Draws, Draws]]:
    """A whole fit as a function `sample(key, y)`, which gives the draws and the statistics as dicts of (chain, draw).

    NaN in `y` is a missing day, and the default priors take their scale from `y`. The run has a fixed length and
    raises no doubt: check its draws with `svjax.diagnostics`, and its "diverging" statistic. Series under one
    `vmap` need keys of their own.

    Args:
        sampler: as for `svjax.fit`. By default it is "transport". On an accelerator that takes a fixed number of
            gradients a draw, chosen from the model and the length; `Transport(steps=...)` sets another.
        superchains: start the chains from this many points, for `diagnostics.nested_r_hat`.
    """
    check_one_series(model, "svjax.pure.sampler")
    if needed := model.inputs.required:
        raise InputError(f"{model} needs {needed[0]}=, and a pure sampler takes y alone; use svjax.fit")
    if model.needs_ordering:
        raise InputError(f"a pure sampler cannot choose how {model} numbers its regimes; give it ordered_by=")
    chosen = choose_sampler(model, blank_data(model, None), sampler, vmapped=True)
    options = RunOptions(chains=chains, draws=check_count("draws", draws), superchains=superchains)
    warmup = chosen.default_warmup // 2 if warmup is None else check_count("warmup", warmup, 0)

    @jax.jit
    def traced(key: Array, y: Array) -> tuple[Draws, Draws]:
        with on_the_host():
            warm_up = chosen.warm_up(model, blank_data(model, len(y)), warmup)
        with as_the_kernels_assume():
            # Each length has a program of its own here, so padding need only fill a recursion's last block.
            days = min(len(y) + -len(y) % 8, model.padded_length(len(y))) if chosen.takes_padding else len(y)
            return sample_posterior(
                warm_up,
                callers_key(key),
                *template(model, len(y), days).fitted_out(y),
                options.chains,
                warmup,
                int(draws),
                options.superchains,
            )

    def sample(key: Array, y: ArrayLike) -> tuple[Draws, Draws]:
        return traced(key, as_series(y, "y"))

    return sample


def _check_steppable(model: SV) -> None:
    check_one_series(model, "svjax.pure.sv_step")
    if not isinstance(model.process, HasDynamics):
        raise InputError(f"sv_step is for SV models, not {model}")
    refused = sorted(set(model.chosen_options()) - {"errors", "leverage", "dynamics", "stationary"})
    if model.dynamics not in ("ar1", "random-walk"):
        refused.append(f"dynamics={model.dynamics}")
    if model.errors == "t" and model.leverage:
        refused.append("t errors with leverage")
    if refused:
        raise InputError(
            f"sv_step moves one path given residuals of mean zero, so it cannot take {listed(refused)}"
        )


def sv_step(
    model: SV,
) -> tuple[Callable[..., SVState], Callable[[Array, SVState, ArrayLike], SVState]]:
    """`init(residuals)` and `step(key, state, residuals)`: an exact update of h and its parameters, for a Gibbs loop.

    The state has `h`, `params` and `acceptance_rate`. The residuals may differ at every call, and NaN is a missing
    day. Default priors take their scale from the residuals that `init` gets, and keep it. `step` is fastest when its
    residuals are like those.

    `init` starts at the posterior's centre. With `key=` it starts from a scattered point, so that chains start apart,
    and with `h=` or `params=` from those.
    """
    _check_steppable(model)

    def problem(residuals: Array) -> tuple[Any, Draws]:
        return template(model, len(residuals), len(residuals)).fitted_out(residuals)

    @jax.jit
    def traced_init(residuals: Array, key: Array | None) -> SVState:
        with as_the_kernels_assume():
            return first_state(None if key is None else callers_key(key), *problem(residuals))

    @jax.jit
    def traced_step(key: Array, state: SVState, residuals: Array) -> SVState:
        with as_the_kernels_assume():
            return update(callers_key(key), state, problem(residuals)[0])

    def init(
        residuals: ArrayLike,
        *,
        key: Array | None = None,
        h: ArrayLike | None = None,
        params: Mapping[str, ArrayLike] | None = None,
    ) -> SVState:
        state = traced_init(as_series(residuals, "residuals"), key)
        if h is not None:
            if np.shape(h) != state.h.shape:
                raise InputError(f"h has the shape {np.shape(h)}, but residuals has {state.h.shape}")
            state = state._replace(h=jnp.asarray(h, float))
        if params is not None:
            check_names("params", params, list(state.params))
            given = {
                name: jnp.asarray(value, float).reshape(state.params[name].shape)
                for name, value in params.items()
            }
            state = state._replace(params={**state.params, **given, **state.space.fixed})
        return state

    def step(key: Array, state: SVState, residuals: ArrayLike) -> SVState:
        if (residuals := as_series(residuals, "residuals")).shape != state.h.shape:
            raise InputError(
                f"residuals has the shape {residuals.shape}, but the state's h has {state.h.shape}"
            )
        return traced_step(key, state, residuals)

    return init, step


# One exact update of an SV path and its parameters, for residuals that change between calls.
# The map is built afresh on every call, from the residuals and from constants alone. A map that depended on the path
# being moved, or on earlier calls, would no longer leave the posterior invariant.

_STEPS = 4
_FULL_MOVES = 3
_SCATTER = 1.5  # of a start, in posterior sds
_SHORTEST = 1e-2  # of a full trajectory


class SVState(NamedTuple):
    """The log variance `h`, the `params` by name, and the last call's `acceptance_rate`. The rest is constant."""

    h: Array
    params: Params
    acceptance_rate: Array
    space: Any
    anchor: Params  # where each call's search for the mode sets out


def _state_at(mapped: MappedTarget, position: Position, rate: Array, anchor: Params) -> SVState:
    target: Any = mapped.target
    params, _ = target.parameters(mapped.sites, mapped.theta(position))
    h = params["mu"] + target.path(mapped.sites, params, position.latent).factors[0]
    return SVState(h, params, rate, target.space, anchor)


def first_state(key: Array | None, target: SVTarget, starts: Params) -> SVState:
    mapped, _ = find_map(target, starts)
    anchor = target.parameters(mapped.sites, mapped.centre)[0]
    position = Position(0 * mapped.centre, probe(target))
    if key is not None:
        white = standard_normal(key, position)
        position = mapped.within_reach(white._replace(parameters=_SCATTER * white.parameters))
    return _state_at(mapped, position, jnp.ones(()), anchor)


def update(key: Array, state: SVState, target: SVTarget) -> SVState:
    target = replace(target, space=state.space)
    mapped = quick_map(target, state.anchor).with_baseline()
    theta, white = target.coordinates(mapped.sites, {**state.space.fixed, **state.params}, state.h)
    offset = theta - mapped.centre
    whitened = jax.scipy.linalg.solve_triangular(mapped.scale, offset, lower=True) if len(theta) else offset
    length_key, key = jax.random.split(key)
    # After a leap in the residuals the path is far out in the new map's tails, where only a short move is accepted.
    shares = jnp.append(_SHORTEST ** jax.random.uniform(length_key), jnp.ones(_FULL_MOVES))

    def move(chain: State, row: tuple[Array, Array]) -> tuple[State, Array]:
        kernel = TransportHMC(mapped, jnp.array(_STEPS), QUARTER_TURN * row[1], _STEPS)
        chain, _, stats = kernel.step(row[0], chain)
        return chain, stats["acceptance_rate"]

    first = mapped.evaluate(Position(whitened, (white,)))
    last, rates = lax.scan(move, first, (jax.random.split(key, len(shares)), shares))
    moved = _state_at(mapped, last.position, rates[1:].mean(), state.anchor)
    # Residuals with no density, such as infinite ones, give NaN, since a traced function cannot raise.
    h, params = jax.tree.map(lambda v: jnp.where(jnp.isfinite(first.logdensity), v, jnp.nan), moved[:2])
    return moved._replace(h=h, params=params)
