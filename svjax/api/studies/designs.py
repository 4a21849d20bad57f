"""A study's designs: the true model, its values, and which of them the fitted model can be scored against."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svjax.data.series import Data
from svjax.exceptions import InputError, check_choice, check_count
from svjax.models.base import Model
from svjax.models.parameters import Values, by_label


def lengths_of(n: Any) -> list[int | None]:
    if np.ndim(n) == 0:
        return [n]
    lengths: list[Any] = [check_count("n", days) for days in n]
    if not lengths or len(set(lengths)) < len(lengths):
        raise InputError(f"n must be a number of days, or a list of different ones, not {n!r}")
    return lengths


def _gathered(model: Model, blank: Data, row: dict[Any, Any]) -> dict[str, Any]:
    """A vector may come in one cell, or in columns that are labelled as in a summary, such as "ar[1]"."""
    for p in model.every_parameter(blank):
        labels = list(by_label([p], {p.name: np.zeros(p.shape)}))
        if p.shape and all(label in row for label in labels):
            row[p.name] = np.reshape([row.pop(label) for label in labels], p.shape)
    return row


def true_values(model: Model, params: Any, blank: Data) -> dict[Hashable, Values | None]:
    """By design. None stands for draws from the prior."""
    if isinstance(params, str):
        check_choice("params", params, ("prior",))
    if params is None or isinstance(params, str):
        return {0: None}
    if not isinstance(params, pd.DataFrame):
        return {0: model.complete(params, blank)}
    if not len(params) or params.index.has_duplicates or params.columns.has_duplicates:
        raise InputError("the designs must have a row or more, and no two rows or columns of one name")
    designs: dict[Hashable, Values | None] = {}
    for name, row in zip(params.index, params.to_dict("records"), strict=True):
        try:
            designs[name] = model.complete(_gathered(model, blank, row), blank)
        except InputError as error:
            raise InputError(f"in design {name!r}, {error}") from None
    return designs


def shared_names(model: Model, blank: Data, true_model: Model, true_blank: Data) -> set[str]:
    """The parameters that mean the same in both: one name, one shape and one range."""
    fitted, true = (
        {(p.name, p.shape, p.low, p.high) for p in own}
        for own in (model.free_parameters(blank), true_model.every_parameter(true_blank))
    )
    return {name for name, *_ in fitted & true}


def ordered(model: Model, designs: Mapping[Hashable, Values | None], blank: Data) -> Model:
    """With its regimes numbered as the truths' are, and if both ways are, by the one that parts them better."""
    if not model.needs_ordering:
        return model
    ways = [replace(model, ordered_by=way) for way in ("mean", "variance")]  # type: ignore[call-arg]
    truths = [model.at_the_means(truth, blank) for truth in designs.values() if truth is not None]
    if not truths:
        return ways[0]
    for way in (model.ordered_at(truths[0], blank.days), *ways):
        if all(truth[lower] < truth[upper] for truth in truths for lower, upper in way.ordered_pairs()):
            return way
    raise InputError("params must number the regimes in the order of their means, or of their variances")
