"""Checkpoints of format 1. They hold no tuning, so their finished results and kept draws are what can be used."""

from typing import Any

import numpy as np

from svjax_kernels.samplers.chain import END


def _kept_draws(stretches: list[dict[str, Any]]) -> dict[str, Any] | None:
    """A journal lists runs of draws. Those after the warm-up have daily quantities, and each doubles the last."""
    sampled = [run for run in stretches if any(values.shape[1] for values in run["daily"].values())]
    if not sampled:
        return None
    groups = {
        group: {
            name: np.concatenate([run[group][name] for run in sampled], axis=1) for name in sampled[0][group]
        }
        for group in ("params", "stats")
    }
    daily = dict(sampled[0]["daily"])
    for run in sampled[1:]:
        daily = {
            name: np.concatenate([values[:, 1::2], run["daily"][name]], axis=1)
            for name, values in daily.items()
        }
    draws = sum(int(run["mark"][0]) for run in sampled)
    counts = sum(run["done"] for run in sampled)
    return {**groups, "ends": daily.get(END), "paths": daily.get("h"), "draws": draws, "counts": counts}


def migrate(saved: dict[str, Any]) -> dict[str, Any]:
    """As the first record of the present format."""

    def number(name: str) -> str:
        return "0" if name == "fit" else name

    settings = saved["settings"]
    if "switching_variance" in settings["model"]["options"]:
        settings["model"]["options"]["ordered_by"] = None
    kept = {number(name): _kept_draws(stretches) for name, stretches in saved["journals"].items()}
    return {
        "settings": settings,
        "was_format_1": True,
        "results": {number(name): result for name, result in saved["results"].items()},
        "inherited": {name: draws for name, draws in kept.items() if draws},
    }


def with_inherited(
    outcome: dict[str, Any], inherited: dict[str, Any], chains: np.ndarray, thin: int
) -> dict[str, Any]:
    """The old draws in the first places of these `chains`. The new run kept the last day's state at every draw."""

    def overlaid(new: np.ndarray, old: np.ndarray | None, every: int = 1) -> np.ndarray:
        new = new.copy()
        for row, chain in enumerate(chains if old is not None else []):
            count = min(inherited["counts"][row] // every, new.shape[1])
            new[chain, :count] = old[row, :count]  # type: ignore[index]
        return new

    ends = outcome["ends"]
    paths = outcome["paths"]
    return {
        **outcome,
        "draws": {
            name: overlaid(values, inherited["params"][name]) for name, values in outcome["draws"].items()
        },
        "sample_stats": {
            name: overlaid(v, inherited["stats"].get(name)) for name, v in outcome["sample_stats"].items()
        },
        "ends": None if ends is None else overlaid(ends[:, thin - 1 :: thin], inherited["ends"], thin),
        "paths": None if paths is None else overlaid(paths, inherited["paths"]),
        "thin": thin,
    }
