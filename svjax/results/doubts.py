"""Deciding whether a run can be trusted, and what to try if not."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from svjax.data.series import Data
from svjax.diagnostics import ess_bulk, ess_tail, nested_r_hat, r_hat
from svjax.diagnostics.convergence import unless_too_short
from svjax.diagnostics.summaries import effective_share, normalised
from svjax.engine.samplers import Gibbs
from svjax.engine.stages import MAX_DIVERGENT_SHARE
from svjax.models.base import Model
from svjax.models.parameters import Parameter, Values, by_label
from svjax.models.starts import starting_points
from svjax.runtime.precision import float64
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.modes import Modes, find_map
from svjax_kernels.capabilities import HasRegimePath
from svjax_kernels.mcmc.targets import Target
from svjax_kernels.pytrees import Params

MAX_R_HAT = 1.01
STUCK_R_HAT = 1.05
MIN_ESS = 400  # below this, any run is reported
MIN_WEIGHT_SHARE = 0.1
CLEAR_PROBABILITY = 0.85
MIN_CLEAR_SHARE = 0.01
ENOUGH_CLEAR_DAYS = 20  # a regime of crashes is rare, however long the series


def r_hat_limit(draws: int, superchains: int | None) -> float:
    """For so many draws in all. Even at rest, nested R-hat² exceeds one by about the reciprocal of a superchain's."""
    return math.sqrt(MAX_R_HAT**2 + 2 * superchains / draws) if superchains else MAX_R_HAT


def mixing_measure(superchains: int | None) -> Callable[[np.ndarray], float]:
    return partial(nested_r_hat, superchains=superchains) if superchains else r_hat


def judge_chains(draws: dict[str, np.ndarray], wanted_ess: int, superchains: int | None) -> tuple[bool, bool]:
    """Whether they have converged, and whether they are stuck far from it."""
    scalars = [
        v for values in draws.values() for v in np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
    ]
    if not scalars:
        return True, False
    limit = r_hat_limit(scalars[0].size, superchains)
    worst = np.max([unless_too_short(mixing_measure(superchains), chains) for chains in scalars])
    is_enough = worst <= limit and all(
        unless_too_short(ess_bulk, chains) >= wanted_ess and ess_tail(chains) >= MIN_ESS for chains in scalars
    )
    return bool(is_enough), bool(worst > limit + STUCK_R_HAT - MAX_R_HAT)


def _measured(diagnostic: Callable[[np.ndarray], float], scalars: dict[str, np.ndarray]) -> pd.Series:
    return pd.Series(
        {name: unless_too_short(diagnostic, chains) for name, chains in scalars.items()}, dtype=float
    )


def find_doubts(
    scalars: dict[str, np.ndarray], stats: dict[str, np.ndarray], superchains: int | None = None
) -> list[str]:
    doubts = []
    chains, draws = next(iter(stats.values())).shape[:2]
    name = "nested R-hat" if superchains else "R-hat"
    limit = r_hat_limit(chains * draws, superchains)
    if (mixing := _measured(mixing_measure(superchains), scalars)).max() > limit:
        doubts.append(
            f"{name} is {mixing.max():.3f} for {mixing.idxmax()}, above {limit:.4g}: the chains disagree. "
            "Raise warmup and draws; if it stays high, try tighter priors or a simpler model"
        )
    # Chains too short to measure are worth a draw each, if nested R-hat vouches for them.
    sizes = pd.concat([_measured(ess_bulk, scalars), _measured(ess_tail, scalars)], axis=1)
    effective = sizes.fillna(chains if superchains else 0).min(axis=1)
    if (effective < MIN_ESS).any():
        doubts.append(
            f"the effective sample size of {effective.idxmin()} is {effective.min():.0f}, below {MIN_ESS}, "
            "so its summary is imprecise. Raise draws"
        )
    if "diverging" in stats and (diverging := stats["diverging"]).mean() > MAX_DIVERGENT_SHARE:
        doubts.append(
            f"{diverging.sum()} of {diverging.size} draws diverged, so part of the posterior may be missed. "
            "Unless warmup was given, the run has already raised its target_acceptance twice; try tighter priors, "
            "a simpler model or a longer series"
        )
    if "reached_max_tree_depth" in stats and (deep := stats["reached_max_tree_depth"]).mean() > 0.05:
        doubts.append(
            f"{deep.sum()} of {deep.size} draws hit the largest tree depth. Raise the sampler's max_depth"
        )
    if (
        "log_weight" in stats
        and (share := effective_share(normalised(stats["log_weight"]))) < MIN_WEIGHT_SHARE
    ):
        doubts.append(
            f"the importance weights are so uneven that they leave {share:.1%} of the draws' worth: the mixture "
            "approximates these data poorly. Use Mixture(exact=True), or the default sampler"
        )
    return doubts


