"""What the default portfolio model takes from its panel: the market's weights, the priors' scales, and a start."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.families.factor.analysis import clipped_correlations, factor_analysis, most_factors, varimax
from svjax.models import catalogue
from svjax.models.parameters import Numbers, Parameter
from svjax.priors import Beta, Gamma, Normal
from svjax_kernels.densities.errors import SkewT

_MEAN_SIZE = 0.735  # of a unit-variance t with 5 degrees of freedom
_LEAST_BETA = 0.2  # of the mean one, so that no day's market is a wild multiple of the series that were seen
_INVERSE = -0.1  # a correlation with the first principal component
_CLOSE = 0.95  # the correlation of series that get a factor of their own
_WIDTHS = (5, 8, 20, 50)  # from each of which a panel has one more factor
_LOADING_SD = 0.25
_PHI = Beta(60, 1.5)
_SIGMA = Gamma(3, 15)


class Survey(NamedTuple):
    sizes: np.ndarray  # each series' sd, as its mean absolute return shows it
    correlations: np.ndarray
    weights: np.ndarray  # the market's
    betas: np.ndarray
    residual_sizes: np.ndarray
    market_variance: float

    @property
    def closest(self) -> np.ndarray:
        """Each series' largest correlation with another, in size."""
        return (np.abs(self.correlations) - np.eye(len(self.sizes))).max(axis=1)


@lru_cache(maxsize=4)
def survey(data: Data) -> Survey:
    """The market is the mean of the series, each over its size. One that moves against the others has a minus sign."""
    y = data.y.to_numpy()
    sizes = np.nanmean(np.abs(y), axis=0) / _MEAN_SIZE
    correlations = clipped_correlations(y / sizes)
    values, vectors = np.linalg.eigh(correlations)
    leading = vectors[:, -1] * np.sqrt(values[-1])
    leading *= np.sign(np.sum(np.sign(leading)) + leading[0] / 2) or 1
    signs = np.where(leading < _INVERSE, -1, 1)
    standard_betas = np.maximum(
        signs * (correlations @ signs) / (signs @ correlations @ signs) * len(signs), _LEAST_BETA
    )
    unit = np.exp(np.log(sizes).mean())
    weights = signs * unit / (len(signs) * sizes)
    betas = signs * standard_betas / standard_betas.mean() * sizes / unit
    seen = ~np.isnan(y).all(axis=1)
    market = np.nan_to_num(y[seen]) @ weights / (~np.isnan(y[seen]) @ (weights * betas))
    residuals = np.nanmean(np.abs(y[seen] - np.outer(market, betas)), axis=0) / _MEAN_SIZE
    return Survey(
        sizes, correlations, weights, betas, np.maximum(residuals, 1e-3 * sizes), np.mean(market**2)
    )


def market_constants(data: Data) -> Numbers:
    found = survey(data)
    return {
        "market_weights": found.weights,
        "usual_betas": found.betas,
        "residual_sizes": found.residual_sizes,
        "market_variance": found.market_variance,
    }


def usual_factors(data: Data, most: int) -> int:
    """With the market. Each group of series that are all but the same adds one."""
    count = len(data.names)
    is_close = np.abs(survey(data).correlations) > _CLOSE
    groups = np.sum((is_close.sum(axis=1) > 1) & (is_close.argmax(axis=1) == np.arange(count)))
    return int(
        np.clip(
            1 + np.searchsorted(_WIDTHS, count, "right") + groups, 1, max(min(most_factors(count), most), 1)
        )
    )


@lru_cache(maxsize=2)
def _initial_point(data: Data, factors: int) -> dict[str, np.ndarray]:
    """A factor analysis, turned so that only its first factor moves the market."""
    found = survey(data)
    standard, uniqueness = factor_analysis(found.correlations, factors)
    exposures = (found.weights * found.sizes) @ standard
    others = standard @ np.linalg.svd(exposures[None])[2][1:].T
    betas = found.betas / found.sizes if factors == 1 else standard @ exposures / (exposures @ exposures)
    others = varimax(others) if factors > 1 else others
    lengths = np.sqrt(np.mean(others**2, axis=0)) / _LOADING_SD + 0.01
    return {
        "loadings": found.sizes[:, None] * np.column_stack([betas, others / lengths]),
        "mu": np.log(found.sizes**2 * uniqueness) - 0.2,
        "factor_mu": 2 * np.log(lengths) - 0.2,
    }


def market_parameters(data: Data | None, factor_names: tuple[str, ...], has_mean: bool) -> list[Parameter]:
    panel = data or Data(pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2 * len(factor_names) + 2))))
    found = survey(panel)
    sizes = found.sizes
    factors = len(factor_names)

    def start(name: str) -> Any:
        return lambda: _initial_point(panel, factors)[name]

    by_series: dict[str, Any] = {"labels": panel.names}
    by_factor: dict[str, Any] = {"labels": factor_names[1:]}
    usual_betas = 1 / (len(sizes) * found.weights)
    widths = np.column_stack([np.abs(usual_betas), *[_LOADING_SD * sizes] * (factors - 1)])
    own_level = np.log(sizes**2 * np.maximum(1 - found.closest**2, 1e-8)) - 0.5
    own_spread = 1.0 + (found.closest > _CLOSE)  # a peg's few jumps make most of its variance
    parameters = [
        Parameter(
            "loadings",
            Normal(0, 1),
            start("loadings"),
            columns=factor_names,
            prior_scale=widths,
            only_sets_scale=True,
            prior_loc=np.outer(usual_betas, np.eye(factors)[0]),
            **by_series,
        ),
        *(replace(p, name=f"market_{p.name}") for p in catalogue.gjr_parameters(found.market_variance)),
        *(replace(p, name=f"market_{p.name}") for p in catalogue.shared_parameters(SkewT())[:2]),
        Parameter("mu", Normal(0, 1), start("mu"), prior_loc=own_level, prior_scale=own_spread, **by_series),
        Parameter("phi", _PHI, 0.95, -1, 1, **by_series),
        Parameter("sigma", _SIGMA, 0.2, 0, **by_series),
    ]
    if factors > 1:
        parameters += [
            Parameter("factor_mu", Normal(-0.5, 1), start("factor_mu"), **by_factor),
            Parameter("factor_phi", _PHI, 0.95, -1, 1, **by_factor),
            Parameter("factor_sigma", _SIGMA, 0.2, 0, **by_factor),
        ]
    if has_mean:
        means = panel.y.mean().to_numpy()
        parameters.append(
            Parameter("const", Normal(0, 10), means, unit=sizes, prior_scale=sizes, **by_series)
        )
    return parameters
