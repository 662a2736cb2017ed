"""The derivative of a maximum by the implicit function theorem, with no iteration unrolled.

At a maximum, the gradient g is 0 in the entries that can move. Their change is therefore -H^-1 dg,
where H is the Hessian over those entries and dg is the change in g that the data and the held
values cause.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxhmm._tracing import constant, vary_together
from jaxhmm.data import Block, Schema
from jaxhmm.parameters import newton_direction
from jaxhmm.solvers import _sums
from jaxhmm.solvers._layout import Layout, Scales
from jaxhmm.solvers._method import Point, Scalar
from jaxhmm.solvers._solver import Solver
from jaxhmm.solvers._summary import summarise

_VANISHED, _VANISHING = 1e-8, 1e-3
_NEAR_BOUND = 1e-6


def tangents_at(
    solver: Solver,
    schema: Schema,
    point: Point,
    failed: Bool[Array, ""],
    blocks: Sequence[Block],
    changes: tuple[Point, Sequence[Block]],
) -> tuple[Point, Scalar]:
    """Return the tangents of the maximizing point and of its log-likelihood.

    `changes` holds the tangents of the start, of which only the held entries matter, and of the
    blocks of data.
    """
    layout, plan = solver.layout, solver.plan
    # Under `vmap`, a failed fit gets a derivative of 0, and passes no NaN to shared inputs.
    point = jnp.where(failed & ~jnp.isfinite(point), 0, point)
    blocks = tuple(b._replace(lengths=jnp.where(failed, 0, b.lengths)) for b in blocks)

    def log_likelihood(point: Point, blocks: Sequence[Block]) -> Scalar:
        parts = [_sums.log_likelihood(layout, schema, plan, point, block) for block in blocks]
        return sum(parts[1:], parts[0])

    def log_prior(point: Point) -> Scalar:
        return _sums.log_prior(layout, point)

    held = jnp.where(layout.free, 0, changes[0])
    (_, slope), (direct, slope_change) = jax.jvp(
        jax.value_and_grad(log_likelihood), (point, blocks), (held, changes[1])
    )
    prior_slope, prior_slope_change = jax.jvp(jax.grad(log_prior), (point,), (held,))
    hessian = jax.hessian(log_prior)(point)
    hessian += sum(_sums.hessian(layout, schema, plan, point, block) for block in blocks)

    scales = summarise(layout, schema, constant(blocks), point.dtype).scales(layout)
    movable = _movable(layout, scales, point, slope + prior_slope, jnp.diag(hessian)) & ~failed
    hessian = jnp.where(movable & movable[:, None], hessian, 0)
    basis = vary_together(jnp.eye(layout.size, dtype=point.dtype), point)
    inverse = jax.vmap(lambda column: newton_direction(-hessian, column, movable))(basis)
    response = (inverse * jnp.where(movable, slope_change + prior_slope_change, 0)).sum(-1)
    # The objective is flat at its maximum, so as the point moves, the log-likelihood gains what
    # the log-prior loses.
    return held + response, direct - (jnp.where(movable, prior_slope, 0) * response).sum()


def _movable(
    layout: Layout, scales: Scales, point: Point, slope: Point, curvature: Point
) -> Bool[Array, " entry"]:
    """Mark the entries that can move with the data.

    The others are held, lie on the boundary, or are determined by the rest of their row of
    probabilities.
    """
    values = layout.natural(point)
    # A probability p that tends to 0 adds about -c p to the objective, so its first and second
    # derivatives in log p are equal.
    vanishing = (values < _VANISHING) & (slope < curvature / 2)
    at_zero = layout.may_vanish & ((values < _VANISHED) | vanishing)
    at_bound = (point <= scales.lower + _NEAR_BOUND) | (point >= scales.upper - _NEAR_BOUND)
    return layout.free & ~(at_zero | at_bound | layout.references(values))
