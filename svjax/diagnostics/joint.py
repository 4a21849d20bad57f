"""Geweke's (2004) test that a Markov kernel leaves the right posterior invariant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
import pandas as pd
from scipy import special

from svjax.diagnostics.convergence import normal_scores
from svjax.exceptions import InputError, check_count
from svjax.runtime.precision import float64, make_key

_LEVEL = 0.001


@dataclass(frozen=True, eq=False)
class JointTest:
    """`table` has z scores for the location and the spread of each statistic, and the share of runs in
    which it moved. `p_value` is the smallest of their p-values, times their number."""

    table: pd.DataFrame
    p_value: float

    @property
    def passed(self) -> bool:
        """At the 0.1% level."""
        return self.p_value > _LEVEL


class JointParts(NamedTuple):
    draw_joint: Callable[..., tuple[Any, Any]]
    run: Callable[..., Any]  # as a step that takes every sweep


@runtime_checkable
class WholeSampler(Protocol):
    def joint_parts(self, model: Any, days: int, sweeps: int) -> JointParts: ...


def _z_score(differences: np.ndarray) -> float:
    return float(differences.sum() / np.sqrt(np.sum(differences**2))) if differences.any() else 0.0


def _compare(name: str, before: np.ndarray, after: np.ndarray) -> list[float]:
    if np.isnan(before).any():
        raise InputError(f"the statistic {name} is NaN for some of draw_joint's own draws")
    if np.isnan(after).any():
        return [np.inf, np.inf, 1.0]
    # Ranks, so that a prior without moments cannot spoil the normal approximation.
    first, last = normal_scores(np.stack([before, after]))
    moved = ~np.isclose(before, after, rtol=1e-9, atol=1e-12)  # a change of coordinates and back is no move
    return [_z_score(last - first), _z_score(last**2 - first**2), float(moved.mean())]


def joint_distribution_test(
    draw_joint: Callable[[Any], tuple[Any, Any]] | object,
    step: Callable[[Any, Any, Any], Any] | WholeSampler,
    *,
    redraw_data: Callable[[Any, Any, Any], Any] | None = None,
    statistics: Callable[[Any, Any], Any] | None = None,
    replications: int | None = None,
    sweeps: int | None = None,
    days: int = 30,
    seed: int = 0,
) -> JointTest:
    """Test a kernel written in JAX: a right one keeps (state, data) in their joint law.

    Each replication starts from an exact draw, and alternates `step` with `redraw_data`. Replications are
    independent, so comparing their ends with their starts needs no estimate of autocorrelation.

    It also takes a model and a `samplers.Kernel`. The kernel then runs from its own `init` on each simulated series,
    and its last draw is compared with the truth. One that mixes slowly needs more `sweeps` to pass.

    Args:
        draw_joint: `key -> (state, data)`, from the prior and the model.
        step: `(key, state, data) -> state`, the kernel under test.
        redraw_data: `(key, state, data) -> data`, from the model given the state. Without it the test is
            still valid, but a small error has less chance to accumulate.
        statistics: `(state, data) -> pytree` of what to compare. By default, every element of the state.
        replications, sweeps: by default 5,000 of 20 sweeps each, or for a `Kernel` 2,000 of 100.
        days: of each series that a model simulates.
    """
    usual = (2000, 100) if isinstance(step, WholeSampler) else (5000, 20)
    replications = check_count("replications", usual[0] if replications is None else replications, 100)
    sweeps = check_count("sweeps", usual[1] if sweeps is None else sweeps)
    if isinstance(step, WholeSampler):
        if redraw_data is not None:
            raise InputError("the test of a Kernel would ignore redraw_data")
        draw_joint, step = step.joint_parts(draw_joint, days, sweeps)
        sweeps = 1
    if not (callable(draw_joint) and callable(step)):
        raise InputError(
            "the test takes two functions, draw_joint and step, or a model and a samplers.Kernel"
        )
    measure = statistics or (lambda state, data: state)

    def sweep(joint: tuple[Any, Any], key: jax.Array) -> tuple[tuple[Any, Any], None]:
        step_key, data_key = jax.random.split(key)
        # The step comes last: fresh data would hide any harm that it did to their relation with the state.
        data = redraw_data(data_key, *joint) if redraw_data else joint[1]
        return (step(step_key, joint[0], data), data), None

    def replicate(key: jax.Array) -> tuple[Any, Any]:
        start_key, sweep_key = jax.random.split(key)
        start = tuple(draw_joint(start_key))
        return measure(*start), measure(*jax.lax.scan(sweep, start, jax.random.split(sweep_key, sweeps))[0])

    with float64():
        starts, ends = jax.device_get(
            jax.jit(jax.vmap(replicate))(jax.random.split(make_key(seed), replications))
        )
    rows = {}
    for (path, before), after in zip(jax.tree.leaves_with_path(starts), jax.tree.leaves(ends), strict=True):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "state"
        for element in np.ndindex(before.shape[1:]):
            name = f"{stem}{list(element) or ''}"
            rows[name] = _compare(name, before[:, *element].astype(float), after[:, *element].astype(float))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["z_location", "z_spread", "moved"])
    if not table["moved"].any():
        raise InputError("no statistic ever moved, so the test says nothing about the kernel")
    scores = table[["z_location", "z_spread"]].abs().to_numpy()
    return JointTest(table, float(min(1, scores.size * 2 * special.ndtr(-scores.max()))))
