"""The SV family simulated day by day in NumPy, straight from its equations and with none of the library's code."""

import numpy as np
from scipy import special, stats


def _errors(generator, errors, p, n):
    z = generator.normal(size=n)
    if errors == "t":
        return z * np.sqrt((p["nu"] - 2) / generator.chisquare(p["nu"], n)), z
    if errors == "ged":
        process = stats.gennorm(2 / (1 + p["lam"]))
        z = process.rvs(n, random_state=generator) / process.std()
    return z, z


def _autoregression(generator, phi, sigma, eta, push):
    x = [generator.normal() * sigma / np.sqrt(1 - phi**2) + push.mean() / (1 - phi) if phi < 1 else 0.0]
    for t in range(len(eta) - 1):
        x.append(phi * x[-1] + push[t + 1] + sigma * eta[t])
    return np.array(x)


def _deviations(generator, dynamics, p, z, push):
    rho = np.array(
        [p.get(name, 0.0) for name in (("rho1", "rho2") if dynamics == "superposition" else ("rho",))]
    )
    eta = z[:, None] * rho + generator.multivariate_normal(
        0 * rho, np.eye(len(rho)) - np.outer(rho, rho), len(z)
    )
    if dynamics == "superposition":
        return sum(
            _autoregression(generator, p[f"phi{i}"], p[f"sigma{i}"], eta[:, i - 1], push) for i in (1, 2)
        )
    if dynamics != "long-memory":
        return _autoregression(generator, p.get("phi", 1.0), p["sigma"], eta[:, 0], push)
    lags = np.arange(len(z))
    weights = np.convolve((-1.0) ** lags * special.binom(p["d"], lags), [1, -p["phi"]])
    x, arriving = np.zeros(len(z)), np.r_[generator.normal(), eta[:-1, 0]]
    for t in lags:
        x[t] = p["sigma"] * arriving[t] - weights[1 : t + 1] @ x[:t][::-1]
    return x


def simulate(options, p, n, seed, x=None, w=None):
    """The arguments for `svjax.fit`, and the truth behind them."""
    generator, dynamics = np.random.default_rng(seed), options.get("dynamics", "ar1")
    error, z = _errors(generator, options.get("errors"), p, n)
    h = p.get("mu", 0.0) + _deviations(
        generator, dynamics, p, z, np.zeros(n) if w is None else w @ p["gamma"]
    )
    regimes = np.zeros(n, int)
    if dynamics == "switching":
        regimes[0] = generator.random() < (1 - p["p00"]) / (2 - p["p00"] - p["p11"])
        for t in range(1, n):
            regimes[t] = generator.random() < (p["p11"] if regimes[t - 1] else 1 - p["p00"])
        h += p["mu_shift"] * regimes
    e, u = np.exp(h / 2) * error, np.zeros(n)
    for t in range(n):
        u[t] = e[t] + sum(
            c * past[t - i]
            for name, past in (("ar", u), ("ma", e))
            for i, c in enumerate(p.get(name, []), 1)
            if i <= t
        )
    jumps = (generator.random(n) < p.get("kappa", 0)) * generator.normal(
        p.get("mu_jump", 0), p.get("sigma_jump", 1), n
    )
    y = p.get("const", 0) + (0 if x is None else x @ p["delta"]) + p.get("b", 0) * np.exp(h) + u + jumps
    flow = np.exp(h - p.get("mu", 0))
    measured = {
        None: lambda: None,
        "tauchen-pitts": lambda: generator.normal(p["mu_v"] * flow, p["sigma_v"] * np.sqrt(flow)),
        "andersen": lambda: generator.poisson(p["m0"] + p["m1"] * flow),
        "realized": lambda: np.exp(generator.normal(p["xi"] + h, p["sigma_u"])),
    }[options.get("measurement")]()
    return {"y": y, "x": x, "w": w, "measured": measured}, {"h": h, "regimes": regimes, "jumps": jumps}
