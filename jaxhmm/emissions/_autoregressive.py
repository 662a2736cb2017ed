"""Hamilton's (1989) switching autoregression."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxhmm._arguments import check_whole
from jaxhmm._tracing import Alike, namespace
from jaxhmm.data import Tile
from jaxhmm.emissions import _fields, _regression
from jaxhmm.emissions._base import (
    ByState,
    Columns,
    Covariates,
    Distribution,
    Family,
    Rows,
    StateWeights,
    Traits,
)
from jaxhmm.emissions._columnwise import weighted_moments
from jaxhmm.emissions._normal import normal_log_density
from jaxhmm.emissions._past import earlier_covariate, earlier_response, earlier_state
from jaxhmm.parameters import (
    LABEL,
    STATE,
    Declared,
    Location,
    Real,
    RealParameter,
    Scale,
    Values,
    as_values,
    replace,
)


class Autoregressive(Family):
    """Hamilton's Markov-switching autoregression of order p.

    With u_t the state, y_t - mean[u_t] is a normal autoregression on the p earlier values of y -
    mean[u]. The likelihood conditions on the first p rows.

    `mean` and `scale` are `(k,)`. `ar` is `(k, p)`, or `(p,)` for every state, with lag 1 first.
    With `covariates`, `coefficients` is `(k, q)`, and each row's mean includes its own covariates.
    """

    one_response: ClassVar[bool] = True
    mean: Annotated[Location, Declared(is_intercept=True)]
    ar: Annotated[Real, Declared(axes=(STATE, LABEL))]
    scale: Scale
    _slopes: RealParameter | None

    def __init__(
        self,
        mean: Any,
        ar: Any,
        scale: Any,
        coefficients: Any = None,
        covariates: Sequence[str] = (),
    ) -> None:
        values, ar = (
            _fields.in_one_shape({"mean": mean, "scale": scale}, strict=True),
            as_values(ar, "ar"),
        )
        shape = values["mean"].shape
        if len(shape) != 1 or not ar.size or ar.ndim == 0 or ar.shape[:-1] not in ((), shape):
            raise ValueError(
                f"mean and ar must have shapes (k,) and (k, p), not {shape} and {ar.shape}"
            )
        self.declare_values(**values, ar=namespace(ar).broadcast_to(ar, (*shape, ar.shape[-1])))
        self._ar = replace(self.declared_parameter("ar"), labels=tuple(range(1, ar.shape[-1] + 1)))
        self._slopes = _regression.slopes(coefficients, covariates, self.declared_parameter("mean"))

    @property
    def coefficients(self) -> Values | None:
        return None if self._slopes is None else self._slopes.value

    @property
    def covariates(self) -> tuple[str, ...]:
        return () if self._slopes is None else self._slopes.labels

    @property
    def _lags(self) -> tuple[int, ...]:
        return self.declared_parameter("ar").labels

    def _level(self, covariates: Covariates, lag: int = 0) -> Alike:
        """Return each state's mean plus its covariates' effect, with states on the last axis.

        With a `lag`, return that of the state occupied `lag` steps earlier, on an axis of size 1.
        """
        terms = {t: covariates[earlier_covariate(t, lag) if lag else t] for t in self.covariates}
        levels = self.mean + _regression.effect_on(0, self._slopes, terms)
        if not lag:
            return levels
        is_earlier_state = covariates[earlier_state(lag)] == np.arange(levels.shape[-1])
        return (levels * is_earlier_state).sum(-1, keepdims=True)

    def _location(self, covariates: Covariates) -> Alike:
        """Return the mean of the response given the past, with states on the last axis.

        The earlier responses and the earlier levels are summed separately, so that each sum is over
        small arrays.
        """
        ar = self.ar
        values = sum(ar[..., lag - 1] * covariates[earlier_response(lag)] for lag in self._lags)
        levels = sum(ar[..., lag - 1] * self._level(covariates, lag) for lag in self._lags)
        return values + (self._level(covariates) - levels)

    def log_densities(self, tile: Tile) -> ByState:
        known = {name: jnp.nan_to_num(x)[..., None] for name, x in tile.covariates.items()}
        residual = jnp.nan_to_num(tile.y) - self._location(known).swapaxes(1, 2)
        values = normal_log_density(
            residual, jnp.asarray(self.declared_parameter("scale").log)[:, None]
        )
        return jnp.where(jnp.isnan(tile.y), 0, values)

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        deviations = jnp.stack(
            [covariates[earlier_response(n)] - self._level(covariates, n) for n in self._lags], -1
        )
        # Before the series starts there are no earlier responses, and the deviations count as 0.
        location = self._level(covariates) + (self.ar * jnp.nan_to_num(deviations)).sum(-1)
        return (location + self.scale * jax.random.normal(key, location.shape, location.dtype))[
            :, None
        ]

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        return scipy.stats.norm(self._location(covariates), self.scale)

    def state_levels(self, covariates: Covariates) -> Values:
        return self._level(covariates)

    @classmethod
    def for_columns(  # type: ignore[override]
        cls, states: int, columns: Columns, lags: int = 1, covariates: Sequence[str] = ()
    ) -> Self:
        check_whole("lags", lags, 1)
        return cls(np.zeros(states), np.zeros(lags), 1, None, covariates)

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        without_slopes = replace(
            self, _slopes=self._slopes and self._slopes.set(0 * self._slopes.raw)
        )
        return without_slopes.with_values(
            mean=mean, scale=variance**0.5, ar=0 * jnp.asarray(self.ar)
        )

    def describe(self) -> Traits:
        lags = len(self._lags)
        return (
            super()
            .describe()
            ._replace(
                responses=1, regular=True, stackable=True, lags={0: lags}, earlier_states=lags
            )
        )
