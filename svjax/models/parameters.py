"""A model's parameters: their ranges and priors, and their translation for the kernels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from svjax.data.series import to_floats
from svjax.exceptions import InputError, listed, suggestion
from svjax.priors import Beta, Prior, Resolved
from svjax_kernels.adaptation.templates import Scaling
from svjax_kernels.densities.space import SCORES, Anchor, Block, Constraint, PriorDensity, Space

Values = dict[str, np.ndarray]
Numbers = Mapping[str, float | np.ndarray]

_LATTICE = 2**17
_QUANTILES = 2**12


def labels_of(value: object) -> list[list[str]]:
    """Along each axis of a pandas table."""
    return (
        [list(axis.astype(str)) for axis in value.axes] if isinstance(value, pd.Series | pd.DataFrame) else []
    )


@dataclass(frozen=True)
class Parameter:
    name: str
    prior: Prior
    start: Any  # a plausible value to search from, or if it is dear a function that gives it
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False  # whether the ends may be given as values; no draw lands on one
    includes_high: bool = False
    unit: Any = 1.0
    labels: tuple[str, ...] | None = None  # of a vector's elements
    columns: tuple[str, ...] | None = None  # of a matrix, whose rows have the labels
    prior_scale: Any = 1.0  # of the default prior, for each element
    prior_loc: Any = 0.0  # and what is then added to it
    anchor: Anchor | None = None  # of an intercept, whose default prior and start are at the data's means
    # 1 for autoregressive coefficients and -1 for a moving average's. The range is then their partials'.
    lag_sign: int = 0
    later_prior: Prior | None = None  # of every element but the first
    scaling: Scaling | None = None  # how its size follows the series
    prior_scaling: Scaling | None = None  # if its prior follows in another way
    prior_follows: bool = True  # as a default prior does
    shrunk_by: str = ""  # the parameters that its prior's variance is multiplied by
    takes_one_for_all: bool = False  # whether a single number may stand for every element
    only_sets_scale: bool = False  # one that the data leave open, so that they cannot conflict with its prior
    is_identified: bool = True  # if not, chains may differ in it and still agree

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(names) for names in (self.labels, self.columns) if names is not None)

    def with_prior(self, prior: Prior) -> "Parameter":
        """Taken as it stands, whatever the data's scale."""
        return replace(self, prior=prior, prior_scale=1.0, prior_loc=0.0, anchor=None, prior_follows=False)

    def prior_quantile(self, probability: ArrayLike) -> np.ndarray:
        quantile = self.prior_loc + self.prior_scale * self.resolved_prior().quantile(probability)
        if self.later_prior is None:
            return quantile
        return np.where(np.arange(self.shape[0]) == 0, quantile, self._later.prior_quantile(probability))

    @property
    def _later(self) -> "Parameter":
        return replace(self, prior=self.later_prior or self.prior, later_prior=None)

    @property
    def range(self) -> str:
        return f"{'[' if self.includes_low else '('}{self.low:g}, {self.high:g}{']' if self.includes_high else ')'}"

    @property
    def prior_in_words(self) -> str:
        if self.shrunk_by:
            return f"{self.prior!r}, with its variance times {self.shrunk_by}"
        return f"{self.prior!r}, at the data's means" if self.anchor else repr(self.prior)

    def resolved_prior(self) -> Resolved:
        try:
            resolved = self.prior._resolve(self.low, self.high)
        except InputError as error:
            raise InputError(f"the prior of {self.name}: {error}") from None
        low, high = resolved.support
        if low < self.low or high > self.high:
            raise InputError(
                f"the prior of {self.name}, {self.prior}, covers ({low:g}, {high:g}), outside the parameter's "
                f"range {self.range}. Choose another, or cut it to the range with svjax.priors.Truncated(prior)"
            )
        return resolved

    def check_range(self, value: ArrayLike) -> np.ndarray:
        array = to_floats(value, self.name)
        if self.lag_sign:
            if not np.all(np.isfinite(array)) or np.any(
                np.abs(np.roots(np.r_[1, -self.lag_sign * array.ravel()])) >= 1
            ):
                raise InputError(
                    f"{self.name} = {value!r} is not {'stationary' if self.lag_sign > 0 else 'invertible'}"
                )
            return array
        above = array >= self.low if self.includes_low else array > self.low
        below = array <= self.high if self.includes_high else array < self.high
        if not np.all(above & below):
            raise InputError(f"{self.name} = {value!r} is outside its range {self.range}")
        return array

    def _in_order(self, value: Any) -> Any:
        """A table that has any of this parameter's labels is matched by them."""
        for axis, (given, labels) in enumerate(
            zip(labels_of(value), (self.labels, self.columns), strict=False)
        ):
            if set(given) & set(labels or ()) and given != list(map(str, range(len(given)))):
                if sorted(given) != sorted(labels or ()):
                    raise InputError(
                        f"{self.name} is given for {listed(given)}, but belongs to {listed(labels or ())}"
                    )
                value = value.take([given.index(label) for label in labels or ()], axis=axis)
        return value

    def check_value(self, value: ArrayLike) -> np.ndarray:
        array = self.check_range(self._in_order(value))
        array = np.full(self.shape, array) if self.takes_one_for_all and not array.ndim else array
        if array.size != math.prod(self.shape) or (array.ndim > 1 and array.shape != self.shape):
            raise InputError(f"{self.name} takes {math.prod(self.shape)} value(s), not {array.size}")
        return array.reshape(self.shape)

    def starting_value(self) -> np.ndarray:
        start = self.start() if callable(self.start) else self.start
        start = np.clip(start, self.prior_quantile(0.001), self.prior_quantile(0.999))
        return np.broadcast_to(start, self.shape).astype(float)

    def _block(
        self, family: str, squared: bool, a: float, b: float, low: float, high: float, *rest: Any
    ) -> Block:
        origin, width, *summaries = rest
        arrays: list[Any] = [
            np.asarray(v, float) for v in (a, b, origin, width, low, high, *summaries, self.unit)
        ]
        density = PriorDensity(family, squared, (low > -math.inf, high < math.inf), *arrays[:-1])
        return Block(self.name, self.shape, self.lag_sign, self.anchor, density, arrays[-1])

    def block(self) -> Block:
        prior = self.resolved_prior()
        stretch = self.prior_scale
        lower, median, upper = prior.quantile([0.158655, 0.5, 0.841345])
        placed = (
            self.prior_loc + prior.origin * stretch,
            prior.width * stretch,
            prior.log_constant - np.log(stretch),
        )
        summaries = self.prior_loc + median * stretch, (upper - lower) / 2 * stretch
        block = self._block(
            prior.family, prior.squared, prior.a, prior.b, *prior.support, *placed, *summaries
        )
        return block if self.later_prior is None else replace(block, later_prior=self._later.block().prior)

    def standard_quantiles(self) -> np.ndarray:
        """At `SCORES`, of its prior's family before that is moved and stretched. A later prior has a second row."""
        prior = self.resolved_prior()
        with np.errstate(over="ignore", divide="ignore"):
            row = (prior.quantile(special.ndtr(SCORES)) ** (1 + prior.squared) - prior.origin) / prior.width
        row = row.clip(-1e150, 1e150)[None]
        return row if self.later_prior is None else np.vstack([row, self._later.standard_quantiles()])

    def flat_block(self) -> Block:
        """Over the whole range, for maximum likelihood."""
        return self._block("uniform", False, 1, 1, self.low, self.high, 0, 1, 0, 0, 1)


