"""An exact move of many independent SV paths and their parameters, given shocks that change from sweep to sweep.

Each path takes a transport move of its own, side by side. Its map is made afresh from the present shocks and a fixed
reference path, and from nothing that the move changes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels.adaptation.gradient import refitted
from svjax_kernels.adaptation.warm_up import Tuning, WarmUp, Window, plain_status, steps_too_long_by
from svjax_kernels.densities.motion import AR1Params, PathsProcess, stationary
from svjax_kernels.densities.space import Space
from svjax_kernels.elementary import log
from svjax_kernels.linalg.small import solve_lower
from svjax_kernels.mcmc.paths import PathSites, PathsTarget, summary
from svjax_kernels.mcmc.targets import USUAL_TURNS, MappedTarget, Position
from svjax_kernels.mcmc.transport import QUARTER_TURN, TransportHMC
from svjax_kernels.platforms import T, batched
from svjax_kernels.pytrees import Params, pytree, static

STEPS = 3
LONGEST = USUAL_TURNS * QUARTER_TURN
_NAMES = ("mu", "phi", "sigma")
_FIRST_SCALE = 0.25
_TRUST = 40.0  # the draws that the last scale counts as
_ACCEPTANCE = 0.75


class Shocks(NamedTuple):
    """Each as (path, day), or inside a path's own move as (day,)."""

    squares: Array
    live: Array  # 1 where there is a shock
    nu: Array | float | None = None  # if they are t, and not normal
    # If there are several kinds of day: what each adds to h, and their log chances, as (path, kind, day).
    kinds: tuple[Array, Array] | None = None


def _kind_terms(shocks: Shocks, h: Array) -> list[Array]:
    """For one path, each kind's log chance times its density."""
    assert shocks.kinds is not None
    sizes = shocks.squares * jnp.exp(-h)
    return [
        log_chance - (shift + _misfits(sizes * jnp.exp(-shift), shocks.nu)) / 2
        for shift, log_chance in zip(*shocks.kinds, strict=True)
    ]


def _misfits(sizes: Array, nu: Array | float | None) -> Array:
    return sizes if nu is None else (nu + 1) * log(1 + sizes / (nu - 2))


def shock_terms(shocks: Shocks, h: Array) -> Array:
    """Their log densities, up to a constant in h."""
    if shocks.kinds is None:
        return -0.5 * shocks.live * (h + _misfits(shocks.squares * jnp.exp(-h), shocks.nu))
    terms = _kind_terms(shocks, h)
    peak = lax.stop_gradient(reduce(jnp.maximum, terms))
    return shocks.live * (peak + log(reduce(jnp.add, [jnp.exp(term - peak) for term in terms])) - h / 2)


@dataclass(frozen=True)
class _OnePath(PathsProcess):
    def paths(self, shocks: Shocks) -> int:
        return 1

    def motion(self, params: Params) -> AR1Params:
        return stationary(*(params[name][None] for name in _NAMES))

    def terms_given(self, params: Params, shocks: Shocks, h: Array) -> Array:
        return shock_terms(shocks, h[0])

    def describe(self, key: Array, params: Params, shocks: Shocks, h: Array) -> dict[str, Array]:
        return {"h": h[0]}


def _sites(shocks: Shocks, mean: Array, variance: Array) -> PathSites:
    """From the log density's slope and curvature about a reference path."""
    sizes = shocks.live * shocks.squares * jnp.exp(variance / 2 - mean)
    if shocks.kinds is not None:
        sizes *= jnp.exp(-shocks.kinds[0]) @ jax.nn.softmax(jnp.stack(_kind_terms(shocks, mean)), axis=0)
    nu = shocks.nu
    weighted = sizes if nu is None else sizes * (nu + 1) / (nu - 2 + sizes)
    slope = (weighted - shocks.live) / 2
    curvature = weighted / 2 if nu is None else weighted / 2 / (1 + sizes / (nu - 2))
    precision = jnp.maximum(curvature, jnp.abs(slope) / 20)
    return PathSites(
        precision[None], (slope + precision * mean)[None], summary(mean[None], shocks.live[None])
    )


