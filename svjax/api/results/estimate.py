"""The result of `svjax.mle`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from svjax.api.runs.plan import RunOptions
from svjax.exceptions import InputError
from svjax.results.mle import Maximum
from svjax.runtime.devices import Device

if TYPE_CHECKING:
    from svjax.forecast.ahead import Forecast


class MLE(Maximum):
    """A maximum-likelihood estimate. Its daily results and its forecasts take the estimate as the truth.

    Attributes:
        params: each free parameter's estimate, by name.
        log_likelihood: at the estimate.
        converged: whether the search ended at a maximum.
        boundary: the parameters that ended on a boundary, or are not identified.
    """

    def forecast(
        self,
        horizon: int = 10,
        *,
        x: Any = None,
        w: Any = None,
        tails: str = "calibrated",
        draws: int = 50_000,
        seed: int = 0,
        device: Device = "auto",
    ) -> "Forecast":
        """As `Fit.forecast`, with the uncertainty in today's state but none in the parameters."""
        from svjax.api.results.series import Fit
        from svjax.api.runs.plan import Plan
        from svjax.api.runs.sampling import draw_posterior
        from svjax.forecast.paths import check_size

        if not self.model.has_forecast:
            raise InputError(f"forecast is for SV, GARCH and HAR models, not {self.model}")
        check_size(horizon, draws)
        priors = {
            name: prior for name, prior in self.model.replaced_priors.items() if name not in self.params
        }
        held = replace(self.model, priors=priors, fixed={**self.model.fixed_values, **self.params})
        options = RunOptions(sampler="transport", draws=1000, seed=seed, zeros="keep", progress=False)
        states = draw_posterior(held, self.data, Plan.checked(held, self.data, options))
        fit = Fit(**vars(replace(states, run_doubts=self.search_doubts)))
        return fit.forecast(horizon, x=x, w=w, tails=tails, draws=draws, seed=seed, device=device)
