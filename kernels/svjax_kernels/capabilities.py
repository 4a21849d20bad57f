"""What a model's process can do. The layers above ask these questions, and never what class a model is.

A process is hashable, since it is part of a program's structure. Each capability is a protocol for `isinstance`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

from jax import Array

from svjax_kernels.pytrees import Params

if TYPE_CHECKING:
    from svjax_kernels.densities.motion import AR1Params
    from svjax_kernels.filters.kalman import Belief


Data = Any  # a `Series`, or a panel: whatever the process's model makes of its data


class Drawn(NamedTuple):
    """A simulated series `y`, and its log variance `h` if it has one. Each has a row a day."""

    y: Array
    h: Array | None = None
    measured: Array | None = None


@runtime_checkable
class HasFilter(Protocol):
    """A recursion gives its exact likelihood."""

    def log_likelihood_terms(self, params: Params, series: Data) -> Array: ...

    def describe(self, key: Array, params: Params, series: Data) -> dict[str, Array]:
        """The daily quantities of one draw."""


@runtime_checkable
class HasPaths(Protocol):
    """Its likelihood is known given some independent AR(1) or random-walk log variances, as (path, day)."""

    @property
    def quarter_turns(self) -> float:
        """The length of trajectory that suits it, if there are several paths."""

    def paths(self, series: Data) -> int: ...

    def motion(self, params: Params) -> AR1Params: ...

    def as_paths(self, params: Params, h: Array) -> Array:
        """From the log variances that `describe` gives."""

    def terms_given(self, params: Params, series: Data, h: Array) -> Array:
        """The log likelihood, as a term for each day."""

    def slope_and_curvature(self, params: Params, series: Data, h: Array) -> tuple[Array, Array]:
        """The likelihood's first derivative in each h, and its second with the sign changed."""

    def describe(self, key: Array, params: Params, series: Data, h: Array) -> dict[str, Array]: ...

    def replicate_given(self, key: Array, params: Params, series: Data, h: Array) -> Array | None:
        """A new series under these log variances, if it can draw one."""


@runtime_checkable
class HasDynamics(Protocol):
    """Its one log variance follows a law of motion with a Gaussian surrogate, as in SV."""

    @property
    def dynamics(self) -> object: ...

    def log_joint_terms(self, params: Params, series: Data, factors: tuple[Array, ...]) -> Array: ...


@runtime_checkable
class HasVolatilityJumps(Protocol):
    """A jump in its return also lifts the next log variance, so the path's posterior has many modes."""

    def volatility_jump(
        self, params: Params, error: Array, h: Array, mixing: dict[str, Array], observed: Array
    ) -> tuple[Any, Array]:
        """The law of that rise given the return, and how far each unit of it moves the log variance."""


@runtime_checkable
class HasRegimePath(Protocol):
    """Its likelihood is known only given a path of regimes, so it has no gradient to follow."""

    def log_joint(self, params: Params, series: Data, regimes: Array) -> Array: ...


@runtime_checkable
class HasEstimate(Protocol):
    """Its likelihood can only be estimated, without bias."""

    def estimate_terms(self, key: Array, params: Params, series: Data, particles: int) -> Array: ...


class Ahead(NamedTuple):
    """Simulated steps, each as (draw, step)."""

    y: Array
    trend: Array | None = None
    mean: Array | None = None  # of y given the draw, where that is known
    is_explosive: Array | None = None  # for each draw


@runtime_checkable
class CanForecast(Protocol):
    """It is no model of returns, but can simulate the steps after a fit. One of returns is a `Daily` instead."""

    def ahead(self, key: Array, params: Params, ends: Array | None, past: Array, horizon: int) -> Ahead:
        """The parameters and last states have a row for each draw. `past` has the latest values that were seen."""


@runtime_checkable
class CanSimulate(Protocol):
    def draw_series(self, key: Array, params: Params, series: Data) -> Drawn:
        """On the days of `series`, with its regressors."""


@runtime_checkable
class CanReplicate(Protocol):
    """Its start has no distribution of its own, so a replica of the data sets out from the data."""

    def replicate(self, key: Array, params: Params, series: Data) -> Array: ...


@runtime_checkable
class HasStates(Protocol):
    def beliefs(self, params: Params, series: Data) -> dict[str, Belief]:
        """Of its linear states, "filtered" and "smoothed"."""


@runtime_checkable
class HasRegimes(Protocol):
    def probabilities(self, params: Params, series: Data) -> dict[str, Array]:
        """As (day, regime), "filtered" and "smoothed"."""


@runtime_checkable
class HasVolatilities(Protocol):
    """The parameters and the past set its volatility, in each regime if it has any."""

    def volatilities(self, params: Params, series: Data) -> dict[str, tuple[Array, Array]]: ...


@runtime_checkable
class HasExpectations(Protocol):
    """EM can take it, unless it has no noise in its observations."""

    @property
    def has_noise(self) -> bool: ...

    def expectations(self, params: Params, series: Data) -> Any: ...

    def expected_log_density(self, params: Params, series: Data, expectations: Any) -> Array: ...


@runtime_checkable
class SuitsFloat32(Protocol):
    """Its gradient keeps enough digits in float32 to steer by. Positions and the accept step need not."""

    suits_float32: bool