def check_names(role: str, given: object, valid: Sequence[str]) -> None:
    if not hasattr(given, "keys"):
        raise InputError(f"{role} must be a dict by parameter name, not {given!r}")
    if unknown := [name for name in given.keys() if name not in valid]:  # noqa: SIM118 (a Series iterates values)
        raise InputError(
            f"{role} names {listed(unknown)}, but the model's parameters are {listed(valid)}"
            f"{suggestion(unknown[0], valid)}"
        )


@lru_cache(maxsize=64)
def feasible_draws(
    constraints: tuple[Constraint, ...],
    priors: tuple[tuple[str, Resolved], ...],
    fixed: tuple[tuple[str, float], ...],
) -> tuple[float, Values]:
    """The priors' mass inside the constraints, and the points of a lattice of their quantiles that lie there."""
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53])
    places = (np.arange(1, _LATTICE + 1) * steps[: len(priors), None] % 1 * _QUANTILES).astype(int)
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    draws = {name: prior.quantile(levels)[row] for (name, prior), row in zip(priors, places, strict=True)}
    inside = np.ones(_LATTICE, bool)
    for constraint in constraints:
        inside &= constraint.holds({**dict(fixed), **draws})
        if inside.mean() < 1e-4:
            raise InputError(f"the priors and fixed values leave next to no room for {constraint.text}")
    return float(inside.mean()), {name: values[inside][:1000] for name, values in draws.items()}


