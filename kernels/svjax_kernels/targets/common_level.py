"""Factor SV with a common level, in coordinates that part that level from the series' own.

The model starts the level at zero, so the data fix each mu only together with the level's mean. Here the likelihood
sees the level less its mean, and mu and the loadings are those of a usual day. The mean is then free, and gets a normal
density that suits the map. Under leverage the map also follows the drift that the returns give the level.
"""

import jax.numpy as jnp
from jax import Array

from svjax_kernels.densities.errors.student_t import gamma_from_white
from svjax_kernels.densities.motion import Motion
from svjax_kernels.elementary import normal_log_density
from svjax_kernels.linalg.recurrences import carried_recurrence, lag, lead
from svjax_kernels.platforms import split_rows, stored
from svjax_kernels.processes.factor import FactorProcess
from svjax_kernels.pytrees import Params, pytree
from svjax_kernels.targets.factor import FactorTarget
from svjax_kernels.targets.mapped import Latent
from svjax_kernels.targets.paths import PathSites

_VAGUE = 25.0  # the first day's variance, in the map


@pytree
class CommonLevelTarget(FactorTarget):
    @property
    def _factor(self) -> FactorProcess:
        return self.process  # type: ignore[return-value]

    @property
    def _is_centred(self) -> bool:
        return {"mu", "loadings"} <= set(self.space.names)

    @property
    def latent_shapes(self) -> tuple[tuple[int, ...], ...]:
        """Leverage under t errors needs each day's mixing variable."""
        mixing = (self.series.live.shape,) * (self._factor.leverage and self._factor.has_t_errors)
        return ((self._shape[0] * self._shape[1],), *mixing)

    def motion(self, sites: PathSites, params: Params) -> tuple[Motion, Array]:
        motion = self.process.motion(params)
        if self._is_centred:
            motion = motion._replace(first_variance=motion.first_variance.at[-1].set(_VAGUE))
        if sites.shocks is None:
            return motion, motion.mu[:, None]
        drift = params["sigma_common"] * params["rho"] * sites.shocks
        is_common = (jnp.arange(len(motion.mu)) == len(motion.mu) - 1)[:, None]
        motion = motion._replace(sigma=motion.sigma * jnp.sqrt(1 - is_common[:, 0] * params["rho"] ** 2))
        return motion, jnp.where(is_common, drift, motion.mu[:, None])

    def _mean(self, values: Array) -> Array:
        return jnp.sum(self.series.live * values) / jnp.sum(self.series.live)

    def _mean_precision(self, params: Params) -> Array:
        """About what the sites give the level's mean."""
        seen = jnp.sum(self.series.observed, axis=0)
        return jnp.sum(seen / 2 * (params["nu"] / (params["nu"] + seen + 2) if "nu" in params else 1))

    def as_seen(self, h: Array) -> Array:
        return h.at[-1].add(-self._mean(h[-1])) if self._is_centred else h

    def derivatives(self, params: Params, h: Array) -> tuple[Array, Array]:
        slope, curvature = self.process.slope_and_curvature(params, self.series, self.as_seen(h))
        if not self._is_centred:
            return slope, curvature
        excess = self._mean(slope[-1]) + self._mean(h[-1]) * self._mean_precision(params) / jnp.sum(
            self.series.live
        )
        return slope.at[-1].add(-self.series.live * excess), curvature

    def first_sites(self, params: Params) -> tuple[PathSites, Array]:
        sites, theta = FactorTarget.first_sites(self, params)
        return sites._replace(
            shocks=jnp.zeros_like(self.series.live) if self._factor.leverage else None
        ), theta

    def refine_sites(self, sites: PathSites, theta: Array) -> PathSites:
        """Its `shocks` are summed over the earlier days."""
        sites = FactorTarget.refine_sites(self, sites, theta)
        if sites.shocks is None:
            return sites
        params = self.parameters(sites, theta)[0]
        h = self.as_seen(self.moments(sites, params)[0])
        shocks = self._factor.market_shocks(
            params, self.series, h, self._factor.terms_and_form(params, self.series, h)[1]
        )
        return sites._replace(shocks=(sites.shocks + carried_recurrence(jnp.ones(()), lag(shocks))) / 2)

    def _as_stated(self, params: Params, h: Array) -> tuple[Params, Array]:
        """From the parameters and the paths that the likelihood sees, to those with the level starting at zero."""
        if not self._is_centred:
            return params, h
        first = h[-1, 0]
        moved = {**params, "mu": params["mu"] + first, "loadings": params["loadings"] * jnp.exp(first / 2)}
        return moved, (h + first).at[-1].add(-2 * first)

    def _shocks(self, params: Params, h: Array, form: Array, latent: Latent) -> tuple[Array, Array]:
        """The market's, and the log density of the mixing variables behind them."""
        mixing = None
        log_mixing = jnp.zeros(())
        if latent[1:]:
            mixing, log_mixing = gamma_from_white(self._factor.mixing_shape(params, self.series), latent[1])
        return self._factor.market_shocks(params, self.series, h, form, mixing), log_mixing

    def log_terms(self, sites: PathSites, theta: Array, latent: Latent) -> tuple[Array, Array]:
        params, log_prior = self.parameters(sites, theta)
        raw, terms = self.paths(sites, params := stored(params), latent[0])
        others, (level,) = split_rows(raw, [len(raw) - 1])
        h = jnp.vstack([others, seen := level - self._is_centred * self._mean(level)])
        likelihood, form = self._factor.terms_and_form(params, self.series, h)
        if self._is_centred:
            stated = self._as_stated(params, seen[None])[0]
            precision = self._mean_precision(params)
            for name in ("mu", "loadings"):
                log_prior += self.space.prior(name).log_density(stated[name]) - self.space.prior(
                    name
                ).log_density(params[name])
            log_prior += params["loadings"].size * seen[0] / 2 - normal_log_density(level[0], 0.0, _VAGUE)
            log_prior += normal_log_density(self._mean(level), 0.0, 1 / precision)
        if sites.shocks is not None:
            shocks, log_mixing = self._shocks(params, h, form, latent)
            sigma = params["sigma_common"]
            rho = params["rho"]
            steps = lead(level) - level
            has_any = self.series.observed.max(axis=0)
            true = normal_log_density(steps, sigma * rho * shocks, sigma**2 * (1 - has_any * rho**2))
            in_the_map = normal_log_density(
                steps, sigma * rho * (lead(sites.shocks) - sites.shocks), sigma**2 * (1 - rho**2)
            )
            # Over the padding the map's own steps stand, since nothing reads them.
            terms += log_mixing + lead(self.series.live) * (true - in_the_map)
        return log_prior, terms + likelihood

    def free_parameters(self, sites: PathSites, theta: Array, latent: Latent) -> Params:
        params = self.parameters(sites, theta)[0]
        return self.space.free(
            self._as_stated(params, self.as_seen(self.paths(sites, params, latent[0])[0]))[0]
        )

    def observe(self, key: Array, sites: PathSites, theta: Array, latent: Latent) -> dict[str, Array]:
        """Under leverage the state at the end also has the last day's shock."""
        params = self.parameters(sites, theta)[0]
        params, h = self._as_stated(params, self.as_seen(self.paths(sites, params, latent[0])[0]))
        daily = self.process.describe(key, params, self.series, h)
        if sites.shocks is None:
            return daily
        shocks = self._shocks(params, h, self._factor.terms_and_form(params, self.series, h)[1], latent)[0]
        return {**daily, "end": jnp.append(daily["end"], shocks[jnp.sum(self.series.live > 0) - 1])}