def regime_doubts(probabilities: pd.DataFrame, noun: str) -> list[str]:
    clear_days = (probabilities > CLEAR_PROBABILITY).sum()
    if clear_days.min() >= np.clip(MIN_CLEAR_SHARE * len(probabilities), 1, ENOUGH_CLEAR_DAYS):
        return []
    return [
        f"regime {clear_days.idxmin()} is clearly in force on only {clear_days.min()} of "
        f"{len(probabilities):,} {noun}s, so "
        "the data show little sign of a second regime and its parameters follow their priors. Try a model "
        "without regimes"
    ]


# What well-mixed draws can hide: a prior or an ordering that works against the data, and a mode that they missed.

# in standard deviations
_SURPRISE = 4.0
_SHOCK = 6.0
_PULL = 2.0  # about how far the prior moves the posterior, in the posterior's standard deviations
_LEAST_GAIN = 0.15  # below this share of the prior's variance, the data's part is lost in Monte Carlo error
_FEWEST_DRAWS = 200
# the variance and the mean of the draws' normal scores
_OVERRULING = 0.6
_LEAN = 0.1
# of a mode that matters, and its distance in sds from the highest
_LEAST_WEIGHT = 0.03
_APART = 3.0
_LEAST_SEPARATION = 1.7  # a gap whose posterior is cut in half has a mean of 1.32 sds


def normal_scores(parameter: Parameter, values: Values) -> np.ndarray:
    """Values on the scale on which their prior is N(0, 1). `values` has the constants too."""
    value = values[parameter.name]
    if parameter.anchor:
        value = value - parameter.anchor.shift(values)
    return special.ndtri(
        np.clip(
            parameter.resolved_prior().cdf((value - parameter.prior_loc) / parameter.prior_scale),
            1e-15,
            1 - 1e-15,
        )
    )


def has_marginal_prior(parameter: Parameter) -> bool:
    """A longer lag polynomial's prior is on its partial autocorrelations."""
    return (not parameter.lag_sign or parameter.shape == (1,)) and not (
        parameter.shrunk_by or parameter.only_sets_scale
    )


def conflict_doubt(parameter: Parameter, label: str, found: float) -> str:
    ends = np.stack([np.broadcast_to(parameter.prior_quantile(p), parameter.shape) for p in (0.005, 0.995)])
    low, high = by_label([parameter], {parameter.name: ends})[label]
    expected = "" if parameter.anchor else f", which expects {low:.3g} to {high:.3g},"
    return (
        f"the prior of {label}, {parameter.prior}{expected} conflicts with the data, which point to {found:.3g} or "
        "beyond. That can distort every parameter; check the units of y, or widen the prior"
    )


def _level_conflict(model: Model, data: Data, daily: pd.DataFrame) -> list[str]:
    """A prior that holds mu far from the path's level drives phi to 1, and mu's own draws show nothing."""
    mu = next((p for p in model.free_parameters(data) if p.name == "mu"), None)
    if mu is None or "median" not in daily or "regime 1" in daily or data.w is not None:
        return []
    lows, highs = (np.broadcast_to(mu.prior_quantile(level), mu.shape or 1) for level in (0.0005, 0.9995))
    for number, low, high in zip(mu.labels or ("0",), lows, highs, strict=True):
        path = 2 * np.log(daily["median" if number == "0" else f"median {number}"].to_numpy())
        if not low - path.std() - 0.5 < path.mean() < high + path.std() + 0.5:
            return [conflict_doubt(mu, f"mu[{number}]" if mu.labels else "mu", path.mean())]
    return []


def prior_doubts(model: Model, data: Data, draws: Values, daily: pd.DataFrame) -> list[str]:
    """Under the prior predictive law, a posterior mean's normal score has the variance that the data removed.

    It is a conflict if that score is six sds out, or four if the prior also moves the posterior by two of its own. A
    very narrow prior could hide this, so mu's is checked against the path's level, and a user's against the mode under
    the default priors.
    """
    if doubts := _level_conflict(model, data, daily):
        return doubts
    values: dict[str, Any] = {**model.constants(data), **model.fixed_values, **draws}
    for parameter in filter(has_marginal_prior, model.free_parameters(data)):
        scalars = by_label([parameter], draws)
        for label, scores in by_label(
            [parameter], {parameter.name: normal_scores(parameter, values)}
        ).items():
            gain = max(1 - scores.var(), _LEAST_GAIN)
            surprise = abs(scores.mean()) / np.sqrt(gain)
            pull = abs(scores.mean()) * scores.std()
            # Somewhat far out in a mild tail, a prior is surprised but moves nothing.
            if scores.size >= _FEWEST_DRAWS and surprise > (_SURPRISE if pull > _PULL else _SHOCK):
                doubts.append(conflict_doubt(parameter, label, float(np.median(scalars[label]))))
    return doubts