def constrained_part(
    parameters: Sequence[Parameter], fixed: Mapping[str, ArrayLike], constraints: tuple[Constraint, ...]
) -> tuple[float, Values]:
    names = {name for constraint in constraints for name in constraint.names}
    priors = tuple(
        (p.name, p.resolved_prior()) for p in parameters if p.name in names and p.name not in fixed
    )
    held = tuple((name, float(np.ravel(value)[0])) for name, value in fixed.items() if name in names)
    return feasible_draws(constraints, priors, held) if constraints else (1.0, {})


def build_space(
    parameters: Sequence[Parameter],
    fixed: Mapping[str, ArrayLike],
    constraints: tuple[Constraint, ...] = (),
    constants: Mapping[str, ArrayLike] | None = None,
    flat: bool = False,
) -> Space:
    values: dict[str, Any] = {name: np.asarray(value, float) for name, value in (constants or {}).items()}
    values.update({p.name: p.check_value(fixed[p.name]) for p in parameters if p.name in fixed})
    blocks = tuple(p.flat_block() if flat else p.block() for p in parameters if p.name not in fixed)
    log_mass: Any = np.float64(0 if flat else math.log(constrained_part(parameters, fixed, constraints)[0]))
    return Space(blocks, values, log_mass, constraints)


def by_label(parameters: Sequence[Parameter], values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """With each element of a vector, which is the last axis, under a label of its own."""
    scalars = {}
    for p in parameters:
        if p.labels is None:
            scalars[p.name] = values[p.name]
        elif p.columns:
            for (i, row), (j, column) in product(enumerate(p.labels), enumerate(p.columns)):
                scalars[f"{p.name}[{row}, {column}]"] = values[p.name][..., i, j]
        else:
            scalars.update({f"{p.name}[{label}]": values[p.name][..., i] for i, label in enumerate(p.labels)})
    return scalars


def describe_priors(parameters: list[Parameter], fixed: Mapping[str, ArrayLike]) -> pd.DataFrame:
    rows: dict[str, Any] = {}
    for p in parameters:
        held = fixed.get(p.name)
        ends = [p.prior_quantile(level) if held is None else held for level in (0.025, 0.5, 0.975)]
        follows = p.prior_follows and bool(
            p.scaling or np.any(p.prior_scale != 1) or np.any(p.prior_loc != 0)
        )
        columns = by_label([p], {p.name: np.array([np.broadcast_to(end, p.shape) for end in ends])})
        text = p.prior_in_words if held is None else "fixed"
        rows |= {name: (text, *values, follows and held is None) for name, values in columns.items()}
    return pd.DataFrame.from_dict(
        rows, "index", columns=["prior", "lower", "median", "upper", "follows_data"]
    )


def staying_chances(params: Mapping[str, Any]) -> list[np.ndarray]:
    """Each regime's chance of lasting another day; empty if the model has no regimes."""
    return [params[name] for name in (f"p{j}{j}" for j in range(10)) if name in params]


def from_prior(name: str, prior: Prior, shape: tuple[int, ...] = ()) -> Parameter:
    """A user's parameter. Its range is its prior's support, and the search for it sets out from the median."""
    is_share = isinstance(prior, Beta) and prior.low is prior.high is None
    try:
        resolved = prior._resolve(*((0, 1) if is_share else (-math.inf, math.inf)))
    except InputError as error:
        raise InputError(f"the prior of {name}: {error}") from None
    low, high = resolved.support
    lower, start, upper = resolved.quantile([0.16, 0.5, 0.84])
    has_low = math.isfinite(low)
    has_high = math.isfinite(high)
    # A vague prior's median may lie very near its edge, or very far from it.
    if has_low and not has_high and not 1e-6 < (start - low) / resolved.width < 1e6:
        start = low + 1
    unit = 1.0 if has_low or has_high else (upper - lower) / 2
    labels = [tuple(map(str, range(size))) for size in shape]
    axes: dict[str, Any] = dict(zip(("labels", "columns"), labels, strict=False))
    return Parameter(name, prior, start, low, high, has_low, has_high, unit, prior_follows=False, **axes)
