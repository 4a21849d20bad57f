"""Any BlackJAX algorithm as a kernel, with a count of its work and a warm-up for its step size."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.scipy.special import ndtri

from svjax_kernels import random
from svjax_kernels.adaptation.modes import find_map
from svjax_kernels.adaptation.warm_up import Tuning, WarmUp, Window, plain_status
from svjax_kernels.mcmc.targets import FlatTarget, Target
from svjax_kernels.platforms import T, lanes_in_turn
from svjax_kernels.pytrees import Params, pytree, static

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


# An algorithm's state, with any key in it as plain numbers, so that it can be saved.
Leaves = tuple[Array, ...]
_STATISTICS = {
    "acceptance_rate": "acceptance_rate",
    "diverging": "is_divergent",
    "energy_change": "energy_change",
}


@dataclass(frozen=True)
class Algorithm:
    """It is known by what it computes, since what a function reads may change between two fits."""

    build: Callable[..., Any] = field(compare=False)
    fingerprint: str = ""

    def of(
        self, log_density: Callable[[Array], Array], size: int, step_size: Array, **tuned: Array
    ) -> SamplingAlgorithm:
        def density(position: Array) -> Array:
            return log_density(marked(position))

        density.size = size  # type: ignore[attr-defined]
        return self.build(density, step_size, **tuned)


def first_state(algorithm: SamplingAlgorithm, key: Array, position: Array) -> Any:
    takes_key = len(inspect.signature(algorithm.init).parameters) > 1
    return algorithm.init(position, random.standard_key(key)) if takes_key else algorithm.init(position)


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def as_leaves(state: Any) -> Leaves:
    return tuple(
        jax.random.key_data(leaf) if _is_key(leaf) else jnp.asarray(leaf) for leaf in jax.tree.leaves(state)
    )


def from_leaves(like: T, leaves: Leaves) -> T:
    restored = [
        jax.random.wrap_key_data(leaf, impl="threefry2x32") if _is_key(template) else leaf
        for leaf, template in zip(leaves, jax.tree.leaves(like), strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(like), restored)


@pytree
class External:
    target: FlatTarget
    step_size: Array
    algorithm: Algorithm = static()
    tuned: Params | None = None  # whatever else a cross-chain adaptation found

    @property
    def _built(self) -> SamplingAlgorithm:
        return self.algorithm.of(
            self.target.log_density, self.target.size, self.step_size, **self.tuned or {}
        )

    def start(self, key: Array) -> Leaves:
        position_key, key = jax.random.split(key)
        return as_leaves(first_state(self._built, key, self.target.draw_position(position_key)))

    def _state(self, key: Array, leaves: Leaves) -> Any:
        like = jax.eval_shape(lambda: first_state(self._built, key, jnp.zeros(self.target.size)))
        return from_leaves(like, leaves)

    def step(self, key: Array, leaves: Leaves) -> tuple[Leaves, Params, dict[str, Array]]:
        def transition() -> tuple[Any, dict[str, Array]]:
            state, info = self._built.step(random.standard_key(key), self._state(key, leaves))
            reported = {ours: getattr(info, theirs, None) for ours, theirs in _STATISTICS.items()}
            return state, {
                name: jnp.nan_to_num(value) for name, value in reported.items() if value is not None
            }

        (state, stats), numbers = counted(transition)
        stats["n_steps"] = numbers // self.target.size
        moved = tuple(new.astype(old.dtype) for new, old in zip(as_leaves(state), leaves, strict=True))
        return moved, self.target.parameters(state.position), stats

    def observe(self, key: Array, leaves: Leaves) -> dict[str, Array]:
        return self.target.observe(key, self._state(key, leaves).position)


# Counting how often a user's algorithm evaluates a density, whatever loops and branches it takes.

_MARK = "svjax position"


def marked(position: Array) -> Array:
    """Each position that passes through here is counted."""
    return checkpoint_name(position, _MARK)


def _has_mark(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "name":
        return equation.params["name"] == _MARK
    return any(_has_mark(inner) for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns)


def _while(params: Mapping[str, Any], count: Array, inputs: list[Array]) -> tuple[Array, list[Array]]:
    split = params["cond_nconsts"]
    end = params["cond_nconsts"] + params["body_nconsts"]

    def test(count: Array, carry: list[Array]) -> tuple[Array, Array, list[Array]]:
        count, (goes_on,) = _run(params["cond_jaxpr"], count, inputs[:split] + carry)
        return goes_on, count, carry

    def trip(state: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        return test(*_run(params["body_jaxpr"], state[1], inputs[split:end] + state[2]))

    return lax.while_loop(lambda state: state[0], trip, test(count, inputs[end:]))[1:]


def _scan(equation: JaxprEqn, count: Array, inputs: list[Array]) -> tuple[Array, list[Array]]:
    body = equation.params["jaxpr"]

    def whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        """How many pass as they are, and not a row at a time. JAX's own names for these differ by version."""
        return sum(variable.aval.ndim == aval.ndim for variable, aval in zip(outer, inner, strict=True))

    carried = whole(equation.outvars, body.out_avals)
    end = whole(equation.invars, body.in_avals)

    def trip(
        state: tuple[Array, list[Array]], rows: list[Array]
    ) -> tuple[tuple[Array, list[Array]], list[Array]]:
        count, outputs = _run(body, state[0], inputs[: end - carried] + state[1] + rows)
        return (count, outputs[:carried]), outputs[carried:]

    start = count, inputs[end - carried : end]
    (count, carry), rows = lax.scan(
        trip, start, inputs[end:], equation.params["length"], equation.params["reverse"]
    )
    return count, carry + rows


