"""`svjax.fit`."""

from typing import Any

from svjax.exceptions import InputError, check_choice
from svjax.inference.preparation import prepare_data
from svjax.inference.samplers.base import Sampler
from svjax.inference.sampling import Plan, draw_posterior
from svjax.models.base import Model
from svjax.results.fit import Fit


def fit(
    model: Model,
    y: Any,
    *,
    x: Any = None,
    w: Any = None,
    measured: Any = None,
    sampler: str | Sampler | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    zeros: str = "keep",
    keep_paths: bool = False,
    checkpoint: None = None,
    **unknown: Any,
) -> Fit:
    """Draw from the exact posterior of `model` given the returns `y`.

    Args:
        y: a list, an array or a pandas Series. NaN marks a missing day.
        x, w, measured: regressors for the mean and for the volatility, and a second measurement.
        sampler: a name, or an object from `svjax.samplers`. By default, the fastest for the model.
        warmup: draws discarded from each chain.
        draws: draws kept from each chain. By default, the sampler's usual number, doubled up to four
            times while R-hat is above 1.01 or a parameter has too few effective draws.
        progress: show a progress bar. By default, only on a terminal.
        zeros: "keep" exact zero returns, or treat them as "missing".
        keep_paths: keep every draw of the log variance, in `Fit.paths`.
    """
    for name in unknown:
        check_choice("option", name, fit.__kwdefaults__ or ())
    if checkpoint is not None:
        raise InputError("this version cannot write checkpoints; save the finished fit with Fit.save")
    data = prepare_data(model, y, zeros, x=x, w=w, measured=measured)
    plan = Plan.checked(model, data, sampler, chains, warmup, draws, seed, keep_paths, zeros)
    return draw_posterior(model, data, plan, progress).with_warnings()
