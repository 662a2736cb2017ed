"""The interface of EM, L-BFGS and Optax: a method asks for a point and receives its evaluation.

An iteration is therefore exactly one pass over the data, whether the method is taking a step,
extrapolating or searching along a line. Runs in different phases can share that pass, and if the
data come in chunks, the host can add up their sums between two steps.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from jaxhmm._tracing import namespace
from jaxhmm.models import ROUNDING_ULPS
from jaxhmm.solvers._layout import Layout, Scales
from jaxhmm.solvers._summary import DataSummary

Point = Float[Array, " entry"]
Scalar = Float[Array, ""]
Objective = Callable[[Point], Scalar]


class Request(NamedTuple):
    """The point that a method wants evaluated next."""

    point: Point
    step: ArrayLike = 1.0
    """The step size of a numerical M-step, which is 1 for a full step."""
    speculative: ArrayLike = False
    """Whether the point is a trial, which is rejected if the fast recursion cannot evaluate it."""


class Evaluation(NamedTuple):
    """What a pass over the data found at a point."""

    point: Point
    value: Scalar
    """The objective, which is the log-likelihood plus the log-prior."""
    ascent: Point
    """For EM, the point after the M-step. For other methods, the gradient of the objective."""

    @classmethod
    def pending(cls, point: Point) -> "Evaluation":
        """Return a placeholder for a point that is not evaluated yet, with a value of -inf."""
        return cls(point, namespace(point).full(point.shape[:-1], -jnp.inf, point.dtype), point)


class Domain(NamedTuple):
    """The scales, bounds and size of the problem, which stay fixed during a run."""

    scales: Scales
    size: Scalar
    """The number of observed occasions."""
    baseline: Scalar
    """What the responses' units of measurement add to the log-likelihood."""

    @classmethod
    def of(cls, layout: Layout, summary: DataSummary) -> "Domain":
        return cls(summary.scales(layout), summary.occasions, summary.baseline(layout))

    def bounded(self, point: Point) -> Point:
        return jnp.clip(point, self.scales.lower, self.scales.upper)

    def rounding_error(self, value: Scalar) -> Scalar:
        """Return the largest change in the objective that counts as rounding error."""
        return ROUNDING_ULPS * jnp.finfo(value.dtype).eps * (abs(value) + self.size)


class StepResult(NamedTuple):
    """What a method's `step` returns."""

    request: Request
    optimizer_state: PyTree
    """The method's next state."""
    ended: Bool[Array, ""]
    """Whether no step can raise the objective."""


class Method(Protocol):
    """An optimization method. It is static and hashable, and its state is passed in and out."""

    @property
    def window(self) -> int:
        """The number of iterations over which convergence is judged."""

    @property
    def may_end_below_best(self) -> bool:
        """Whether the method may converge at a value below its best one, as Adam does."""

    @property
    def needs_objective(self) -> bool:
        """Whether the method calls the objective itself, and so needs all data in one program."""

    def init(self, start: Point) -> PyTree:
        """Return the method's state before the start is evaluated."""

    def step(
        self,
        layout: Layout,
        domain: Domain,
        optimizer_state: PyTree,
        found: Evaluation,
        objective: Objective | None,
    ) -> StepResult:
        """Take in the evaluation of the last request, and make the next request.

        `objective` is None unless all the data are inside the program.
        """
