"""A run's options, checked, with the defaults filled in."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Self

from svjax.data.series import Data
from svjax.engine.batch import RunLength
from svjax.engine.checkpoint import sampler_begun_with
from svjax.engine.placement import Placement
from svjax.engine.samplers import Sampler, choose_sampler
from svjax.exceptions import InputError, check_count, check_flag, check_seed
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.results.doubts import MIN_ESS
from svjax.results.posterior import Posterior
from svjax.runtime.devices import Device, check_memory

_LAST_DAYS = 4000  # however long the run, forecasts rest on about this many

_MAX_DOUBLINGS = 4
_MAX_PANEL_DOUBLINGS = 2
_LARGE_PANEL = 12_000  # days, in all of its log variances together
_USUAL_CHAINS = 4
_SETTINGS = ("chains", "warmup", "draws", "seed", "keep_paths", "superchains")  # that a checkpoint must match


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What the user may say of a run. `svjax.fit` describes each."""

    sampler: str | Sampler | None = None
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    seed: int = 0
    zeros: str = "auto"
    keep_paths: bool = False
    superchains: int | None = None
    precision: str | None = None
    batch: int | None = None
    device: Device = "auto"
    progress: bool | None = None
    checkpoint: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_seed(self.seed))
        object.__setattr__(self, "keep_paths", check_flag("keep_paths", self.keep_paths))
        for name, least in {"chains": 1, "warmup": 0, "draws": 1, "superchains": 2}.items():
            if (count := getattr(self, name)) is not None or name == "chains":
                object.__setattr__(self, name, check_count(name, count, least))
        if self.superchains and (self.chains % self.superchains or self.chains == self.superchains):
            raise InputError(
                f"{self.chains} chains cannot make {self.superchains} superchains of equal size, each of 2 or more"
            )


def options_of(fit: Posterior) -> RunOptions:
    """For another run like the fit's."""
    keep_paths = fit.paths is not None and not fit.model.inputs.is_panel
    return RunOptions(
        sampler=fit.sampler,
        chains=fit.shape[0],
        seed=fit.seed,
        zeros=fit.zeros_are,
        keep_paths=keep_paths,
        superchains=fit.superchains,
    )


def _run_length(model: Model, data: Data, sampler: Sampler, options: RunOptions, brief: bool) -> RunLength:
    chains = options.chains
    warmup = sampler.default_warmup // (2 if brief else 1) if options.warmup is None else options.warmup
    # More chains share the usual number of draws, but each stays long enough for R-hat.
    draws = options.draws or round(
        sampler.default_draws * min(max(_USUAL_CHAINS / chains, 0.1), 0.3 if brief else 1)
    )
    is_adaptive = options.warmup is None
    if options.keep_paths:  # a longer run could outgrow the memory that was checked for
        return RunLength(chains, warmup, draws, 1, 1, chains, 0, is_adaptive, options.superchains)
    is_large_panel = model.inputs.is_panel and data.days * model.log_variances(data) > _LARGE_PANEL
    doublings = 0 if options.draws else (_MAX_PANEL_DOUBLINGS if is_large_panel else _MAX_DOUBLINGS) + brief
    thin = min(draws, max(1, chains * draws // _LAST_DAYS))
    path_thin = thin * max(min(draws, chains * draws // model.summary_paths) // thin, 1)
    path_chains = min(chains, model.summary_paths)
    return RunLength(
        chains, warmup, draws, thin, path_thin, path_chains, doublings, is_adaptive, options.superchains
    )


@dataclass(frozen=True)
class Plan:
    options: RunOptions
    sampler: Sampler
    lengths: RunLength
    placement: Placement
    wanted_ess: int
    asked: dict[str, Any]  # the model and options as given, which a checkpoint must match
    start: Values | None  # the user's, or an earlier fit's
    padded: int | None = None  # a length to pad to, in place of the usual one
    target: Any = None  # of a lone series, in place of the model's own
    keep_thinned_paths: bool = False  # those that the daily summaries rest on

    @classmethod
    def checked(
        cls,
        model: Model,
        data: Data,
        options: RunOptions,
        start: Values | None = None,
        brief: bool = False,
        series: int = 1,
    ) -> Self:
        """A `brief` run stops at the fewest effective draws that raise no warning."""
        size = data.days * max(model.log_variances(data), 1)
        begun = sampler_begun_with(options.checkpoint) if options.sampler is None else None
        vmapped = choose_sampler(model, data, options.sampler, True, begun)
        draws = (options.warmup or vmapped.default_warmup) + (options.draws or vmapped.default_draws)
        suits_cpu = vmapped.cost.suits_cpu(series * options.chains, draws, data.days, size // data.days)
        placement = Placement.found(options.precision, options.batch, options.device, suits_cpu)
        sampler = choose_sampler(model, data, options.sampler, placement.vmapped, begun)
        if placement.on_cpu and placement.batch is None:
            placement = replace(placement, batch=sampler.cpu_batch)
        if options.keep_paths and not model.log_variances(data):
            raise InputError(f"{model} would ignore keep_paths: it has no log variance")
        lengths = _run_length(model, data, sampler, options, brief)
        paths = lengths.path_chains * (lengths.draws // lengths.path_thin)
        numbers = model.space(data).size + sampler.extra_numbers(model, data)
        check_memory(lengths.chains, lengths.draws, numbers, size, paths)
        asked = {"model": model.to_plain(), "sampler": [sampler.name, sampler.options()]}
        asked |= {name: getattr(options, name) for name in _SETTINGS}
        wanted = MIN_ESS if brief or model.is_slow else sampler.wanted_ess
        return cls(options, sampler, lengths, placement, wanted, asked, start)

    def length(self, model: Model, days: int) -> int:
        """What a series of so many days is padded to."""
        usual = model.padded_length(days) if self.sampler.takes_padding else days
        return self.padded if self.padded and (usual > days or model.is_padded_in_backtests) else usual
