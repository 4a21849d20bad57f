"""One model for each part of the SV family, with parameters typical of daily returns."""

from typing import Any

import numpy as np

BASIC = {"mu": -0.3, "phi": 0.96, "sigma": 0.22}

# By name: the model's options, and the truth.
SV_CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "basic": ({}, BASIC),
    "t, leverage": ({"errors": "t", "leverage": True}, {**BASIC, "rho": -0.5, "nu": 8}),
    "GED, leverage": ({"errors": "ged", "leverage": True}, {**BASIC, "rho": -0.5, "lam": 0.4}),
    "regression, ARMA": (
        {"mean": "constant", "arma": (1, 1)},
        {**BASIC, "const": 0.05, "delta": [0.3, -0.2], "ar": [0.5], "ma": [0.3], "gamma": [0.25]},
    ),
    "in mean": ({"mean": "constant", "in_mean": True}, {**BASIC, "const": 0.02, "b": 0.08}),
    "random walk": ({"dynamics": "random-walk"}, {"sigma": 0.08}),
    "superposition": (
        {"dynamics": "superposition", "leverage": True},
        {"mu": -0.3, "phi1": 0.99, "phi2": 0.7, "sigma1": 0.1, "sigma2": 0.4, "rho1": -0.3, "rho2": -0.4},
    ),
    "switching": (
        {"dynamics": "switching"},
        {"mu": -1.0, "phi": 0.8, "sigma": 0.25, "mu_shift": 1.8, "p00": 0.99, "p11": 0.98},
    ),
    "long memory": (
        {"dynamics": "long-memory", "leverage": True},
        {"mu": -0.3, "phi": 0.3, "d": 0.5, "sigma": 0.35, "rho": -0.5},
    ),
    "jumps": ({"jumps": True}, {**BASIC, "kappa": 0.02, "mu_jump": -1.0, "sigma_jump": 3.5}),
    "Tauchen-Pitts": ({"measurement": "tauchen-pitts"}, {**BASIC, "mu_v": 10.0, "sigma_v": 2.0}),
    "Andersen": ({"measurement": "andersen"}, {**BASIC, "m0": 8.0, "m1": 12.0}),
    "realized": (
        {"measurement": "realized", "leverage": True},
        {**BASIC, "rho": -0.5, "xi": -0.2, "sigma_u": 0.45},
    ),
}


def regressors(truth: dict[str, Any], days: int) -> dict[str, np.ndarray]:
    """Normal columns for the mean and a weekly dummy for the volatility, where the truth has their coefficients."""
    x = {"x": np.random.default_rng(0).normal(size=(days, len(truth["delta"])))} if "delta" in truth else {}
    return {**x, "w": (np.arange(days) % 5 == 0)[:, None] * 1.0} if "gamma" in truth else x
