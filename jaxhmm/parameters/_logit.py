"""Multinomial logits, shared by the chain and the categorical family."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxhmm._tracing import is_traced, namespace
from jaxhmm.parameters._newton import newton_direction, step_limit_factor
from jaxhmm.parameters._parameter import TERM, RealParameter, Values, log_softmax, replace

_LARGEST_MOVE = 3.0
"""The most that one step changes the log-odds, as a root mean square over the data."""


class Logit(RealParameter):
    """The coefficients of a multinomial logit for each row of a table of probabilities.

    The shape is `rows + outcomes + (1 + p,)`, for an intercept and p covariates.
    """

    outcome_axes: int = eqx.field(static=True, default=1)
    """How many axes index the outcomes."""

    @classmethod
    def build(
        cls,
        value: Values,
        name: str,
        axes: tuple[str, ...],
        covariates: tuple[str, ...],
        baseline: np.ndarray,
        outcome_axes: int = 1,
    ) -> Self:
        """Check and wrap coefficients.

        An intercept of -inf forbids its outcome. `baseline` marks the outcomes whose coefficients
        are held at 0.
        """
        if value.shape[-1] != 1 + len(covariates):
            raise ValueError(
                f"{name} must end in an axis of an intercept and {len(covariates)} covariates, "
                f"not in one of size {value.shape[-1]}"
            )
        held = np.where(baseline[..., None], 0, np.full(value.shape, np.nan))
        if not is_traced(value):
            if value[np.broadcast_to(baseline, value.shape[:-1])].any():
                raise ValueError(f"{name} must be 0 for the baseline outcome")
            forbidden = value[..., 0] == -np.inf
            held[forbidden] = [-np.inf] + [0] * len(covariates)
            value = np.where(forbidden[..., None], 0, value)
        options = {"labels": ("intercept", *covariates), "outcome_axes": outcome_axes}
        return cls.of(value, name, (*axes, TERM), **options).with_held(held)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.labels[1:]

    @property
    def _table_shape(self) -> tuple[int, int, int]:
        """The shape (rows, outcomes, terms), with the row axes and the outcome axes flattened."""
        split = self.raw.ndim - 1 - self.outcome_axes
        return -1, int(np.prod(self.raw.shape[split:-1])), self.raw.shape[-1]

    def log_probabilities(
        self, design: Float[Values, "time term lanes"]
    ) -> Float[Values, "time *table lanes"]:
        """Return the log-probabilities at each time and lane of a design matrix.

        The design is `(T, 1 + p, L)`, and the result is `(T,) + rows + outcomes + (L,)`.
        """
        table = self.value.reshape(self._table_shape)
        logits = table[None, :, :, 0, None] * design[:, None, None, 0]
        for j in range(1, table.shape[-1]):
            logits = logits + table[None, :, :, j, None] * design[:, None, None, j]
        return log_softmax(logits, 2).reshape(len(logits), *self.raw.shape[:-1], logits.shape[-1])

    @property
    def log_at_zero(self) -> Values:
        """The log-probabilities when every covariate is 0."""
        return log_softmax(self.value[..., 0], tuple(range(-self.outcome_axes, 0)))

    def with_intercepts(self, probabilities: Values) -> Self:
        """Return the coefficients that give these probabilities whatever the covariates."""
        xp, shape = namespace(probabilities), self._table_shape
        logs = xp.log(xp.maximum(probabilities, 1e-6)).reshape(shape[:2])
        anchor = np.isfinite(self.held_values.reshape(shape)[..., 0]).argmax(1)
        logs = logs - xp.take_along_axis(logs, anchor[:, None], 1)
        return self.set(logs[..., None] * (np.arange(shape[2]) == 0))

    def statistics(
        self, design: Float[Array, "time term lanes"], counts: Array
    ) -> tuple[Array, Array, Array]:
        """Return the sums that `maximized` needs, given the expected counts of the outcomes.

        They are the gradient, the information's term for each pair of outcomes, and the design's
        weighted second moments. The last two hold only the upper triangle over pairs of terms.
        """
        shape = (len(design), *self._table_shape[:2], design.shape[-1])
        counts = counts.reshape(shape)
        p = jnp.exp(self.log_probabilities(design)).reshape(counts.shape)
        totals = counts.sum(2)
        expected = totals[:, :, None] * p
        a, b = np.triu_indices(shape[2], 1)
        q, r = np.triu_indices(design.shape[1])
        products = design[:, q] * design[:, r]
        return (
            jnp.einsum("thal,tql->haq", counts - expected, design, precision="highest"),
            jnp.einsum(
                "thal,tql->haq", expected[:, :, a] * p[:, :, b], products, precision="highest"
            ),
            jnp.einsum("thl,tql->hq", totals, products, precision="highest"),
        )

    def maximized(self, statistics: tuple[Array, Array, Array], step: ArrayLike) -> Self:
        """Take one Newton step, limited by `_LARGEST_MOVE` and then scaled by `step`."""
        gradient, pairs, moments = statistics
        rows, outcomes, terms = gradient.shape
        triangle_index = np.zeros((terms, terms), int)
        triangle_index[np.triu_indices(terms)] = np.arange(moments.shape[1])
        triangle_index = np.maximum(triangle_index, triangle_index.T)
        # Summing the information over pairs of outcomes avoids cancellation.
        a, b = (np.eye(outcomes, dtype=gradient.dtype)[i] for i in np.triu_indices(outcomes, 1))
        information = jnp.einsum(
            "hpqr,pa,pb->haqbr", pairs[..., triangle_index], a - b, a - b, precision="highest"
        )
        size = outcomes * terms
        move = newton_direction(
            information.reshape(rows, size, size),
            gradient.reshape(rows, size),
            self.free.reshape(rows, size),
        ).reshape(gradient.shape)
        squares = (
            (move[..., None] * moments[:, None, triangle_index] * move[..., None, :])
            .sum((2, 3))
            .max(1)
        )
        shrink = step_limit_factor(squares, _LARGEST_MOVE**2 * moments[:, 0])
        return self.set(self.raw.reshape(move.shape) + step * shrink[:, None, None] * move)

    def permuted(self, order: Values) -> Self:
        """Relabel the states, and express the coefficients against the usual baseline again.

        If the user has held some entries, the baseline moves with its state instead.
        """
        shape = self._table_shape
        values = self.held_values.reshape(shape)
        held = ~np.isnan(values)
        baseline, unused = held.all(2, keepdims=True), (values == 0).all((0, 1))
        if (baseline.sum(1) != 1).any() or (held != (baseline | unused)).any():
            return super().permuted(order)
        table = self._reordered(self.value, order).reshape(shape)
        anchor = namespace(table).where(baseline, table, 0).sum(1, keepdims=True)
        return replace(self, raw=(table - anchor).reshape(self.raw.shape))
