"""Covariance matrices as a parameter."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxhmm._tracing import is_traced, namespace, numpy_rules
from jaxhmm.parameters._parameter import (
    HELD_IN_LEAF,
    RESPONSE,
    STATE,
    Parameter,
    Values,
    finite_log,
)


class Covariance(Parameter):
    """A covariance matrix L D L', with L unit lower triangular and D diagonal.

    `raw` has log sqrt(D) on its diagonal and L below it. D holds each column's variance given the
    columns before it. The best L does not depend on D, so raising D to a floor gives the exact
    maximum under that floor.
    """

    diagonal: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, value: Values, diagonal: bool) -> Self:
        if not is_traced(value):
            sds = np.sqrt(abs(np.diagonal(value, 0, -2, -1)))
            scaled = value / np.maximum(sds[..., None] * sds[..., None, :], 1e-300)
            symmetric = np.allclose(scaled, scaled.swapaxes(-1, -2), atol=1e-6)
            if not (symmetric and np.linalg.eigvalsh(scaled).min() > 0):
                raise ValueError("covariance must be finite, symmetric and positive definite")
        axes = (STATE, RESPONSE, RESPONSE)[-value.ndim :]
        size = value.shape[-1]
        free = np.eye(size) if diagonal else np.tri(size)
        matrix = cls(
            _packed_ldl(value), "covariance", axes, in_response_units=True, diagonal=diagonal
        )
        return matrix.with_held(np.where(free, np.nan, 0))

    @property
    def unconstrained(self) -> Values:
        return self._unless_held(self._raw_with_sharing, self.held_values)

    def share(self, mask: np.ndarray) -> Self:
        if STATE not in self.axes:
            return self
        if mask.any() and not mask.all() and not self.diagonal:
            raise ValueError("a full covariance matrix can only be shared whole")
        return super().share(mask)

    @property
    def cholesky(self) -> Values:
        xp, raw = namespace(self.raw), self.unconstrained
        unit = xp.where(np.eye(raw.shape[-1], dtype=bool), 1, raw)
        return unit * xp.exp(xp.diagonal(raw, 0, -2, -1))[..., None, :]

    @property
    def value(self) -> Values:
        factor = self.cholesky
        return (factor[..., None, :] * factor[..., None, :, :]).sum(-1)

    def hold(self, mask: np.ndarray) -> Self:
        mask = mask | mask.swapaxes(-1, -2)
        still_free = self.free & ~mask
        if (
            not self.diagonal
            and (still_free.any((-1, -2)) & (mask & self.free).any((-1, -2))).any()
        ):
            raise ValueError("a full covariance matrix can only be fixed whole")
        values = HELD_IN_LEAF if is_traced(self.raw) else self._raw_with_sharing
        return self.with_held(np.where(self._newly_held(mask), values, self.held_values))

    def _to_unconstrained(self, value: Values) -> Values:
        return _packed_ldl(value * np.eye(value.shape[-1], dtype=bool) if self.diagonal else value)


def _packed_ldl(matrix: Values) -> Values:
    """Return the L D L' factors of a matrix, packed as in `Covariance.raw`.

    Unlike a Cholesky factorisation, this accepts a singular matrix: a pivot that is lost in
    rounding error is taken as 0.
    """
    xp, columns = namespace(matrix), np.arange(matrix.shape[-1])
    rounding_error = 64 * np.finfo(matrix.dtype).eps * xp.diagonal(matrix, 0, -2, -1)

    def eliminate(rest: Values, j: Int[Array, ""] | np.integer) -> tuple[Values, Values]:
        column = rest[..., j]
        pivot = column[..., j, None]
        is_positive = pivot > rounding_error[..., j, None]
        below = xp.where(is_positive & (j < columns), column / xp.where(is_positive, pivot, 1), 0)
        log_sd = finite_log(xp.sqrt(xp.where(is_positive, pivot, 1)) * is_positive)
        return rest - below[..., None] * column[..., None, :], xp.where(j == columns, log_sd, below)

    if xp is jnp:
        with numpy_rules():
            return jnp.moveaxis(jax.lax.scan(eliminate, matrix, jnp.asarray(columns))[1], 0, -1)
    factors = []
    for j in columns:
        matrix, factor = eliminate(matrix, j)
        factors.append(factor)
    return np.stack(factors, -1)
