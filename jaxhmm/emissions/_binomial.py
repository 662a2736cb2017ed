"""Successes in a known number of trials."""

from numbers import Integral
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxhmm._tracing import Alike
from jaxhmm.emissions import _samplers
from jaxhmm.emissions._base import Covariates, Distribution, Rows, StateWeights, Traits
from jaxhmm.emissions._columnwise import (
    Columnwise,
    Items,
    as_matrix,
    weighted_moments,
    with_lane_axis,
)
from jaxhmm.emissions._poisson import is_count, log_factorial
from jaxhmm.parameters import Probability, Values


class Binomial(Columnwise):
    """Binomial counts of successes.

    `probability` is `(k,)`, or `(k, d)`. `trials` is a number, or the name of a covariate.
    """

    probability: Probability
    trials: int | str = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if not isinstance(self.trials, str) and not (
            isinstance(self.trials, Integral) and self.trials > 0
        ):
            raise ValueError(
                f"trials must be a whole number from 1 or a covariate's name, not {self.trials!r}"
            )

    def _trials(self, covariates: Covariates) -> Alike:
        return covariates[self.trials] if isinstance(self.trials, str) else float(self.trials)

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        failures, p = self._trials(covariates) - y, self.declared_parameter("probability")
        possible = is_count(y) & is_count(failures)
        y, failures = jnp.where(possible, y, 0), jnp.where(possible, failures, 0)
        log_coefficient = log_factorial(y + failures) - log_factorial(y) - log_factorial(failures)
        logs = y * jnp.where(y > 0, with_lane_axis(p.log), 0) + failures * jnp.where(
            failures > 0, with_lane_axis(p.log_complement), 0
        )
        return jnp.where(possible, log_coefficient + logs, -jnp.inf)

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        p = jnp.asarray(as_matrix(self.probability))
        return _samplers.binomial(key, self._trials(covariates), p)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        return scipy.stats.binom(
            np.asarray(self._trials(covariates)), *self._of_response(column, "probability")
        )

    def state_levels(self, covariates: Covariates) -> Values:
        return as_matrix(self.probability)[:, 0]

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        most = jnp.nanmax(y, 0) if isinstance(self.trials, str) else self.trials
        return self.with_values(probability=(weighted_moments(y, weights)[0] + 0.05) / (most + 0.1))

    def describe(self) -> Traits:
        named = (self.trials,) if isinstance(self.trials, str) else ()
        return (
            super()
            .describe()
            ._replace(
                supports=self._uniform_supports("count"),
                covariates=named,
                most=dict.fromkeys(range(self._sizes[1]), self.trials),
            )
        )
