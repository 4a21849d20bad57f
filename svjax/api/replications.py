"""The engine's job for a study: series are simulated, fitted and scored on the device, and only scores return."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, nn
from numpy.typing import ArrayLike

from svjax.api.plan import Plan
from svjax.data.series import Data
from svjax.engine.batch import Batch, Kept, Problems, joined, stacked, take, to_host
from svjax.engine.chains import Chains, key_words
from svjax.engine.stages import Verdict
from svjax.exceptions import InputError, check_choice, check_count
from svjax.models.base import Model, Outcome
from svjax.models.parameters import Values, by_label
from svjax.models.starts import prior_table, starting_points, template_of
from svjax.results.doubts import MAX_R_HAT, STUCK_R_HAT, r_hat_limit
from svjax.runtime.precision import JaxDevice
from svjax.runtime.programs import Runner
from svjax_kernels.adaptation.templates import Simulate, fit_out_each
from svjax_kernels.capabilities import Drawn
from svjax_kernels.mcmc.summaries import score, score_path
from svjax_kernels.mcmc.targets import Target
from svjax_kernels.platforms import batched

_COLUMNS = ("truth", "mean", "sd", "lower", "upper", "r_hat", "inefficiency", "ess", "rank")
_A_CELL = 2**32
_BLOCK = 256  # replications that share a generator, so that a longer study begins with a shorter one's


@dataclass(frozen=True)
class _Score:
    names: tuple[str, ...]
    superchains: int | None

    def __call__(
        self, draws: dict[str, Array], truths: dict[str, Array], level: Array, log_weights: Array | None
    ) -> dict[str, Array]:
        """Each as (series, scalar)."""

        def one(
            draws: dict[str, Array], truth: dict[str, Array], log_weights: Array | None
        ) -> dict[str, Array]:
            chains = jnp.concatenate([jnp.moveaxis(jnp.atleast_3d(draws[name]), 2, 0) for name in self.names])
            values = jnp.concatenate([jnp.ravel(truth[name]) for name in self.names])
            weights = None if log_weights is None else nn.softmax(log_weights, axis=None)
            return batched(
                lambda chains, value: score(chains, value, level, weights, self.superchains), chains, values
            )

        return batched(one, draws, truths, log_weights)


def _score_paths(paths: Array, truths: Array, level: Array) -> dict[str, Array]:
    """Of the first log variance, from (series, chain, draw, day) paths."""
    truths = truths.reshape(*truths.shape[:2], -1)[..., 0]
    paths = paths[..., : truths.shape[1]].reshape(len(paths), -1, truths.shape[1])
    return batched(lambda draws, truth: score_path(draws.astype(truth.dtype), truth, level), paths, truths)


class Truth(NamedTuple):
    """What a study's series come from."""

    model: Model
    blank: Data
    designs: list[Values | None]  # None for draws from the prior


def series_number(cell: int, replication: int) -> int:
    """A cell is one design at one length. No number depends on how many replications there are, so a study can grow."""
    return cell * _A_CELL + replication