def order_doubts(model: Model, data: Data, draws: Values) -> list[str]:
    """The last coefficient is the last partial autocorrelation."""
    doubts = []
    for parameter in (p for p in model.free_parameters(data) if p.later_prior):
        (order,) = parameter.shape
        low, high = np.quantile(draws[parameter.name][..., -1], [0.025, 0.975])
        if low < 0 < high:
            doubts.append(
                f"order={order} is more than the data can tell: the 95% interval of {parameter.name}[{order}] is "
                f"{low:.2f} to {high:.2f}, which holds 0. Try order={order - 1}"
            )
    return doubts


def ordering_doubts(model: Model, data: Data, draws: Values) -> list[str]:
    doubts = []
    draws = model.at_the_means(draws, data) if model.ordered_pairs() else draws
    for lower, upper in model.ordered_pairs():
        if lower in draws and upper in draws and draws[lower].size >= _FEWEST_DRAWS:
            gap = draws[upper] - draws[lower]
            if gap.mean() < _LEAST_SEPARATION * gap.std():
                doubts.append(
                    f"the regimes are numbered by {lower} < {upper}, but the data hardly tell those apart, so the "
                    "ordering cuts the posterior and biases both. Choose another ordered_by, or fewer regimes"
                )
    return doubts


def mode_doubts(model: Model, data: Data, draws: Values, modes: Modes) -> list[str]:
    """A mode that the search found and that matters, but that the draws do not give its weight."""
    if np.isfinite(modes.log_mass).sum() < 2:
        return []
    if (doubts := model.mode_doubts(data, modes)) is not None:
        return doubts
    best = int(modes.log_mass.argmax())
    parameters = model.free_parameters(data)
    places = by_label(parameters, modes.params)
    scalars = by_label(parameters, draws)
    for rival in np.argsort(-modes.log_mass)[1:]:
        weight = special.expit(modes.log_mass[rival] - modes.log_mass[best])
        gaps = np.abs(modes.theta[rival] - modes.theta[best]) / np.maximum(modes.sds[rival], modes.sds[best])
        if not (weight > _LEAST_WEIGHT and gaps.max() > _APART):
            continue
        name = list(places)[gaps.argmax()]
        here, there = places[name][[best, rival]]
        share = np.mean(np.abs(scalars[name] - there) < np.abs(scalars[name] - here))
        if not weight / 4 < share < 1 - (1 - weight) / 4:
            return [
                f"the posterior has a second mode, with {name} near {there:.3g} in place of {here:.3g}. It holds about "
                f"{weight:.0%} of the mass, but {share:.0%} of the draws. One extreme day often does this: check it, "
                'or try errors="t"'
            ]
    return []


def overruling_prior_doubts(model: Model, data: Data, draws: Values) -> list[str]:
    """A prior so narrow that the data hardly move it shows a conflict only by a slight lean. That prompts a search."""
    # A user's own parameters have no wide default to fall back on, and a Gibbs sampler has no search.
    if data.code_fingerprint or model.preferred_sampler(False) == Gibbs.name:
        return []
    values: dict[str, Any] = {**model.constants(data), **model.fixed_values, **draws}
    suspects = []
    for parameter in model.free_parameters(data):
        if (
            not parameter.prior_follows
            and not parameter.shape
            and draws[parameter.name].size >= _FEWEST_DRAWS
        ):
            scores = normal_scores(parameter, values)
            if scores.var() > _OVERRULING and abs(scores.mean()) > _LEAN:
                suspects.append(parameter)
    if not suspects:
        return []
    plausible = plausible_values(model, data)
    doubts = []
    for parameter in suspects:
        places = plausible[parameter.name]
        low, high = parameter.resolved_prior().quantile([0.0005, 0.9995])
        if places.min() > high or places.max() < low:
            doubts.append(conflict_doubt(parameter, parameter.name, places[0]))
    return doubts


# Where the data put each parameter when its prior is the wide default one.

_REACH = 3.5  # standard deviations


def _about_the_mode(target: Target, starts: Params) -> dict[str, Array]:
    mapped, _ = find_map(target, starts)
    steps = _REACH * jnp.diag(jnp.linalg.norm(mapped.scale, axis=1))
    thetas = mapped.centre + jnp.vstack([0 * mapped.centre, steps, -steps])
    return jax.vmap(lambda theta: target.space.free(target.parameters(mapped.sites, theta)[0]))(thetas)


def plausible_values(model: Model, data: Data) -> Values:
    """Rows of parameters: the mode first, then the ends of a wide interval in each."""
    wide = replace(model, priors="default")
    if wide.needs_ordering:
        wide = replace(wide, ordered_by="mean")  # type: ignore[call-arg]
    if isinstance(wide.process, HasRegimePath):
        wide = replace(wide, form="klaassen")  # type: ignore[call-arg]
    with float64():
        problem = wide.target(data, wide.padded_length(data.days)), starting_points(wide, data)
        return jax.device_get(Runner().call(_about_the_mode, *problem, optimisation="light"))
