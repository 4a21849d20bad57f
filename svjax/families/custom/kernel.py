"""A whole sampler that the user wrote, as the engine and the joint-distribution test take it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters.partial_eval import dce_jaxpr

from svjax.data.series import Data
from svjax.diagnostics.joint import JointParts
from svjax.engine.samplers import Sampler
from svjax.exceptions import InputError, check_count, listed
from svjax.likelihood.calling import priors_held
from svjax.models.base import Model
from svjax.models.parameters import Parameter
from svjax.models.preparation import blank_data, check_one_series
from svjax.models.starts import joint_prior
from svjax.runtime.precision import float64
from svjax.runtime.tracing import explaining, fingerprint
from svjax_kernels import random
from svjax_kernels.adaptation.external import Leaves, as_leaves, from_leaves
from svjax_kernels.adaptation.warm_up import Tuning, WarmUp, plain_status
from svjax_kernels.capabilities import CanSimulate, HasFilter
from svjax_kernels.densities.motion import volatility_columns
from svjax_kernels.mcmc.targets import Target
from svjax_kernels.platforms import lanes_in_turn
from svjax_kernels.pytrees import Params, PyTree, pytree, static

_STATISTICS = ("acceptance_rate", "diverging", "n_steps")
_SIGNED_STEPS = 3  # whose draws let a checkpoint know the code again
_RESERVED = ("chain", "draw", "time", "volatility")  # the axes of a saved fit


@dataclass(frozen=True)
class _Code:
    """It is known by what it computes, since what a function reads may change between two fits."""

    init: Callable[..., PyTree] = field(compare=False)
    step: Callable[..., PyTree] = field(compare=False)
    draws: Callable[..., dict[str, Array]] = field(compare=False)
    fingerprint: str = ""


class _Range(NamedTuple):
    """Where a draw must lie."""

    name: str
    low: float
    high: float
    fault: str


class _ChainState(NamedTuple):
    leaves: Leaves  # of the user's state
    fault: Array  # the number, from 1, of the first range that a draw has ever left


@pytree
class _EngineKernel:
    target: Target | Any  # any with a space and a series
    code: _Code = static()
    ranges: tuple[_Range, ...] = static()

    def _users(self, key: Array, state: _ChainState) -> PyTree:
        like = jax.eval_shape(self.code.init, random.standard_key(key), self.target.series.with_gaps())
        return from_leaves(like, state.leaves)

    def _fault(self, draws: dict[str, Array]) -> Array:
        fault = jnp.zeros((), jnp.int32)
        for number, (name, low, high, _) in reversed(list(enumerate(self.ranges, 1))):
            is_inside = jnp.isfinite(draws[name]) & (draws[name] >= low) & (draws[name] <= high)
            fault = jnp.where(is_inside.all(), fault, number)
        return fault

    def start(self, key: Array) -> _ChainState:
        first = self.code.init(random.standard_key(key), self.target.series.with_gaps())
        return _ChainState(as_leaves(first), jnp.zeros((), jnp.int32))

    def step(self, key: Array, state: _ChainState) -> tuple[_ChainState, Params, dict[str, Array]]:
        before = self._users(key, state)
        after = self.code.step(random.standard_key(key), before, self.target.series.with_gaps())
        draws = self.code.draws(after)
        fault = jnp.where(state.fault > 0, state.fault, self._fault(draws))
        kept = {name: v for name, v in draws.items() if name != "h" and name not in self.target.space.fixed}
        earlier = self.code.draws(before)
        changes = [jnp.any(draws[name] != earlier[name]) for name in self.target.space.names]
        stats = {name: draws[name] for name in _STATISTICS if name in draws and not draws[name].ndim}
        return _ChainState(as_leaves(after), fault), kept, {"moved": jnp.any(jnp.array(changes)), **stats}

    def observe(self, key: Array, state: _ChainState) -> dict[str, Array]:
        draws = self.code.draws(self._users(key, state))
        params = {**self.target.space.fixed, **self.target.space.free(draws)}
        if isinstance(self.target, Target):
            return self.target.describe_draw(key, params, draws.get("h"))
        return volatility_columns(draws["h"].T) if "h" in draws else {}


@dataclass(frozen=True)
class _KernelWarmUp(WarmUp[Target, _ChainState]):
    """It tunes nothing."""

    code: _Code
    ranges: tuple[_Range, ...]
    adaptation_chains: ClassVar = 1

    @property
    def faults(self) -> tuple[str, ...]:
        return tuple(limits.fault for limits in self.ranges)

    def init(self, key: Array, target: Target, starts: Params) -> Tuning:
        return Tuning(_EngineKernel(target, self.code, self.ranges), None, plain_status())

    def start(self, key: Array, tuning: Tuning) -> _ChainState:
        return tuning.kernel.start(key)


def _layout(state: PyTree) -> dict[str, tuple[int, ...]]:
    return {
        f"state{jax.tree_util.keystr(path)}": jnp.shape(leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _check_same_layout(before: PyTree, after: PyTree) -> None:
    old = _layout(before)
    new = _layout(after)
    for place in {**old, **new}:
        if old.get(place) != new.get(place):
            raise InputError(
                f"step must keep the shape of its state, but {place} is {old.get(place, 'absent')} before it and "
                f"{new.get(place, 'absent')} after"
            )
    if jax.tree.structure(before) != jax.tree.structure(after):  # type: ignore[operator]
        raise InputError("step must keep the shape of its state, but it returns other containers than init")


def _checked_draws(draws: object, model: Model, data: Data) -> dict[str, Array]:
    """With the parameters as floats of their own shapes, and h as (day, volatility)."""
    if not isinstance(draws, Mapping) or not all(isinstance(name, str) for name in draws):
        raise InputError(f"draws must return a dict of arrays by name, not {type(draws).__name__}")
    shapes = {p.name: p.shape for p in model.free_parameters(data)}
    if count := model.log_variances(data):
        shapes["h"] = data.days, count
    needed = [name for name in shapes if name != "h" or not isinstance(model.process, HasFilter)]
    if missing := [name for name in needed if name not in draws]:
        raise InputError(f"draws leaves out {listed(missing)}; for {model} it must give {listed(needed)}")
    if taken := [name for name in draws if name in _RESERVED or "/" in name or not name]:
        raise InputError(f"draws cannot use the name {taken[0]!r}; choose another")
    arrays = {name: jnp.asarray(value) for name, value in draws.items()}
    for name in shapes.keys() & arrays.keys():
        if jnp.squeeze(arrays[name]).shape != tuple(size for size in shapes[name] if size > 1):
            raise InputError(
                f"draws gives {name} the shape {arrays[name].shape}, but it must be {shapes[name]}"
            )
        arrays[name] = arrays[name].reshape(shapes[name]).astype(float)
    return arrays


def _range(model: Model, parameter: Parameter, sampler: str) -> _Range:
    name = parameter.name
    if name in model.fixed_values:
        value = np.asarray(model.fixed_values[name])
        slack = 1e-6 * (1 + np.abs(value).max())
        return _Range(
            name, value.min() - slack, value.max() + slack, f"{sampler} moved {name}, which the model fixes"
        )
    if parameter.lag_sign:
        return _Range(name, -np.inf, np.inf, f"{sampler} gave NaN or an infinity for {name}")
    fault = f"{sampler} gave NaN for {name}, or a value outside {parameter.range}"
    return _Range(name, parameter.low, parameter.high, fault)


def _path_statistics(y: Array, h: Array | None) -> dict[str, Array]:
    """Those that read y catch a kernel that ignores it."""
    if h is None:
        return {}
    steps = jnp.diff(h, axis=0)
    errors = y[:, None] * jnp.exp(-h / 2)
    return {
        "first h": h[0],
        "last h": h[-1],
        "mean h": h.mean(axis=0),
        "size of h's steps": jnp.abs(steps).mean(axis=0),
        "size of the errors": jnp.abs(errors).mean(axis=0),
        "largest error": jnp.abs(errors).max(axis=0),
        "leverage": (errors[:-1] * steps).mean(axis=0),
    }


@dataclass(frozen=True)
class Kernel(Sampler):
    """A whole sampler of your own, written in JAX, on the whole engine. See docs/kernels.md.

    `y` is the series as an array, with NaN for a missing day. A state is any pytree of arrays.

    Args:
        init: `(key, y)`, which gives one chain's first state.
        step: `(key, state, y)`, which gives the next.
        draws: `(state)`, which gives a dict of every free parameter and of the log variance "h". Anything else in it
            is kept in the fit's `draws` too.
        name: for tables and saved fits.
    """

    init: Callable[..., PyTree] = field(repr=False)
    step: Callable[..., PyTree] = field(repr=False)
    draws: Callable[..., Mapping[str, Array]] = field(repr=False)
    _: KW_ONLY
    name: str = "kernel"  # type: ignore[misc]
    default_warmup: ClassVar = 500
    default_draws: ClassVar = 1000
    wanted_ess: ClassVar = 400
    takes_padding: ClassVar = False  # the functions may read arrays of their own that are as long as y
    cpu_batch: ClassVar = 256

    def __post_init__(self) -> None:
        for role in ("init", "step", "draws"):
            if not callable(getattr(self, role)):
                raise InputError(f"a Kernel's {role} must be a function, not {getattr(self, role)!r}")
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"name must be text, not {self.name!r}")

    def _code(self, model: Model, data: Data) -> _Code:
        """New functions each time, since JAX keeps its traces by a function's identity."""
        held = data.priors_from is not None

        @jax.jit
        def first(key: Array, y: Array) -> PyTree:
            with priors_held(held), lanes_in_turn(True), explaining("init", ", as a function of (key, y)"):
                return jax.tree.map(jnp.asarray, self.init(key, y))

        @jax.jit
        def following(key: Array, state: PyTree, y: Array) -> PyTree:
            with (
                priors_held(held),
                lanes_in_turn(True),
                explaining("step", ", as a function of (key, state, y)"),
            ):
                moved = jax.tree.map(jnp.asarray, self.step(key, state, y))
            _check_same_layout(state, moved)
            return moved

        def init(key: Array, y: Array) -> PyTree:
            """In the types that a step gives, so that a start of 0 may become 0.5."""
            state = first(key, y)
            return jax.tree.map(_in_type_of, state, following.eval_shape(key, state, y))

        def step(key: Array, state: PyTree, y: Array) -> PyTree:
            return jax.tree.map(_in_type_of, following(key, state, y), state)

        def draws(state: PyTree) -> dict[str, Array]:
            with explaining("draws", ", as a function of the state"):
                return _checked_draws(self.draws(state), model, data)

        return _Code(init, step, draws)

    def _checked(self, model: Model, data: Data) -> tuple[_Code, dict[str, jax.ShapeDtypeStruct]]:
        """And the shapes of its draws."""
        code = self._code(model, data)
        with float64():
            key = jax.eval_shape(jax.random.key, 0)
            y = jax.ShapeDtypeStruct(data.y.shape, float)
            state = jax.eval_shape(code.init, key, y)
            step = jax.make_jaxpr(code.step)(key, state, y).jaxpr
            if not dce_jaxpr(step, [True] * len(step.outvars))[1][0]:
                raise InputError(
                    f"the step of {self.name!r} ignores its key, so every chain would move alike"
                )
            known = fingerprint(
                lambda key, state, y: (code.init(key, y), code.draws(code.step(key, state, y))), key, state, y
            )
            return replace(code, fingerprint=known), jax.eval_shape(code.draws, state)

    def refusal(self, model: Model, data: Data) -> str | None:
        return repr(model) if model.inputs.is_panel else None

    def extra_numbers(self, model: Model, data: Data) -> int:
        code = self._code(model, data)
        with float64():
            shapes = jax.eval_shape(lambda y: code.draws(code.init(jax.random.key(0), y)), data.y.to_numpy())
        return sum(shape.size for name, shape in shapes.items() if name != "h")

    def warm_up(self, model: Model, data: Data, warmup: int) -> WarmUp:
        code, shapes = self._checked(model, data)
        sampler = f"the kernel {self.name!r}"
        ranges = [_range(model, p, sampler) for p in model.every_parameter(data) if p.name in shapes]
        if "h" in shapes:
            ranges.append(_Range("h", -np.inf, np.inf, f"{sampler} gave NaN or an infinity for h"))
        return _KernelWarmUp(code, tuple(ranges))

    def code_fingerprint(self, model: Model, data: Data) -> list[str]:
        code = self._code(model, data)

        def last_draws(y: Array) -> dict[str, Array]:
            return _run(code, jax.random.key(0), y, _SIGNED_STEPS)

        with float64():
            draws = jax.device_get(jax.jit(last_draws)(np.random.default_rng(0).normal(size=data.y.shape)))
        return [f"{np.abs(values).sum():.6g}" for values in draws.values()]

    def joint_parts(self, model: Model, days: int, sweeps: int) -> JointParts:
        """Its state cannot be set to the truth, so each replication runs from `init`, and must forget that start."""
        check_one_series(model, "joint_distribution_test")
        if not isinstance(model.process, CanSimulate):
            raise InputError(
                f"the test simulates from the model, which {model} cannot; a Custom model needs simulate="
            )
        blank = blank_data(model, check_count("days", days, 2))
        code, _ = self._checked(model, replace(blank, priors_from=blank))
        prior = joint_prior(model, blank)
        series = model.series(blank, days)

        def draw_joint(key: Array) -> tuple[Params, Array]:
            prior_key, series_key = jax.random.split(key)
            truth = {**prior.space.fixed, **prior.sample(prior_key)}
            drawn = model.process.draw_series(series_key, truth, jax.tree.map(jnp.asarray, series))
            return summarised(truth, drawn.y, None if drawn.h is None else drawn.h.reshape(days, -1)), drawn.y

        def summarised(params: Params, y: Array, h: Array | None) -> Params:
            latent = None if isinstance(model.process, HasFilter) else h
            return {**prior.space.free(params), **_path_statistics(y, latent)}

        def run(key: Array, _: Params, y: Array) -> Params:
            draws = _run(code, random.standard_key(key), y, sweeps)
            return summarised(draws, y, draws.get("h"))

        return JointParts(draw_joint, run)


def _in_type_of(leaf: Array, like: Array) -> Array:
    return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf.astype(like.dtype)


def _run(code: _Code, key: Array, y: Array, steps: int) -> dict[str, Array]:
    """The last draws of one chain."""
    keys = jax.random.split(key, steps + 1)
    last, _ = lax.scan(lambda state, key: (code.step(key, state, y), None), code.init(keys[0], y), keys[1:])
    return code.draws(last)
