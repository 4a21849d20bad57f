"""A model whose likelihood the user writes."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from svjax import priors as prior_module
from svjax.data.series import Data
from svjax.data.suspects import find_stale, reversal_doubts, stale_doubt
from svjax.exceptions import LIMITS, InputError, check_choice, check_count, counted, listed
from svjax.families.custom.checks import Point, Trial, as_function, check_simulator, takes, with_simulator
from svjax.families.custom.dynamics import Dynamics, DynamicsTarget
from svjax.families.custom.particle_mh import ParticleMH, ParticleTarget
from svjax.families.custom.process import (
    CustomLikelihood,
    CustomProcess,
    ParticleProcess,
    SimulatingDynamics,
    SimulatingLikelihood,
    SimulatingProcess,
)
from svjax.models import catalogue
from svjax.models.base import Inputs, Model
from svjax.models.parameters import Numbers, Parameter, Values, check_names, from_prior
from svjax.models.starts import checked_start, starting_values
from svjax.priors import Normal, Prior
from svjax.runtime.precision import float64
from svjax.runtime.writing import Plain
from svjax_kernels.adaptation.templates import Scaling
from svjax_kernels.densities.series import Series
from svjax_kernels.filters.particle import Nonlinear
from svjax_kernels.mcmc.paths import PathsTarget
from svjax_kernels.mcmc.targets import Target

_OF_VOLATILITIES = ("mu", "phi", "sigma")
_RESERVED = ("chain", "draw", "time", "h", "walk_start", "walk_variance")
_RIVALS = 3
_SCATTERS = (0.01, 0.1, 0.3, 0.7, 1.0, 1.5, 2.0)  # in prior sds; the least suit a vague prior


def _scattered(
    parameter: Parameter, value: np.ndarray, sds: float, generator: np.random.Generator
) -> np.ndarray:
    level = parameter.resolved_prior().cdf((value - parameter.prior_loc) / parameter.prior_scale)
    score = special.ndtri(np.clip(level, 1e-6, 1 - 1e-6)) + sds * generator.normal(size=parameter.shape)
    return np.asarray(parameter.prior_quantile(special.ndtr(score.clip(-4.5, 4.5))), float)


def _not_saved(*_: object) -> NoReturn:
    raise InputError(
        "a saved fit holds no code, and this needs the model's; load it with svjax.load(path, log_likelihood=...), and "
        "with simulate= and dynamics= if it had them"
    )


@dataclass(frozen=True, repr=False, eq=False)
class Custom(Model):
    """Your own likelihood, of your own parameters and of any number of log variances. See docs/custom.md.

    Args:
        log_likelihood: `(params, y, h)`, in JAX, which gives a term for each day. `params` is a dict, and `h` is
            (day, volatility). Or a `statespace.Nonlinear`, whose likelihood a particle filter estimates.
        parameters: a prior for each of your parameters, by name.
        shapes: of those that are vectors or matrices, by name.
        volatilities: how many log variances there are. By default 1, or none for a `Nonlinear`.
        dynamics: "ar1" or "random-walk", for all of them or for each. Or a `Dynamics`, for one log variance whose
            parameters are all among your `parameters`.
        simulate: `(key, params, y, h)`, which draws one day from the last `lags` values of y and that day's `h`.
            With it the model has forecasts, backtests, predictive checks and studies. Given regressors, both
            functions get `x` as a last argument.
        lags: how many earlier values of y a day's term reads. It is needed only with `simulate`.
        start: values from which to search, where the priors' medians will not do.
        priors: for mu, phi and sigma, as in `SV`.
        fixed: values at which to hold parameters, by name.
    """

    log_likelihood: Any
    _: KW_ONLY
    parameters: Mapping[str, Prior] | None = None
    shapes: Mapping[str, int | Sequence[int]] | None = None
    volatilities: int | None = None
    dynamics: str | Sequence[str] | Dynamics = "ar1"
    start: Mapping[str, Any] | None = None  # type: ignore[assignment]
    simulate: Callable[..., Any] | None = None
    lags: int = 0
    _saved_as: str | None = None  # "function" or "nonlinear", in a loaded fit

    prior_sets: ClassVar = tuple(catalogue.NAMED_PRIORS)
    usual_starts: ClassVar = 3

    def __post_init__(self) -> None:
        code = self.log_likelihood
        if not (callable(code) or isinstance(code, Nonlinear) or (code is None and self._saved_as)):
            raise InputError(f"log_likelihood must be a function of (params, y, h), not {code!r}")
        if isinstance(code, Nonlinear) and not isinstance(code.params, Mapping | None):
            raise InputError(
                "the params of a Nonlinear model must be a dict, so that its parameters have names"
            )
        count = (
            1 - self.by_particles
            if self.volatilities is None
            else check_count("volatilities", self.volatilities, 0, LIMITS["series"])
        )
        if count and self.by_particles:
            raise InputError("a Nonlinear model takes no volatilities; make them part of its state")
        if self.simulate is not None and (self.by_particles or not callable(self.simulate)):
            raise InputError(
                "simulate must be a function of (key, params, y, h), beside a log_likelihood that is one too"
            )
        if check_count("lags", self.lags, 0) and self.simulate is None:
            raise InputError("Custom would ignore lags without simulate")
        priors = self._checked_parameters(0 if self._users_dynamics else count)
        if not priors and not count:
            raise InputError("the model has nothing to estimate: give it parameters or volatilities")
        settled = {
            "volatilities": count,
            "dynamics": self._checked_dynamics(count),
            "parameters": priors,
            "shapes": self._checked_shapes(priors),
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        super().__post_init__()
        object.__setattr__(
            self, "start", {name: v.tolist() for name, v in checked_start(self, self.start, None).items()}
        )

    def _checked_dynamics(self, count: int) -> tuple[str, ...] | Dynamics:
        if isinstance(self.dynamics, Dynamics):
            if count != 1:
                raise InputError(f"a Dynamics is the law of one log variance, but volatilities is {count}")
            return self.dynamics
        if not isinstance(self.dynamics, Iterable):
            raise InputError(
                f"dynamics must be a name, a list of names or a svjax.Dynamics, not {self.dynamics!r}"
            )
        kinds = (self.dynamics,) * count if isinstance(self.dynamics, str) else tuple(self.dynamics)
        for kind in kinds:
            check_choice("dynamics", kind, ("ar1", "random-walk"))
        if len(kinds) != count:
            raise InputError(f"dynamics has {len(kinds)} entries, but volatilities is {count}")
        return kinds

    def _checked_parameters(self, volatilities: int) -> dict[str, Prior]:
        priors = {} if self.parameters is None else self.parameters
        if not isinstance(priors, Mapping):
            raise InputError(f"parameters must be a dict of priors by name, not {priors!r}")
        for name, prior in priors.items():
            if not isinstance(name, str) or not name or "/" in name:
                raise InputError(f"a parameter's name must be text without a slash, not {name!r}")
            if name in _RESERVED or (volatilities and name in _OF_VOLATILITIES):
                raise InputError(
                    f"the name {name!r} is taken; choose another. priors= sets those of mu, phi and sigma"
                )
            if not isinstance(prior, Prior):
                raise InputError(f"the prior of {name} must come from svjax.priors, not be {prior!r}")
        return dict(priors)

    def _checked_shapes(self, priors: Mapping[str, Prior]) -> dict[str, tuple[int, ...]]:
        check_names("shapes", self.shapes or {}, list(priors))
        shapes = {
            name: tuple(
                check_count(f"each size in the shape of {name}", size) for size in np.atleast_1d(shape)
            )
            for name, shape in (self.shapes or {}).items()
        }
        if deep := [name for name, shape in shapes.items() if len(shape) > 2]:
            raise InputError(f"{listed(deep)} may have at most two axes")
        return shapes

    @property
    def by_particles(self) -> bool:
        return isinstance(self.log_likelihood, Nonlinear) or self._saved_as == "nonlinear"

    @property
    def _users_dynamics(self) -> Dynamics | None:
        return self.dynamics if isinstance(self.dynamics, Dynamics) else None

    @property
    def _is_walk(self) -> np.ndarray:
        """For each log variance."""
        if isinstance(self.dynamics, Dynamics):
            return np.zeros(1, bool)
        return np.array([kind == "random-walk" for kind in self.dynamics], bool)

    @property
    def process(self) -> Any:
        if self.by_particles:
            return ParticleProcess()
        is_walk = tuple(self._is_walk.tolist())
        if self.simulate is not None and self._users_dynamics:
            return SimulatingDynamics(is_walk, self.lags)
        if self.simulate is not None:
            return (SimulatingProcess if is_walk else SimulatingLikelihood)(is_walk, self.lags)
        return (CustomProcess if is_walk else CustomLikelihood)(is_walk)

    @property
    def inputs(self) -> Inputs:
        code = self.log_likelihood
        if self.by_particles:
            return Inputs(most_series=math.inf)
        needs_x = code is not None and not takes(code, 3) and (takes(code, 4) or takes(code, 3, x=0))
        return (
            Inputs(most_series=math.inf, required=("x",))
            if needs_x
            else Inputs(most_series=math.inf, optional=("x",))
        )

    def preferred_sampler(self, vmapped: bool) -> str:
        return ParticleMH.name if self.by_particles else super().preferred_sampler(vmapped)

    def sentences(self) -> list[str]:
        return [f"The likelihood is the user's own, with {self.volatilities or 'no'} log variance(s)."]

    @property
    def volatility_names(self) -> tuple[Hashable, ...]:
        return tuple(range(len(self._is_walk)))

    @property
    def has_mean(self) -> bool:
        return False

    def why_no_mle(self) -> str | None:
        return "no filter gives its likelihood exactly" if self.volatilities or self.by_particles else None

    def _of_volatilities(self, data: Data | None) -> dict[str, Parameter]:
        """For every volatility. With one for each column of y, each level's default prior follows its own column."""
        known = catalogue.by_name(catalogue.volatility_parameters(data.scale if data else 1), self._prior_set)
        mu = known["mu"]
        count = len(self._is_walk)
        if data is not None and data.y.shape[1:] == (count,) and count > 1:
            gaps = np.log(np.nanmean(data.y.to_numpy() ** 2, axis=0) / data.scale**2)
            known["mu"] = replace(mu, start=mu.start + gaps, prior_loc=gaps if mu.prior_follows else 0.0)
        return {name: known[name] for name in _OF_VOLATILITIES}

    def declare(self, data: Data | None) -> list[Parameter]:
        replaced = {name: p for name, p in self.replaced_priors.items() if isinstance(p, Prior)}
        shapes: Any = self.shapes
        declared = [
            from_prior(name, replaced.get(name, prior), shapes.get(name, ()))
            for name, prior in (self.parameters or {}).items()
        ]
        if self._users_dynamics:
            return declared
        for name, parameter in self._of_volatilities(data).items():
            places = np.flatnonzero(~self._is_walk | (name == "sigma"))
            # A random walk's mu is no parameter, but its prior is that of the first day.
            if len(places) or (name == "mu" and data is None and self.volatilities):
                parts = {part: np.asarray(getattr(parameter, part)) for part in ("start", "prior_loc")}
                cut: dict[str, Any] = {part: v[places] if v.ndim else float(v) for part, v in parts.items()}
                labels = tuple(map(str, places)) if len(self._is_walk) > 1 else None
                declared.append(replace(parameter, labels=labels, **cut))
        return declared

    def constants(self, data: Data) -> Numbers:
        if not self._is_walk.any():
            return {}
        mu = self._of_volatilities(data.priors_from or data)["mu"]
        mu = mu.with_prior(self.replaced_priors["mu"]) if "mu" in self.replaced_priors else mu
        if not isinstance(mu.prior, Normal) or ("mu" in self.fixed_values and self._is_walk.all()):
            raise InputError(
                "a random walk starts from the prior of mu, which must be a Normal; a narrow one fixes it"
            )
        starts = np.broadcast_to(mu.prior.mean + mu.prior_loc, self._is_walk.shape)[self._is_walk]
        unused = {"mu": mu.prior.mean} if self._is_walk.all() else {}
        return {**unused, "walk_start": starts, "walk_variance": np.full(len(starts), mu.prior.sd**2)}

    def constant_scalings(self) -> dict[str, Scaling]:
        follows = "mu" not in self.replaced_priors and self._of_volatilities(None)["mu"].prior_follows
        return {"walk_start": catalogue.LIKE_LOG_VARIANCE} if follows and self._is_walk.any() else {}

    def started_at(self, start: Mapping[str, ArrayLike] | None) -> Self:
        if start is None:
            return self
        check_names("start", start, [parameter.name for parameter in self.declare(None)])
        return replace(self, start={**(self.start or {}), **start})

    def starts(self, data: Data, usual: Values) -> Sequence[Numbers]:
        """Points scattered through the priors, since nothing is known of where the likelihood's modes lie."""
        users = [p for p in self.free_parameters(data) if p.name in (self.parameters or {})]
        generator = np.random.default_rng(0)
        scattered = [
            {p.name: p.prior_quantile(generator.uniform(0.1, 0.9, p.shape)) for p in users}
            for _ in range(_RIVALS)
        ]
        return (
            [*scattered, {"phi": 0.4, "sigma": 0.9}]
            if self.volatilities and not self._users_dynamics
            else scattered
        )

    def padded_length(self, days: int) -> int:
        """The function may read arrays of its own that are as long as y."""
        return days

    def _trial(self, data: Data) -> Trial:
        if self.log_likelihood is None:
            _not_saved()
        values = starting_values(self, data)
        levels = np.zeros(len(self._is_walk))
        if self._users_dynamics:
            with jax.core.eval_context(), float64():
                levels[0] = self._users_dynamics.first(jax.tree.map(jnp.asarray, values))[0]
        elif self.volatilities:
            levels[~self._is_walk] = values["mu"]
            levels[self._is_walk] = values.get("walk_start", 0)
        h = levels + 0.3 * np.sin(np.arange(data.days)[:, None] + np.arange(len(levels)))
        points = [Point(values, h)]
        generator = np.random.default_rng(0)
        for sds in _SCATTERS:
            moved = {
                p.name: _scattered(p, values[p.name], sds, generator) for p in self.free_parameters(data)
            }
            points.append(Point({**values, **moved}, levels + sds * generator.normal(size=h.shape)))
        return Trial(
            as_function(self.log_likelihood, len(levels), data.x is not None),
            data,
            points,
            self.by_particles,
            self._users_dynamics,
        )

    def code_fingerprint(self, data: Data) -> tuple[float, ...]:
        trial = self._trial(data)
        code_fingerprint = trial.code_fingerprint(series := trial.series())
        if self.simulate not in (None, _not_saved):
            if data.y.ndim > 1:
                raise InputError("simulate draws one series, but y has several columns")
            self._check_simulator(trial, self._simulating(trial, series))
        return code_fingerprint

    def _check_simulator(self, trial: Trial, series: Series) -> None:
        for point in trial.points[0], trial.points[3]:
            check_simulator(self.process, series, point)

    def _simulating(self, trial: Trial, series: Series) -> Series:
        if self.simulate is _not_saved:
            assert series.code is not None
            return series._replace(code=replace(series.code, simulate=_not_saved))
        return (
            series
            if self.simulate is None
            else with_simulator(series, self.simulate, self.lags, trial.points[0])
        )

    def series(self, data: Data, days: int) -> Series:
        """Days that follow a fit's take the code as it was tried on the fit's own."""
        trial = self._trial(tried := data.priors_from or data)
        series = trial.series()
        known = tried.code_fingerprint
        if known and not np.allclose(trial.code_fingerprint(series)[: len(known)], known, 1e-7, 0):
            raise InputError(
                f"this log_likelihood{' or Dynamics' if self._users_dynamics else ''} is not the one that was "
                "fitted: it, or an array that it reads, gives other values"
            )
        series = self._simulating(trial, series)
        if not known and self.simulate not in (
            None,
            _not_saved,
        ):  # days to simulate on, which no fit has checked
            self._check_simulator(trial, series)
        return series if tried is data else super().series(data, days)._replace(code=series.code)

    def target(self, data: Data, days: int) -> Target | ParticleTarget:  # type: ignore[override]
        if self.by_particles:
            return ParticleTarget(self.process, self.space(data), self.series(data, days))
        if self._users_dynamics:
            return DynamicsTarget(self.process, self.space(data), self.series(data, days))
        if self.volatilities:
            return PathsTarget(self.process, self.space(data), self.series(data, days))
        return super().target(data, days)

    def _missing_day_doubts(self, data: Data) -> list[str]:
        missing = data.y.iloc[:-1].isna().to_numpy().sum()
        if not self._users_dynamics or not missing or self.log_likelihood is None:
            return []
        params, h = jax.tree.map(np.asarray, self._trial(data).points[3])
        y = data.y.fillna(0).to_numpy()
        with float64():
            given, blank = (self._users_dynamics.following(params, h[:, 0], value) for value in (y, 0 * y))
        if np.array_equal(given, blank):
            return []
        return [
            f"the Dynamics' transition reads y, and is given 0 for its {counted(missing, 'missing value')}"
        ]

    def data_doubts(self, data: Data) -> list[str]:
        """svjax cannot know what y is, so it drops nothing. Counts repeat by their nature."""
        doubts = self._missing_day_doubts(data)
        if not self.volatilities or not np.any(data.observed % 1):
            return doubts
        for name, y in data.y.items() if data.y.ndim == 2 else [(None, data.y)]:
            stale_doubts = [stale_doubt(y, stale, kept=True)] if (stale := find_stale(y)).days.any() else []
            doubts += [
                doubt if name is None else f"{name}: {doubt}" for doubt in stale_doubts + reversal_doubts(y)
            ]
        return doubts

    def to_plain(self) -> Plain:
        plain = super().to_plain()
        priors = {name: prior_module.to_plain(prior) for name, prior in (self.parameters or {}).items()}
        kind = "nonlinear" if self.by_particles else "function"
        plain["options"] |= {"log_likelihood": None, "parameters": priors, "_saved_as": kind}
        plain["options"] |= {"dynamics": True} if self._users_dynamics else {}
        plain["options"]["simulate"] = None if self.simulate is None else True
        return plain

    @classmethod
    def from_plain(
        cls, plain: Plain, code: Any = None, simulate: Any = None, dynamics: Dynamics | None = None
    ) -> Self:
        priors = {
            name: prior_module.from_plain(prior) for name, prior in plain["options"]["parameters"].items()
        }
        options = {**plain["options"], "parameters": priors, "log_likelihood": code}
        options |= {"simulate": simulate or _not_saved} if options["simulate"] else {}
        if options["dynamics"] is True:
            options["dynamics"] = dynamics or Dynamics(_not_saved, _not_saved)
        return super().from_plain({**plain, "options": options})

    def __reduce__(self) -> tuple[object, ...]:
        return self.from_plain, (self.to_plain(), self.log_likelihood, self.simulate, self._users_dynamics)

    def __eq__(self, other: object) -> bool:
        return (
            super().__eq__(other)
            and isinstance(other, Custom)
            and self.log_likelihood is other.log_likelihood
            and self.dynamics == other.dynamics
        )

    def __hash__(self) -> int:
        return hash((Custom, self.dynamics, *(self.parameters or {})))

    def chosen_options(self) -> dict[str, object]:
        shown = {"parameters": self.parameters, "shapes": self.shapes, "start": self.start}
        shown |= {"dynamics": self.dynamics} if self._is_walk.any() else {}  # type: ignore[dict-item]
        shown |= {"dynamics": "the user's"} if self._users_dynamics else {}  # type: ignore[dict-item]
        return {"volatilities": self.volatilities, **{name: value for name, value in shown.items() if value}}
