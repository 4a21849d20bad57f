"""`svjax.compare`: which of several fits the data prefer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svjax.api.results.series import Fit
from svjax.evidence import deviance
from svjax.evidence.marginal import log_marginal_likelihood
from svjax.exceptions import InputError, check_flag, warn_all
from svjax.likelihood.evaluate import has_paths
from svjax.runtime.devices import Device, working_on

_PARTICLES = 1000
# Jeffreys' grades, each from this log10 Bayes factor up.
_GRADES = {
    0.0: "barely worth a mention",
    0.5: "substantial",
    1.0: "strong",
    1.5: "very strong",
    2.0: "decisive",
}


def _explained(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """What the fit's likelihood is a density of, in the form in which it is read."""
    series = fit.model.series(fit.data, fit.data.days)
    return fit.data.y.to_numpy(), np.zeros(0) if series.measured is None else np.asarray(series.measured)


def _check_comparable(fits: Mapping[Any, Fit]) -> None:
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('compare takes a dict of fits by name, such as {"sv": a, "asv": b}')
    for name, fit in fits.items():
        if isinstance(fit, Fit) and fit.model.inputs.is_panel:
            raise InputError(
                f"{name!r} is a factor model or another of several series; rank those by backtests, or log_scores"
            )
        if not isinstance(fit, Fit):
            raise InputError(f"{name!r} is not a Fit from svjax.fit, but a {type(fit).__name__}")
        if fit.model.inputs.is_conditional:
            raise InputError(
                f"{name!r} is no SV, GARCH, UCSV or Custom model; a diffuse or conditional likelihood gives no "
                "Bayes factor"
            )
    (first_name, first), *others = fits.items()
    for name, fit in others:
        for what, ours, theirs in zip(
            ("returns", "second measurements"), _explained(first), _explained(fit), strict=True
        ):
            if ours.shape != theirs.shape or not np.allclose(
                ours, theirs, rtol=1e-12, atol=0, equal_nan=True
            ):
                raise InputError(
                    f"{first_name!r} and {name!r} were fitted to different data: their {what} differ"
                )


def compare(
    fits: Mapping[Any, Fit], *, dic: bool = True, seed: int = 0, device: Device = "auto"
) -> pd.DataFrame:
    """A row for each fit of the same data, the best first.

    `log_bayes_factor` is the best model's against the row's, and `evidence_against` grades it on Jeffreys'
    scale. `probability` takes the models as equally likely beforehand. `dic=False` skips the slower criterion.
    The fits' doubts are warned of again, and kept in the table's `attrs["doubts"]`.
    """
    _check_comparable(fits)
    check_flag("dic", dic)
    doubts = {name: fit.doubts() for name, fit in fits.items()}
    warn_all(f"{name}: {doubt}" for name, own in doubts.items() for doubt in own)
    with working_on(device):
        rows = [log_marginal_likelihood(fit, "bridge", None, _PARTICLES, seed) for fit in fits.values()]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model", tupleize_cols=False))
    table.columns = ["log_marginal_likelihood", "std_error"]
    logs = table["log_marginal_likelihood"]
    table["log_bayes_factor"] = logs.max() - logs
    grades = np.searchsorted(list(_GRADES), table["log_bayes_factor"] / np.log(10))
    table["evidence_against"] = np.array(["", *_GRADES.values()])[grades]
    table["probability"] = special.softmax(logs.to_numpy())
    if dic:
        with working_on(device):
            table[["dic", "dic_std_error"]] = [
                (np.nan, np.nan) if has_paths(fit.model) else deviance.dic(fit, None, _PARTICLES, seed)[:2]
                for fit in fits.values()
            ]
    table = table.sort_values("log_marginal_likelihood", ascending=False)
    table.attrs["doubts"] = {str(name): own for name, own in doubts.items() if own}
    return table
