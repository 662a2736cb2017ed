"""The multivariate normal distribution, conditioned on the coordinates that are observed."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from jaxhmm._tracing import numpy_rules, vary_together
from jaxhmm.emissions._normal import LOG_ROOT_TWO_PI

Vector = Float[Array, " item"]
Matrix = Float[Array, "item item"]
Conditioned = tuple[Float[Array, ""], Vector, Matrix]

_dot = partial(jnp.matmul, precision="highest")


@jax.custom_jvp
@numpy_rules()
def condition_on_observed(
    whitener: Matrix, log_volume: Float[Array, ""], residual: Vector, missing: Bool[Array, " item"]
) -> Conditioned:
    """Condition a multivariate normal on the observed coordinates of one residual.

    `whitener` is the inverse of the covariance's Cholesky factor, and `log_volume` is the log of
    that factor's determinant. The results are the log-density of the observed coordinates, the
    residual with the missing ones set to their conditional mean, and their conditional covariance.

    This is a least-squares problem in the missing coordinates. It is solved by modified
    Gram-Schmidt, which stays accurate for a near-singular matrix. LAPACK's QR is avoided because
    two batches of it at once would deadlock XLA's threads.
    """
    d = len(residual)

    def project_out(rows: Array, item: tuple[Array, Array]) -> tuple[Array, PyTree]:
        j, is_missing = item
        norm = jnp.sqrt(jnp.where(is_missing, (rows[j, :d] ** 2).sum(), 1))
        unit = jnp.where(is_missing, rows[j] / norm, 0)
        return rows - (rows[:, :d] * unit[:d]).sum(1)[:, None] * unit, (unit[d:], jnp.log(norm))

    # The rows are the d unit vectors and then the residual, each preceded by its whitened image.
    vectors = jnp.concatenate([jnp.eye(d, dtype=residual.dtype), residual[None]])
    images = jnp.concatenate([whitener.T, (whitener * residual).sum(1)[None]])
    rows = vary_together(jnp.concatenate([images, vectors], 1), missing)
    rows, (root, log_norms) = lax.scan(project_out, rows, (jnp.arange(d), missing))
    z, completed = rows[d, :d], rows[d, d:]
    constant = log_volume + log_norms.sum() + LOG_ROOT_TWO_PI * (~missing).sum().astype(z.dtype)
    return -0.5 * (z**2).sum() - constant, completed, _dot(root.T, root)


@condition_on_observed.defjvp
@numpy_rules()
def _given_observed_jvp(primals: tuple, tangents: tuple) -> tuple[Conditioned, Conditioned]:
    """Differentiate in closed form, so that no step of the elimination has to be stored."""
    whitener, (d_whitener, d_volume, d_residual, _) = primals[0], tangents
    outputs = _, completed, covariance = condition_on_observed(*primals)
    z, whitened_covariance = _dot(whitener, completed), _dot(whitener, covariance)
    dz = _dot(d_whitener, completed) + _dot(whitener, d_residual)
    d_density = -(z * dz).sum() - d_volume - (d_whitener * whitened_covariance).sum()
    d_completed = d_residual - _dot(dz, whitened_covariance) - _dot(covariance, _dot(z, d_whitener))
    half = _dot(whitened_covariance.T, _dot(d_whitener, covariance))
    return outputs, (d_density, d_completed, -half - half.T)
