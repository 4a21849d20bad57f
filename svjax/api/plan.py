"""A run's options, checked, with the defaults filled in."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from svjax.data.series import Data
from svjax.engine.runner import PILOT_CHAINS
from svjax.exceptions import InputError, check_count, check_flag, check_seed
from svjax.models.base import Model
from svjax.models.parameters import Values
from svjax.models.returns import ReturnsModel
from svjax.results.health import MIN_ESS
from svjax.runtime.memory import check_memory
from svjax.samplers.base import Sampler
from svjax.samplers.choice import choose_sampler

# Daily summaries rest on about this many evenly spaced paths, however long the run.
_SUMMARY_PATHS = 1000
_MAX_DOUBLINGS = 4
_USUAL_CHAINS = 4


@dataclass(frozen=True)
class Plan:
    sampler: Sampler
    chains: int
    warmup: int
    draws: int
    thin: int
    doublings: int
    wanted_ess: int
    seed: int
    keep_paths: bool
    zeros: str
    superchains: int | None
    asked: dict[str, Any]  # the model and options as given, which a checkpoint must match
    start: Values | None  # from an earlier fit
    padded: int | None = None  # a length to pad to, in place of the usual one

    @property
    def warming_chains(self) -> int:
        return max(self.chains, PILOT_CHAINS) if self.sampler.tunes else self.chains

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
        start: Values | None = None,
        brief: bool = False,
    ) -> Self:
        """A `brief` run stops at the fewest effective draws that raise no warning. So does one with a `start`."""
        chains, sampler, seed = (
            check_count("chains", chains),
            choose_sampler(model, data, sampler),
            check_seed(seed),
        )
        if check_flag("keep_paths", keep_paths) and not isinstance(model, ReturnsModel):
            raise InputError(f"{model} would ignore keep_paths: it has no log variance")
        if superchains is not None and (
            chains % check_count("superchains", superchains, 2) or chains == superchains
        ):
            raise InputError(
                f"{chains} chains cannot make {superchains} superchains of equal size, each of 2 or more"
            )
        asked = {
            "model": model.to_plain(),
            "sampler": [sampler.name, asdict(sampler)],
            **{"chains": chains, "warmup": warmup, "draws": draws, "seed": seed},
            **{"keep_paths": keep_paths, "superchains": superchains},
        }
        brief = brief or start is not None
        # With every path kept, a longer run could outgrow the memory that was checked for.
        doublings = _MAX_DOUBLINGS + brief if draws is None and not keep_paths else 0
        usual_warmup = sampler.default_warmup // (4 if start is not None else 2 if brief else 1)
        # More chains share the usual number of draws, but each stays long enough for R-hat.
        usual_draws = round(
            sampler.default_draws * min(max(_USUAL_CHAINS / chains, 0.1), 0.3 if brief else 1)
        )
        warmup = usual_warmup if warmup is None else check_count("warmup", warmup, 0)
        draws = usual_draws if draws is None else check_count("draws", draws)
        thin = 1 if keep_paths else min(draws, max(1, chains * draws // _SUMMARY_PATHS))
        check_memory(chains, draws, model.space(data).size, data.days, chains * (draws // thin))
        wanted = MIN_ESS if brief else sampler.wanted_ess
        return cls(
            sampler,
            chains,
            warmup,
            draws,
            thin,
            doublings,
            wanted,
            seed,
            keep_paths,
            zeros,
            superchains,
            asked,
            start,
        )