@pytree
class Volatilities:
    """The tuning, with a row for each path. `names` are the model's for mu, phi and sigma; None holds mu at zero."""

    names: tuple[str | None, str, str] = static()
    mean: Array  # of the reference path
    variance: Array
    centre: Array
    scale: Array
    length: Array

    def _target(self, space: Space, row: Array, shocks: Shocks) -> PathsTarget:
        def in_row(values: Array) -> Array:
            return jnp.broadcast_to(values, self.mean.shape[:1])[row]

        blocks = []
        fixed = {}
        for name, given in zip(_NAMES, self.names, strict=True):
            if given in space.names:
                block = space.block(given)
                parts: dict[str, Any] = {
                    part: in_row(getattr(block.prior, part))
                    for part in ("origin", "width", "log_constant", "median", "spread")
                }
                blocks.append(
                    replace(
                        block,
                        name=name,
                        shape=(),
                        prior=replace(block.prior, **parts),
                        unit=in_row(block.unit),
                    )
                )
            else:
                fixed[name] = jnp.zeros(()) if given is None else in_row(space.fixed[given])
        return PathsTarget(_OnePath(), Space(tuple(blocks), fixed, jnp.zeros(())), shocks)

    def _each(self, function: Callable[..., T], space: Space, shocks: Shocks, *rows: object) -> T:
        def one(row: Array, tuning: Volatilities, squares: Array, live: Array, *rest: object) -> Any:
            kinds = shocks.kinds and (shocks.kinds[0], shocks.kinds[1][row])
            return function(self._target(space, row, Shocks(squares, live, shocks.nu, kinds)), tuning, *rest)

        return batched(one, jnp.arange(len(self.mean)), self, shocks.squares, shocks.live, *rows)

    def _by_role(self, params: Params) -> Params:
        return {name: params[given] for name, given in zip(_NAMES, self.names, strict=True) if given}

    @classmethod
    def about(
        cls, names: tuple[str | None, str, str], space: Space, params: Params, shocks: Shocks
    ) -> Volatilities:
        """A first tuning, for parameters and shocks like these."""
        count = len(shocks.squares)
        size = sum(name in space.names for name in names)
        usual = jnp.sum(shocks.live * shocks.squares, axis=1, keepdims=True) / jnp.sum(
            shocks.live, axis=1, keepdims=True
        )
        scales = jnp.array(
            [1.0 if name == names[0] else _FIRST_SCALE for name in names if name in space.names]
        )
        first = cls(
            names,
            log(usual + shocks.squares / 4),
            jnp.zeros_like(shocks.squares),
            jnp.zeros((count, size)),
            jnp.tile(jnp.diag(scales), (count, 1, 1)),
            jnp.full(count, LONGEST),
        )

        def centre(target: PathsTarget, _: Volatilities, params: Params) -> Array:
            return target.first_sites({**target.space.fixed, **params})[1]

        return replace(first, centre=first._each(centre, space, shocks, first._by_role(params))).refined(
            space, shocks, 10
        )

    def refined(self, space: Space, shocks: Shocks, rounds: int) -> Volatilities:
        """With its reference paths moved towards the posterior's under such shocks."""

        def one(target: PathsTarget, tuning: Volatilities) -> Volatilities:
            def halfway(_: Array, tuning: Volatilities) -> Volatilities:
                sites = _sites(target.series, tuning.mean, tuning.variance)
                (mean,), (variance,) = target.moments(sites, target.parameters(sites, tuning.centre)[0])
                return replace(
                    tuning, mean=tuning.mean + jnp.clip(0.7 * (mean - tuning.mean), -1, 1), variance=variance
                )

            return lax.fori_loop(0, rounds, halfway, tuning)

        return self._each(one, space, shocks)

    def adapted(self, space: Space, window: Window, stats: dict[str, Array], shocks: Shocks) -> Volatilities:
        """After a window of warm-up, with these statistics of the moves, and each chain's last `shocks`."""

        def one(path: Volatilities, stats: dict[str, Array]) -> Volatilities:
            alone = window._replace(stats=stats)
            centre, scale, *_ = refitted(path.centre, path.scale, alone, 0, _TRUST)
            length = path.length / jnp.sqrt(steps_too_long_by(alone, _ACCEPTANCE))
            return replace(path, centre=centre, scale=scale, length=jnp.clip(length, LONGEST / 20, LONGEST))

        typical = jax.tree.map(lambda leaf: leaf.mean(axis=0), shocks)
        return jax.vmap(one, (0, 2))(self, stats).refined(space, typical, 4)

    def move(
        self, key: Array, space: Space, params: Params, h: Array, shocks: Shocks
    ) -> tuple[Params, Array, dict[str, Array]]:
        """All the parameters, the paths, and each path's statistics."""

        def one(target: PathsTarget, tuning: Volatilities, key: Array, params: Params, h: Array) -> Any:
            sites = _sites(target.series, tuning.mean, tuning.variance)
            theta, white = target.coordinates(sites, {**target.space.fixed, **params}, h[None])
            mapped = MappedTarget(target, sites, tuning.centre, tuning.scale).with_baseline()
            standard = solve_lower(tuning.scale, theta - tuning.centre) if len(theta) else theta
            kernel = TransportHMC(mapped, jnp.array(STEPS), tuning.length, STEPS)
            state, free, stats = kernel.step(key, mapped.evaluate(Position(standard, (white,))))
            kept = {name: stats[name] for name in ("acceptance_rate", "diverging", "coordinates")}
            return free, mapped.observe(key, state.position)["h"], kept

        free, h, stats = self._each(
            one, space, shocks, jax.random.split(key, len(h)), self._by_role(params), h
        )
        return (
            {**params, **{str(self.names[_NAMES.index(name)]): values for name, values in free.items()}},
            h,
            stats,
        )


def sweep_stats(*groups: dict[str, Array]) -> dict[str, Any]:
    """The paths' mean acceptance rate, and under "coordinates" what the warm-up alone reads."""
    rates = [group["acceptance_rate"] for group in groups]
    return {
        "acceptance_rate": jnp.concatenate(rates).mean() if rates else jnp.ones(()),
        "coordinates": groups,
    }


@dataclass(frozen=True)
class SweepWarmUp(WarmUp):
    """For a Gibbs sampler whose target is itself the kernel, with `started`, `dispersed` and `adapted`."""

    def init(self, key: Array, target: Any, starts: Params) -> Tuning:
        kernel, state = target.started(jax.tree.map(lambda leaf: leaf[0], starts))
        is_usable = jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(state)))
        return Tuning(kernel, state, plain_status(is_usable))

    def start(self, key: Array, tuning: Tuning) -> Any:
        return self.start_chain(key, tuning, jnp.zeros((), int))

    def start_chain(self, key: Array, tuning: Tuning, number: Array) -> Any:
        return tuning.kernel.dispersed(key, tuning.memory, number)

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        return tuning._replace(kernel=tuning.kernel.adapted(window))