def _apply(equation: JaxprEqn, count: Array, inputs: list[Array]) -> tuple[Array, list[Array]]:
    name = equation.primitive.name
    params = equation.params
    if name == "name":
        return count + inputs[0].size, inputs
    if name == "while":
        return _while(params, count, inputs)
    if name == "scan":
        return _scan(equation, count, inputs)
    if name == "cond":
        return lax.switch(
            inputs[0], [partial(_run, branch) for branch in params["branches"]], count, inputs[1:]
        )
    return _run(params.get("jaxpr") or params["call_jaxpr"], count, inputs)


def _run(traced: Jaxpr | ClosedJaxpr, count: Array, inputs: list[Array]) -> tuple[Array, list[Array]]:
    jaxpr = getattr(traced, "jaxpr", traced)
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(traced, "consts", ()), *inputs], strict=True)
    )

    def read(variables: Sequence[Any]) -> list[Array]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        if _has_mark(equation):
            count, outputs = _apply(equation, count, read(equation.invars))
        else:
            outputs = equation.primitive.bind(
                *read(equation.invars), **equation.primitive.get_bind_params(equation.params)
            )
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return count, read(jaxpr.outvars)


def counted(function: Callable[[], T]) -> tuple[T, Array]:
    """The function's result, and how many numbers passed through `marked` on the way."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    count, outputs = _run(traced, jnp.zeros((), int), [])
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs), count


# The warm-up of a BlackJAX algorithm: find the coordinates, and then tune the step size, window by window.


@dataclass(frozen=True)
class ExternalWarmUp(WarmUp[Target, Leaves]):
    algorithm: Algorithm
    coordinates: str
    step_size: float = field(compare=False)  # it enters no program, so a new one compiles nothing
    target_acceptance: float | None

    def init(self, key: Array, target: Target, starts: Params) -> Tuning:
        mapped, modes = find_map(target, starts)
        flat = FlatTarget(mapped.with_baseline(), self.coordinates).standardised()
        kernel = External(flat, jnp.ones(()), self.algorithm)
        return Tuning(kernel, None, plain_status(jnp.isfinite(jnp.max(modes.log_mass))), modes)

    def with_settings(self, tuning: Tuning) -> Tuning:
        like = tuning.kernel.step_size
        return tuning._replace(
            kernel=replace(tuning.kernel, step_size=np.full(like.shape, self.step_size, like.dtype))
        )

    def start(self, key: Array, tuning: Tuning) -> Leaves:
        return tuning.kernel.start(key)

    def update(self, tuning: Tuning, window: Window) -> Tuning:
        if self.target_acceptance is None:
            return tuning
        rates = window.mean(window.stats["acceptance_rate"])
        # While a chain is stuck, the steps shorten for its sake.
        rate = jnp.where(rates.min() < self.target_acceptance / 10, rates.min(), rates.mean())
        # The sd of the log acceptance ratio is proportional to this probit, and to some power of the step size.
        error, allowed = (
            ndtri(jnp.clip(chance, 1e-3, 0.999) / 2) for chance in (rate, self.target_acceptance)
        )
        gain = 0.5 / jnp.maximum(1 + window.number - window.windows / 2, 1) ** 0.7
        step_size = tuning.kernel.step_size * jnp.clip((allowed / error) ** gain, 0.25, 3)
        return tuning._replace(kernel=replace(tuning.kernel, step_size=step_size.astype(float)))


# BlackJAX's cross-chain adaptations. Each tunes on an ensemble of its own, and is then held fixed for the kept chains.

_HALTON_BITS = 12
_CHEES_LEARNING_RATE = 0.1


def jittered_hmc(log_density: Any, step_size: Array, steps: Array) -> SamplingAlgorithm:
    """ChEES's kernel. Every chain takes its share of `steps` from one sequence, so that none waits for another."""
    from blackjax.base import SamplingAlgorithm
    from blackjax.mcmc import dynamic_hmc

    algorithm = dynamic_hmc.as_top_level_api(
        log_density,
        step_size,
        jnp.ones(log_density.size),
        next_random_arg_fn=lambda number: (number + 1) % (2**_HALTON_BITS - 1),
        integration_steps_fn=lambda number: jnp.ceil(
            dynamic_hmc.halton_sequence(number, _HALTON_BITS) * steps
        ).astype(int),
    )
    return SamplingAlgorithm(
        lambda position: dynamic_hmc.init(position, log_density, jnp.zeros((), int)), algorithm.step
    )  # type: ignore[arg-type,misc]


