"""The values that `svjax selftest` holds: by importance sampling on the exact likelihood, with no MCMC."""

import jax
import numpy as np
from scipy import stats

import svjax
from svjax.cli.known_answers import CASES, DAYS
from svjax.models.preparation import prepare_data
from svjax.models.starts import starting_values

DRAWS = 8000


def moments(model: svjax.SV | svjax.GARCH, y: np.ndarray) -> tuple[dict[str, float], dict[str, float], float]:
    """Each round's weighted draws shape the next round's t proposal."""
    space, likelihood = (
        model.space(data := prepare_data(model, y)),
        svjax.pure.log_likelihood(model, points=64),
    )

    @jax.jit
    def at(theta: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
        params, log_prior = space.constrain(theta)
        return space.free(params), log_prior + likelihood(space.free(params), y)

    mean, covariance = np.array(space.unconstrain(starting_values(model, data))), 0.3 * np.eye(space.size)
    for number, draws in enumerate([500] * 4 + [DRAWS]):
        thetas = (proposal := stats.multivariate_t(mean, covariance, 5, seed=number)).rvs(draws)
        params, logs = jax.lax.map(at, thetas)
        logs = np.nan_to_num(logs - proposal.logpdf(thetas), nan=-np.inf)
        weights = np.exp((logs - logs.max()) * (0.5 if number < 2 else 1))
        mean, covariance = np.average(thetas, 0, weights), np.cov(thetas.T, aweights=weights)
    means = {name: round(float(np.average(v, weights=weights)), 4) for name, v in params.items()}
    sds = {name: round(float(np.sqrt(np.cov(v, aweights=weights))), 4) for name, v in params.items()}
    return means, sds, weights.sum() ** 2 / np.sum(weights**2)


if __name__ == "__main__":
    y = svjax.example_returns().to_numpy()[:DAYS]
    for name, case in CASES.items():
        with jax.enable_x64(True):
            means, sds, effective = moments(case.model, y)
        print(
            name,
            means,
            sds,
            svjax.log_likelihood(case.model, means, y).value,
            f"{effective:.0f} effective draws",
        )
