"""Choosing what numbers a Markov model's regimes, so that the ordering does not cut the posterior."""

import numpy as np

from svjax.data.series import Data
from svjax.likelihood.maximum import Search, find_optimum, values_of
from svjax.models.base import Model
from svjax.models.starts import starting_values
from svjax.runtime.precision import float64


def ordered_for(model: Model, data: Data) -> Model:
    """The model with its ordering settled at the likelihood's highest point. Most models come back as they are."""
    if not model.needs_ordering:
        return model
    first = starting_values(model, data, flat=True)
    with float64(), np.errstate(all="ignore"):
        surface, theta, *_ = find_optimum(model, data, first, Search("bfgs", None, 200, 0))
        params = {**first, **values_of(surface.space, surface(theta).params)}
    return model.ordered_at(model.at_the_means(params, data), len(data.observed))