def adapt_chees(key: Array, log_density: Callable[[Array], Array], positions: Array, steps: int) -> Params:
    import blackjax
    import optax

    adaptation = blackjax.chees_adaptation(log_density, len(positions), adaptation_info_fn=lambda *_: None)
    first_step_size = jnp.array(positions.shape[1] ** -0.25)
    optimiser = optax.adam(_CHEES_LEARNING_RATE, b1=0, b2=0.95)
    (_, tuned), _ = adaptation.run(key, positions, first_step_size, optimiser, steps)  # type: ignore[call-arg]
    return {"step_size": tuned["step_size"], "steps": tuned["integration_steps_params"][0]}


def generalised_hmc(log_density: Any, step_size: Array, **tuned: Array) -> SamplingAlgorithm:
    import blackjax

    return blackjax.ghmc(log_density, step_size, **tuned)


def adapt_meads(key: Array, log_density: Callable[[Array], Array], positions: Array, steps: int) -> Params:
    import blackjax

    adaptation = blackjax.meads_adaptation(log_density, len(positions), adaptation_info_fn=lambda *_: None)
    (_, tuned), _ = adaptation.run(key, positions, steps)  # type: ignore[call-arg]
    return tuned


@dataclass(frozen=True)
class CrossChainWarmUp(ExternalWarmUp):
    adapt: Callable[[Array, Callable[[Array], Array], Array, int], Params]
    ensemble: int
    steps: int

    def init(self, key: Array, target: Target, starts: Params) -> Tuning:
        tuning = super().init(key, target, starts)
        flat = tuning.kernel.target
        start_key, key = jax.random.split(key)
        positions = jax.vmap(flat.draw_position)(jax.random.split(start_key, self.ensemble))
        with lanes_in_turn(True):
            tuned = self.adapt(random.standard_key(key), flat.log_density, positions, self.steps)
        return tuning._replace(kernel=replace(tuning.kernel, step_size=tuned.pop("step_size"), tuned=tuned))

    def with_settings(self, tuning: Tuning) -> Tuning:
        return tuning