@dataclass
class StudyJob:
    """Every design at one length. Replication r has the same random numbers in every cell."""

    model: Model
    plan: Plan
    blank: Data
    truth: Truth
    level: float
    replications: int
    days: int = field(init=False)

    def __post_init__(self) -> None:
        model = self.model
        blank = self.blank
        truth = self.truth
        placement = self.plan.placement
        self.days = self.plan.length(model, blank.days)
        blocks = range(-(-self.replications // _BLOCK))
        cells = [joined([self._block(given, block) for block in blocks], 0) for given in truth.designs]
        self._seeds = cells[0][0]
        self._truths = placement.lowered(stacked([truths for _, truths in cells]))
        self._series = placement.lowered(truth.model.series(truth.blank, blank.days))
        self._shapes = {p.name: p.shape for p in model.free_parameters(blank)}
        self._shared = shared_names(model, blank, truth.model, truth.blank)
        self.priors_follow = truth.designs[0] is not None or truth.model != model
        # The default priors of regressors and of a second measurement follow more of the data than its scale.
        follows_more = self.priors_follow and (blank.x is not None or "measured" in model.inputs.required)
        self._template = (
            None
            if follows_more
            else placement.lowered(template_of(model, self._stand_in(), self.days, self.priors_follow))
        )

    def _stand_in(self) -> Data:
        if "measured" not in self.model.inputs.required:
            return self.blank
        return replace(self.blank, measured=pd.Series(np.ones(self.blank.days)), priors_from=self.blank)

    def _block(self, given: Values | None, number: int) -> tuple[np.ndarray, Values]:
        generator = np.random.default_rng([self.plan.options.seed, number])
        seeds = generator.integers(2**63, size=(_BLOCK, 2))
        if given is None:
            return seeds, prior_table(self.truth.model, self.truth.blank, generator, _BLOCK)
        return seeds, {name: np.broadcast_to(value, (_BLOCK, *value.shape)) for name, value in given.items()}

    def _true_values(self, numbers: np.ndarray) -> Values:
        return take(self._truths, (numbers // _A_CELL % len(self.truth.designs), numbers % _A_CELL))

    def _simulated(self, numbers: np.ndarray, device: JaxDevice, runner: Runner) -> Drawn:
        arguments = key_words(self._seeds[numbers % _A_CELL, 0]), self._true_values(numbers), self._series
        return runner.call(
            Simulate(self.truth.model.process), *arguments, device=device, optimisation="light"
        )

    def _on_the_host(self, y: Array, measured: Array | None) -> tuple[Target, Values]:
        def problem(row: int) -> tuple[Target, Values]:
            data = replace(self.blank, y=pd.Series(np.nan_to_num(y[row].astype(float), posinf=0, neginf=0)))
            if measured is not None:
                data = replace(
                    data, measured=pd.Series(self.truth.model.as_given(np.asarray(measured[row], float)))
                )
            return self.model.target(data, self.days), starting_points(self.model, data)

        return self.plan.placement.lowered(stacked([problem(row) for row in range(len(y))]))

    def problems(self, numbers: np.ndarray, device: JaxDevice, runner: Runner) -> Problems:
        words = key_words(self._seeds[numbers % _A_CELL, 1])
        drawn = self._simulated(numbers, device, runner)
        seen = drawn.y, drawn.measured if "measured" in self.model.inputs.extras else None
        if self._template is None:
            return words, *self._on_the_host(*to_host(seen))
        targets, starts = runner.call(
            fit_out_each, self._template, *seen, device=device, optimisation="light"
        )
        return words, targets, starts

    def judge(self, batch: Batch, chains: Chains, kept: Kept, can_go_on: bool) -> Verdict:
        numbers = batch.series["number"]
        device = chains.devices[0]
        lengths = chains.lengths
        lowered = self.plan.placement.lowered
        known = self._true_values(numbers)
        level = lowered(np.float64(self.level))
        truths = {
            name: known[name] if name in self._shared else lowered(np.full((len(numbers), *shape), np.nan))
            for name, shape in self._shapes.items()
        }
        arguments = kept["params"], truths, level, kept["stats"].get("log_weight")
        table = to_host(
            chains.runner.call(_Score(tuple(self._shapes), lengths.superchains), *arguments, device=device)
        )
        allowance = r_hat_limit(lengths.chains * batch.stage.done, lengths.superchains) - MAX_R_HAT
        worst = table["r_hat"].max(axis=1) - allowance
        least = table["ess"].min(axis=1)
        of_path = {}
        if "h" in kept["paths"] and (h := self._simulated(numbers, device, chains.runner).h) is not None:
            of_path = to_host(chains.runner.call(_score_paths, kept["paths"]["h"], h, level, device=device))
        has_converged = (worst <= MAX_R_HAT) & (least >= self.plan.wanted_ess)
        results = partial(_rows_of, table, of_path, batch.series["sampling seconds"])
        return Verdict(has_converged, worst > STUCK_R_HAT, results)


def _rows_of(
    scores: dict[str, np.ndarray], of_path: dict[str, np.ndarray], seconds: np.ndarray, rows: np.ndarray
) -> list[Outcome]:
    table = {name: scores[name].astype(int if name == "rank" else float) for name in _COLUMNS}
    table["seconds"] = np.broadcast_to(seconds[:, None], table["mean"].shape)
    is_finite = np.isfinite(table["mean"]).all(axis=1)
    table |= {f"h {name}": values.astype(float)[:, None] for name, values in of_path.items()}
    failure = {"failure": "its draws are not finite"}
    return [
        {name: values[row] for name, values in table.items()} if is_finite[row] else failure for row in rows
    ]


# A study's designs: the true model, its values, and which of them the fitted model can be scored against.


def lengths_of(n: int | Sequence[int] | None) -> list[int | None]:
    if not isinstance(n, Iterable):
        return [n]
    lengths: list[Any] = [check_count("n", days) for days in n]
    if not lengths or len(set(lengths)) < len(lengths):
        raise InputError(f"n must be a number of days, or a list of different ones, not {n!r}")
    return lengths


def _gathered(model: Model, blank: Data, row: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
    """A vector may come in one cell, or in columns that are labelled as in a summary, such as "ar[1]"."""
    for p in model.every_parameter(blank):
        labels = list(by_label([p], {p.name: np.zeros(p.shape)}))
        if p.shape and all(label in row for label in labels):
            row[p.name] = np.reshape([row.pop(label) for label in labels], p.shape)
    return row


def true_values(
    model: Model, params: Mapping[str, ArrayLike] | pd.DataFrame | str | None, blank: Data
) -> dict[Hashable, Values | None]:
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
        {(p.name, p.shape, p.low, p.high) for p in parameters}
        for parameters in (model.free_parameters(blank), true_model.every_parameter(true_blank))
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
