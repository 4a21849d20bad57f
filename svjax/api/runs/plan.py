"""A run's options, checked, with the defaults filled in."""

from dataclasses import dataclass
from typing import Any, Self

from svjax.data.series import Data
from svjax.engine.batch import RunLength
from svjax.engine.placement import Placement
from svjax.exceptions import InputError, check_count, check_flag, check_seed
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.results.health import MIN_ESS
from svjax.runtime.devices import Device
from svjax.runtime.memory import check_memory
from svjax.samplers.base import Sampler
from svjax.samplers.choice import choose_sampler

_LAST_DAYS = 4000  # however long the run, forecasts rest on about this many

_MAX_DOUBLINGS = 4
_MAX_PANEL_DOUBLINGS = 2
_LARGE_PANEL = 12_000  # days, in all of its log variances together
_USUAL_CHAINS = 4


def _check_superchains(chains: int, superchains: int | None) -> None:
    if superchains is not None and (
        chains % check_count("superchains", superchains, 2) or chains == superchains
    ):
        raise InputError(
            f"{chains} chains cannot make {superchains} superchains of equal size, each of 2 or more"
        )


@dataclass(frozen=True)
class Plan:
    sampler: Sampler
    lengths: RunLength
    placement: Placement
    wanted_ess: int
    seed: int
    keep_paths: bool
    zeros: str
    asked: dict[str, Any]  # the model and options as given, which a checkpoint must match
    start: Values | None  # the user's, or an earlier fit's
    padded: int | None = None  # a length to pad to, in place of the usual one
    keep_thinned_paths: bool = False  # those that the daily summaries rest on

    @classmethod
    def checked(
        cls,
        model: Model,
        data: Data,
        *,
        sampler: Any,
        chains: int,
        warmup: int | None,
        draws: int | None,
        seed: int,
        zeros: str,
        keep_paths: bool = False,
        superchains: int | None = None,
        precision: str | None = None,
        batch: int | None = None,
        start: Values | None = None,
        brief: bool = False,
        device: Device = "auto",
        series: int = 1,
    ) -> Self:
        """A `brief` run stops at the fewest effective draws that raise no warning."""
        chains = check_count("chains", chains)
        seed = check_seed(seed)
        log_variances = max(model.log_variances(data), 1)
        placement = Placement.found(precision, batch, device, series * chains, data.days * log_variances)
        sampler = choose_sampler(model, data, sampler, placement.side_by_side)
        if check_flag("keep_paths", keep_paths) and not model.log_variances(data):
            raise InputError(f"{model} would ignore keep_paths: it has no log variance")
        _check_superchains(chains, superchains)
        asked = {"model": model.to_plain(), "sampler": [sampler.name, sampler.options()], "chains": chains}
        asked |= {
            "warmup": warmup,
            "draws": draws,
            "seed": seed,
            "keep_paths": keep_paths,
            "superchains": superchains,
        }
        is_adaptive = warmup is None
        is_large_panel = model.is_joint and data.days * log_variances > _LARGE_PANEL
        # With every path kept, a longer run could outgrow the memory that was checked for.
        most = _MAX_PANEL_DOUBLINGS if is_large_panel else _MAX_DOUBLINGS
        doublings = most + brief if draws is None and not keep_paths else 0
        usual_warmup = sampler.default_warmup // (2 if brief else 1)
        # More chains share the usual number of draws, but each stays long enough for R-hat.
        usual_draws = round(
            sampler.default_draws * min(max(_USUAL_CHAINS / chains, 0.1), 0.3 if brief else 1)
        )
        warmup = usual_warmup if warmup is None else check_count("warmup", warmup, 0)
        draws = usual_draws if draws is None else check_count("draws", draws)
        paths = model.summary_paths
        thin = 1 if keep_paths else min(draws, max(1, chains * draws // _LAST_DAYS))
        path_thin = 1 if keep_paths else thin * max(min(draws, chains * draws // paths) // thin, 1)
        path_chains = chains if keep_paths else min(chains, paths)
        check_memory(
            chains,
            draws,
            model.space(data).size,
            data.days * log_variances,
            path_chains * (draws // path_thin),
        )
        lengths = RunLength(
            chains, warmup, draws, thin, path_thin, path_chains, doublings, is_adaptive, superchains
        )
        wanted = MIN_ESS if brief or model.is_slow else sampler.wanted_ess
        return cls(sampler, lengths, placement, wanted, seed, keep_paths, zeros, asked, start)

    def length(self, model: Model, days: int) -> int:
        """What a series of so many days is padded to."""
        usual = model.padded_length(days) if self.sampler.takes_padding else days
        return self.padded if self.padded and usual > days else usual
