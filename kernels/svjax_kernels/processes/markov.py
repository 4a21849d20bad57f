"""Markov-switching regression, with Hamilton's (1989) autoregression in the deviations from each regime's mean."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from svjax_kernels import random
from svjax_kernels.capabilities import Drawn
from svjax_kernels.densities.means import Mean
from svjax_kernels.densities.series import Series, regress
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.filters import hamilton
from svjax_kernels.linalg.recurrences import lag
from svjax_kernels.pytrees import Params


def free_transitions(regimes: int, origin: int) -> list[int]:
    """The destinations whose chances are parameters: every one but the last of the other regimes."""
    implied = max(j for j in range(regimes) if j != origin)
    return [origin] + [j for j in range(regimes) if j not in (origin, implied)]


def transition_matrix(params: Params, regimes: int) -> Array:
    rows = []
    for origin in range(regimes):
        free = {j: params[f"p{origin}{j}"] for j in free_transitions(regimes, origin)}
        rows.append([free.get(j, 1 - sum(free.values())) for j in range(regimes)])
    return jnp.array(rows)


@dataclass(frozen=True)
class MarkovProcess:
    """A day's density depends on the last order + 1 regimes: an axis each, the oldest first."""

    regimes: int
    order: int

    has_noise = True

    def _means(self, params: Params, series: Series) -> Array:
        means = [params[f"mean{j}"] + regress(params, f"delta{j}", series.x) for j in range(self.regimes)]
        return jnp.stack([jnp.broadcast_to(mean, series.y.shape) for mean in means], axis=1)

    def _sigmas(self, params: Params) -> Array:
        return jnp.stack([params["sigma" if "sigma" in params else f"sigma{j}"] for j in range(self.regimes)])

    def inputs(self, params: Params, series: Series) -> tuple[Array, Array, Array]:
        """The Hamilton filter's. A day adds to the likelihood only if it and all its lags are observed."""
        deviations = series.y[:, None] - self._means(params, series)
        observed = series.observed
        errors = deviations
        usable = observed
        transition = transition_matrix(params, self.regimes)
        first = hamilton.stationary_law(transition)
        for back in range(self.order):
            deviations = lag(deviations)
            observed = lag(observed)
            errors = errors[:, None] - params["ar"][back] * jnp.expand_dims(
                deviations, tuple(range(2, 3 + back))
            )
            usable = usable * observed
            first = first[..., None] * transition
        usable = jnp.expand_dims(usable, tuple(range(1, errors.ndim)))
        return usable * normal_log_density(errors, 0.0, self._sigmas(params) ** 2), transition, first

    def log_likelihood_terms(self, params: Params, series: Series) -> Array:
        return hamilton.run_filter(*self.inputs(params, series)).log_likelihood_terms

    def probabilities(self, params: Params, series: Series) -> dict[str, Array]:
        inputs = self.inputs(params, series)
        log_filtered = hamilton.run_filter(*inputs).log_filtered
        joint = {"filtered": jnp.exp(log_filtered), "smoothed": hamilton.smooth(log_filtered, inputs[1])}
        return {
            kind: jnp.sum(chances, axis=tuple(range(1, 1 + self.order))) for kind, chances in joint.items()
        }

    def describe(self, key: Array, params: Params, series: Series) -> dict[str, Array]:
        smoothed = self.probabilities(params, series)["smoothed"]
        return {f"regime {j}": smoothed[:, j] for j in range(1, self.regimes)}

    def simulate(self, key: Array, params: Params, series: Series) -> tuple[Array, Array]:
        regime_key, error_key = jax.random.split(key)
        days = len(series.y)
        transition = transition_matrix(params, self.regimes)
        places = random.uniform(regime_key, (days,))

        def step(chances: Array, place: Array) -> tuple[Array, Array]:
            regime = jnp.sum(jnp.cumsum(chances)[:-1] < place)
            return transition[regime], regime

        regimes = lax.scan(step, hamilton.stationary_law(transition), places)[1]
        errors = self._sigmas(params)[regimes] * random.normal(error_key, (days,))
        deviations = Mean(ar=self.order).returns(params, series._replace(x=()), errors, errors)
        return self._means(params, series)[jnp.arange(days), regimes] + deviations, regimes

    def draw_series(self, key: Array, params: Params, series: Series) -> Drawn:
        return Drawn(self.simulate(key, params, series)[0])

    def expectations(self, params: Params, series: Series) -> tuple[Array, ...]:
        """EM's first step. The likelihood's derivative in a log probability is the expected count of its event."""
        inputs = self.inputs(params, series)
        slopes = jax.grad(lambda inputs: jnp.sum(hamilton.run_filter(*inputs).log_likelihood_terms))(inputs)
        return slopes[0], slopes[1] * inputs[1], slopes[2] * inputs[2]

    def expected_log_density(self, params: Params, series: Series, counts: tuple[Array, ...]) -> Array:
        log_densities, transition, first = self.inputs(params, series)
        chances = zip(counts[1:], (transition, first), strict=True)
        return jnp.sum(counts[0] * log_densities) + sum(
            jnp.sum(jax.scipy.special.xlogy(*pair)) for pair in chances
        )
