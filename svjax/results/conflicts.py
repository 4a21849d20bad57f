"""What well-mixed draws can hide: a prior or an ordering that works against the data, and a mode that they missed."""

import numpy as np
import pandas as pd
from scipy import special

from svjax.data.series import Data
from svjax.likelihood.locating import plausible_values
from svjax.models.base import Model
from svjax.models.parameters import Parameter, Values, by_label
from svjax_kernels.modes.newton import Modes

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
    own = values[parameter.name]
    if parameter.anchor:
        own = own - parameter.anchor.shift(values)
    return special.ndtri(
        np.clip(parameter.resolved_prior().cdf((own - parameter.shift) / parameter.stretch), 1e-15, 1 - 1e-15)
    )


def has_marginal_prior(parameter: Parameter) -> bool:
    """A longer lag polynomial's prior is on its partial autocorrelations."""
    return (not parameter.lag_sign or parameter.shape == (1,)) and not parameter.shrunk_by


def conflict_doubt(parameter: Parameter, label: str, found: float) -> str:
    low, high = (np.mean(parameter.prior_quantile(level)) for level in (0.005, 0.995))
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
    """Under the prior predictive law, a posterior mean's normal score has the variance that the data removed."""
    if doubts := _level_conflict(model, data, daily):
        return doubts
    values = {**model.constants(data), **model.fixed_values, **draws}
    for parameter in filter(has_marginal_prior, model.free_parameters(data)):
        own = by_label([parameter], draws)
        for label, scores in by_label(
            [parameter], {parameter.name: normal_scores(parameter, values)}
        ).items():
            gain = max(1 - scores.var(), _LEAST_GAIN)
            surprise = abs(scores.mean()) / np.sqrt(gain)
            pull = abs(scores.mean()) * scores.std()
            # Somewhat far out in a mild tail, a prior is surprised but moves nothing.
            if scores.size >= _FEWEST_DRAWS and surprise > (_SURPRISE if pull > _PULL else _SHOCK):
                doubts.append(conflict_doubt(parameter, label, float(np.median(own[label]))))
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
    if data.signatures:  # a user's own parameters have no wide default to fall back on
        return []
    values = {**model.constants(data), **model.fixed_values, **draws}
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
        own = plausible[parameter.name]
        low, high = parameter.resolved_prior().quantile([0.0005, 0.9995])
        if own.min() > high or own.max() < low:
            doubts.append(conflict_doubt(parameter, parameter.name, own[0]))
    return doubts
