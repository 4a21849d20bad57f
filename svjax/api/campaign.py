"""Running many fits under one checkpoint and one progress bar, shared out among the hosts."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from svjax.api.plan import Plan
from svjax.api.sampling import Outcome, progress_bar, run_chains
from svjax.data.series import Data
from svjax.engine.checkpoint import Checkpoint, Mismatch
from svjax.engine.convoy import run_fits
from svjax.engine.hosts import exchange
from svjax.engine.placement import Placement
from svjax.engine.runner import Engine
from svjax.models.base import Model

# Gives the data, the plan, and what to keep of the outcome. It is called only when the fit's turn comes.
Task = Callable[[], tuple[Data, Plan, Callable[[Outcome], dict[str, Any]]]]


def run_campaign(
    model: Model,
    tasks: Mapping[str, Task],
    chains: int,
    placement: Placement,
    checkpoint: Checkpoint,
    progress: bool | None,
) -> dict[str, dict[str, Any]]:
    """What each task kept, or under "failure" why it has nothing."""
    own = list(tasks)[placement.host :: placement.hosts]
    results = {name: checkpoint.results[name] for name in own if name in checkpoint.results}

    def attempt(name: str, engine: Engine) -> dict[str, Any]:
        try:
            data, plan, keep = tasks[name]()
            placement.check_data(data)
            outcome, _ = run_chains(
                model, data, plan, engine, lambda _: checkpoint.touch(), checkpoint.journal(name)
            )
            if not all(np.isfinite(draws).all() for draws in outcome["draws"].values()):
                raise ArithmeticError("its draws are not finite")
            return keep(outcome)
        except Mismatch:
            raise
        except (ValueError, ArithmeticError) as error:
            return {"failure": str(error)}

    def run(name: str, engine: Engine) -> None:
        results[name] = attempt(name, engine)
        checkpoint.finish(name, results[name])
        bar.update()

    with (
        checkpoint.saved_on_exit(),
        progress_bar(progress, total=len(own), initial=len(results), unit=" fits") as bar,
    ):
        run_fits(placement.alone(), [partial(run, name) for name in own if name not in results], chains)
    if placement.hosts > 1:
        results = {name: result for part in exchange(results) for name, result in part.items()}
    return {name: results[name] for name in tasks}
