"""The engine's job for a study: series are simulated, fitted and scored on the device, and only scores return."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, nn

from svjax.api.plan import Plan
from svjax.data.series import Data
from svjax.engine import arrays
from svjax.engine.batch import Batch
from svjax.engine.chains import Chains, key_words
from svjax.engine.stages import Verdict
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.starts import starting_points, template_of
from svjax.results.health import MAX_R_HAT, STUCK_R_HAT
from svjax.runtime.programs import Clock
from svjax_kernels.fitting.scores import score
from svjax_kernels.fitting.templates import Simulate, fit_out_each
from svjax_kernels.platforms import batched

_COLUMNS = ("truth", "mean", "sd", "lower", "upper", "r_hat", "inefficiency", "ess", "rank")
_BLOCK = 256  # replications that share a generator, so that a longer study begins with a shorter one's


@dataclass(frozen=True)
class _Score:
    names: tuple[str, ...]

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
            return batched(lambda chains, value: score(chains, value, level, weights), chains, values)

        return batched(one, draws, truths, log_weights)


@dataclass
class StudyJob:
    model: Model
    plan: Plan
    blank: Data
    given: Values | None  # the true values, unless they are drawn from the prior
    level: float
    replications: int
    days: int = field(init=False)

    def __post_init__(self) -> None:
        model, blank, placement = self.model, self.blank, self.plan.placement
        self.days = self.plan.length(model, blank.days)
        blocks = [self._block(number) for number in range(-(-self.replications // _BLOCK))]
        self._seeds, truths = arrays.joined(blocks, 0)
        self._truths = placement.lowered(model.values_to_simulate(truths))
        self._series = placement.lowered(model.series(blank, blank.days))
        self._names = model.space(blank).names
        # The default priors of regressors and of a second measurement follow more of the data than its scale.
        follows_more = self.given is not None and (blank.x is not None or model.takes.get("measured"))
        self._template = (
            None
            if follows_more
            else placement.lowered(template_of(model, self._stand_in(), self.days, self.given is not None))
        )

    def _stand_in(self) -> Data:
        if not self.model.takes.get("measured"):
            return self.blank
        return replace(self.blank, measured=pd.Series(np.ones(self.blank.days)), priors_from=self.blank)

    def _block(self, number: int) -> tuple[np.ndarray, Values]:
        generator = np.random.default_rng([self.plan.seed, number])
        seeds = generator.integers(2**63, size=(_BLOCK, 2))
        if self.given is None:
            return seeds, self.model.prior_table(self.blank, generator, _BLOCK)
        return seeds, {
            name: np.broadcast_to(value, (_BLOCK, *value.shape)) for name, value in self.given.items()
        }

    def _on_the_host(self, y: np.ndarray, measured: np.ndarray | None) -> tuple[Any, Any]:
        def problem(row: int) -> tuple[Any, Any]:
            data = replace(self.blank, y=pd.Series(np.nan_to_num(y[row].astype(float), posinf=0, neginf=0)))
            if measured is not None:
                data = replace(data, measured=pd.Series(self.model.as_given(measured[row].astype(float))))
            return self.model.target(data, self.days), starting_points(self.model, data)

        return self.plan.placement.lowered(arrays.stacked([problem(row) for row in range(len(y))]))

    def problems(self, numbers: np.ndarray, device: Any, clock: Clock) -> tuple[Any, ...]:
        simulating, fitting = (key_words(seeds) for seeds in self._seeds[numbers].T)
        simulate = Simulate(self.model.law, self.model.simulates_by)
        run = clock.call(
            simulate,
            simulating,
            arrays.take(self._truths, numbers),
            self._series,
            device=device,
            polish="light",
        )
        if self._template is None:
            return fitting, *self._on_the_host(*arrays.to_host(run))
        return fitting, *clock.call(fit_out_each, self._template, *run, device=device, polish="light")

    def judge(self, batch: Batch, chains: Chains, kept: dict[str, Any], can_go_on: bool) -> Verdict:
        truths = {name: self._truths[name][batch.series["number"]] for name in self._names}
        arguments = (
            kept["params"],
            truths,
            self.plan.placement.lowered(np.float64(self.level)),
            kept["stats"].get("log_weight"),
        )
        table = arrays.to_host(chains.clock.call(_Score(self._names), *arguments, device=chains.devices[0]))
        worst, least = table["r_hat"].max(axis=1), table["ess"].min(axis=1)
        has_converged = (worst <= MAX_R_HAT) & (least >= self.plan.wanted_ess)
        return Verdict(
            has_converged, worst > STUCK_R_HAT, partial(_rows_of, table, batch.series["sampling seconds"])
        )


def _rows_of(scores: dict[str, np.ndarray], seconds: np.ndarray, rows: np.ndarray) -> list[dict[str, Any]]:
    table = {name: scores[name].astype(int if name == "rank" else float) for name in _COLUMNS}
    table["seconds"] = np.broadcast_to(seconds[:, None], table["mean"].shape)
    is_finite = np.isfinite(table["mean"]).all(axis=1)
    failure = {"failure": "its draws are not finite"}
    return [
        {name: values[row] for name, values in table.items()} if is_finite[row] else failure for row in rows
    ]
