"""The sum of two stationary autoregressions."""

import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.dynamics.ar1 import AR1, has_next_day
from svjax_kernels.densities.dynamics.base import Dynamics, Factors, LevelSummary, Sites
from svjax_kernels.densities.series import Series
from svjax_kernels.linalg.block_tridiagonal import PairPath, factorise, pack, symmetric
from svjax_kernels.linalg.recurrences import lag
from svjax_kernels.linalg.recursion import product, times, transposed
from svjax_kernels.pytrees import Params

_PAIRS = ((0, 0), (0, 1), (1, 1))


class Superposition(Dynamics):
    factors = 2
    has_close_map = False

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("mu", "phi1", "phi2", "sigma1", "sigma2") + ("rho1", "rho2") * self.leverage

    def correlations(self, params: Params) -> tuple[Array, ...]:
        return (params["rho1"], params["rho2"]) if self.leverage else (jnp.zeros(()),) * 2

    def _each(self, params: Params) -> list[Params]:
        rhos = self.correlations(params)
        return [{"phi": params[f"phi{n}"], "sigma": params[f"sigma{n}"], "rho": rhos[n - 1]} for n in (1, 2)]

    def innovations(self, params: Params, series: Series, factors: Factors) -> tuple[Array, Factors]:
        first, second = (
            AR1().innovations(own, series, factors[i:][:1]) for i, own in enumerate(self._each(params))
        )
        return first[0] + second[0], first[1] + second[1]

    def build(self, params: Params, series: Series, starts: Array, shocks: Factors) -> Factors:
        return tuple(
            AR1().build(own, series, starts[i:], shocks[i:])[0] for i, own in enumerate(self._each(params))
        )

    def surrogate(self, params: Params, series: Series, sites: Sites) -> PairPath:
        each = self._each(params)
        rho = self.correlations(params)
        sigma = [own["sigma"] for own in each]
        following = has_next_day(len(sites.pull))
        known = series.moves / (1 - rho[0] ** 2 - rho[1] ** 2)
        stiffness = tuple(
            following * ((i == j) + known * (rho[i] * rho[j])) * (1 / (sigma[i] * sigma[j]))
            for i, j in _PAIRS
        )
        slope = tuple(
            tuple((i == j) * each[i]["phi"] + sigma[i] * rho[i] * sites.shock_slope for j in (0, 1))
            for i in (0, 1)
        )
        drift = tuple(sigma[i] * rho[i] * sites.shock_intercept for i in (0, 1))
        attraction = product(transposed(slope), symmetric(stiffness))
        first = 1 / AR1().first_variance(each[0]), jnp.zeros(()), 1 / AR1().first_variance(each[1])
        blocks = zip(stiffness, first, pack(product(attraction, slope)), strict=True)
        pushes = zip(times(symmetric(stiffness), drift), times(attraction, drift), strict=True)
        return factorise(
            tuple(sites.precision + lag(incoming, start) + outgoing for incoming, start, outgoing in blocks),
            attraction,
            tuple(sites.pull + lag(incoming) - outgoing for incoming, outgoing in pushes),
        )

    def transport(
        self, params: Params, series: Series, sites: Sites, white: Factors
    ) -> tuple[Factors, Array]:
        path = self.surrogate(params, series, sites)
        return path.transport(white), path.log_determinants()

    def moments(self, params: Params, series: Series, sites: Sites) -> tuple[Array, Array]:
        path = self.surrogate(params, series, sites)
        slow, fast = path.mean()
        return slow + fast, path.variance_of_sum()

    def level(self, params: Params, series: Series, summary: LevelSummary) -> tuple[Array, Array]:
        slow, fast = self._each(params)
        estimate, variance = AR1(self.leverage).level(slow, series, summary)
        return estimate, variance + AR1().level(fast, series, summary)[1] - 2 / summary.days

    def first_memory(self, params: Params, starts: Factors) -> Factors:
        return tuple(AR1().first_memory(own, starts[i:])[0] for i, own in enumerate(self._each(params)))

    def next_memory(self, params: Params, tomorrow: Series, memory: Factors, shocks: Factors) -> Factors:
        return tuple(
            AR1().next_memory(own, tomorrow, memory[i:], shocks[i:])[0]
            for i, own in enumerate(self._each(params))
        )
