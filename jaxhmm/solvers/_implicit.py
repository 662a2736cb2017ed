"""The derivative of a maximum, by the implicit function theorem. No iteration is taped.

At a maximum the gradient g is 0 in the entries that can move, so their change is -H^-1 dg, where H
is the Hessian over those entries and dg is what the data and the held values do to g.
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
    """How the best point and its log-likelihood change with the start and the data."""
    layout, plan = solver.layout, solver.plan
    # A lane that failed gets a derivative of 0, and passes no NaN to what the lanes share.
    point = jnp.where(failed & ~jnp.isfinite(point), 0, point)
    blocks = tuple(b._replace(lengths=jnp.where(failed, 0, b.lengths)) for b in blocks)

    def log_likelihood(point: Point, blocks: Sequence[Block]) -> Scalar:
        parts = [_sums.log_likelihood(layout, schema, plan, point, block) for block in blocks]
        return sum(parts[1:], parts[0])

    def log_prior(point: Point) -> Scalar:
        return _sums.log_prior(layout, point)

    held = jnp.where(layout.free, 0, changes[0])
    (_, slope), (direct, push) = jax.jvp(
        jax.value_and_grad(log_likelihood), (point, blocks), (held, changes[1])
    )
    prior_slope, prior_push = jax.jvp(jax.grad(log_prior), (point,), (held,))
    hessian = jax.hessian(log_prior)(point)
    hessian += sum(_sums.hessian(layout, schema, plan, point, block) for block in blocks)

    scales = summarise(layout, schema, constant(blocks), point.dtype).scales(layout)
    moves = _moves(layout, scales, point, slope + prior_slope, jnp.diag(hessian)) & ~failed
    hessian = jnp.where(moves & moves[:, None], hessian, 0)
    basis = vary_together(jnp.eye(layout.size, dtype=point.dtype), point)
    inverse = jax.vmap(lambda column: newton_direction(-hessian, column, moves))(basis)
    response = (inverse * jnp.where(moves, push + prior_push, 0)).sum(-1)
    # The objective is flat at its maximum, so the likelihood gains there what the prior loses.
    return held + response, direct - (jnp.where(moves, prior_slope, 0) * response).sum()


def _moves(
    layout: Layout, scales: Scales, point: Point, slope: Point, curvature: Point
) -> Bool[Array, " entry"]:
    """All but what is held, on the boundary, or determined by the rest of its row."""
    values = layout.natural(point)
    # On its way to 0, a probability p adds -c p to the objective: in log p, slope = curvature.
    vanishing = (values < _VANISHING) & (slope < curvature / 2)
    at_zero = layout.may_vanish & ((values < _VANISHED) | vanishing)
    at_bound = (point <= scales.lower + _NEAR_BOUND) | (point >= scales.upper - _NEAR_BOUND)
    return layout.free & ~(at_zero | at_bound | layout.references(values))
