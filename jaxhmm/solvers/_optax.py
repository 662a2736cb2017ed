"""Any Optax optimizer, as a `Method`.

The optimizer's parameters are the offset of the point from the start, in standard form. Its loss is
the mean negative log-likelihood of the standardised data, which does not depend on their units of
measurement.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Domain, Evaluation, Objective, Point, Request, Scalar, StepResult

ADAM = optax.adam(optax.exponential_decay(0.1, 1000, 0.1, end_value=1e-3), b2=0.99)

# An optimizer does not declare which keywords its `update` needs, and some refuse any others. So
# these sets of keywords are tried in turn.
_KEYWORD_SETS = (
    ("value", "grad", "value_fn"),
    ("value", "grad", "value_fn", "obj_fn", "grad_fn"),
    ("grad_fn",),
    (),
)


class _State(NamedTuple):
    start: Point
    slow: Point
    """The slow parameters of `optax.lookahead`."""
    state: PyTree
    """The optimizer's state, with random keys as plain integers so that NumPy can hold it."""


@dataclass(frozen=True)
class Optax:
    optimizer: optax.GradientTransformation
    minibatches: bool = False
    """If true, `step` keeps the point, and the caller applies `moved` for each minibatch."""
    may_end_below_best = True

    @property
    def window(self) -> int:
        return 10 if self.minibatches else 100

    @cached_property
    def needs_objective(self) -> bool:
        """Whether the optimizer calls the loss itself, which is found by tracing one update."""
        calls = []

        def loss(position: Point) -> Scalar:
            calls.append(position)
            return (position**2).sum()

        jax.eval_shape(lambda x: self._change(self.init(x), x, x.sum(), x, loss), np.ones(2))
        return bool(calls)

    def init(self, start: Point) -> _State:
        zeros = jnp.zeros_like(start)
        return _State(start, zeros, _without_keys(self._initial_state(zeros)))

    def step(
        self,
        layout: Layout,
        domain: Domain,
        optimizer_state: _State,
        found: Evaluation,
        objective: Objective | None,
    ) -> StepResult:
        point = found.point
        if not self.minibatches:
            point, optimizer_state = self.moved(layout, domain, optimizer_state, found, objective)
        return StepResult(Request(point), optimizer_state, ~jnp.isfinite(found.value))

    def moved(
        self,
        layout: Layout,
        domain: Domain,
        optimizer_state: _State,
        found: Evaluation,
        objective: Objective | None,
    ) -> tuple[Point, _State]:
        """Apply one update of the optimizer, and return the new point and state."""
        scales, start = domain.scales, optimizer_state.start

        def loss(position: Point) -> Scalar:
            assert objective is not None
            point = start + layout.from_standard(scales, position * layout.free)
            return (domain.baseline - objective(point)) / domain.size

        position = layout.to_standard(scales, found.point - start)
        slope = -layout.standard_gradient(scales, found.ascent) / domain.size
        value = (domain.baseline - found.value) / domain.size
        if not self.needs_objective:  # Polyak's step size assumes that the loss is never negative.
            value = jnp.where(value < 1, jnp.exp(value - 1), value)
        change, optimizer_state = self._change(optimizer_state, position, value, slope, loss)
        point = found.point + layout.from_standard(scales, jnp.where(layout.free, change, 0))
        return domain.bounded(point), optimizer_state

    def _change(
        self, optimizer_state: _State, position: Point, value: Scalar, slope: Point, loss: Objective
    ) -> tuple[Point, _State]:
        """Return the optimizer's update to `position`, and its next state."""
        extras = {"value": value, "grad": slope, "value_fn": loss, "obj_fn": loss}
        extras["grad_fn"] = lambda position, _: jax.grad(loss)(position)
        state = jax.tree.map(
            _with_key, optimizer_state.state, jax.eval_shape(self._initial_state, position)
        )
        if isinstance(state, optax.LookaheadState):
            both = optax.LookaheadParams(position, optimizer_state.slow)
            (change, slow), state = self._update(slope, state, both, extras)
            optimizer_state = optimizer_state._replace(slow=optimizer_state.slow + slow)
        else:
            change, state = self._update(slope, state, position, extras)
        return change, optimizer_state._replace(state=_without_keys(state))

    def _initial_state(self, position: Point) -> optax.OptState:
        if "lookahead" in getattr(self.optimizer.init, "__qualname__", ""):
            return self.optimizer.init(optax.LookaheadParams.init_synced(position))
        return self.optimizer.init(position)

    def _update(self, slope: Point, state: PyTree, position: PyTree, extras: dict) -> tuple:
        """Call the optimizer's `update` with the first set of keywords that it accepts."""
        errors = []
        for names in _KEYWORD_SETS:
            try:
                return self.optimizer.update(
                    slope, state, position, **{n: extras[n] for n in names}
                )
            except (TypeError, ValueError, AttributeError) as error:
                errors.append(error)
        raise ValueError(
            f"this Optax optimizer is not supported ({errors[0]}). It is given the gradient, the "
            f"parameters as one vector, and any of {', '.join(extras)}; optax.lookahead must be "
            "outermost"
        ) from errors[0]


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _without_keys(state: PyTree) -> PyTree:
    leaves = jax.tree.map(jnp.asarray, state)
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, leaves)


def _with_key(leaf: Array, like: Array) -> Array:
    """Turn a leaf back into a random key, if `like` is one."""
    return jax.random.wrap_key_data(leaf) if _is_key(like) else leaf
