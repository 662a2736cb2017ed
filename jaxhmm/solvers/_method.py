"""What EM, L-BFGS and Optax have in common: each asks for a point, and is told its evaluation.

So an iteration is exactly one pass over the data, whatever the method is doing: stepping, jumping
or searching along a line. Lanes in different phases share that pass, and data that come in parts
can be summed by the host between two steps.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from jaxhmm._tracing import namespace
from jaxhmm.models import ROUNDING
from jaxhmm.solvers._layout import Layout, Scales
from jaxhmm.solvers._summary import DataSummary

Point = Float[Array, " entry"]
Scalar = Float[Array, ""]
Objective = Callable[[Point], Scalar]


class Request(NamedTuple):
    point: Point
    step: ArrayLike = 1.0
    """The length of a numerical M-step."""
    speculative: ArrayLike = False
    """Whether the point may be given up if it is hard to evaluate."""


class Evaluation(NamedTuple):
    point: Point
    value: Scalar
    """The log-likelihood plus the log-prior."""
    onward: Point
    """For EM, the point after the M-step. Otherwise the gradient."""

    @classmethod
    def pending(cls, point: Point) -> "Evaluation":
        return cls(point, namespace(point).full(point.shape[:-1], -jnp.inf, point.dtype), point)


class Domain(NamedTuple):
    """What stays fixed during a run."""

    scales: Scales
    size: Scalar
    """The number of observed occasions."""
    baseline: Scalar

    @classmethod
    def of(cls, layout: Layout, summary: DataSummary) -> "Domain":
        return cls(summary.scales(layout), summary.occasions, summary.baseline(layout))

    def bounded(self, point: Point) -> Point:
        return jnp.clip(point, self.scales.lower, self.scales.upper)

    def rounding(self, value: Scalar) -> Scalar:
        """A change in the objective that means nothing."""
        return ROUNDING * jnp.finfo(value.dtype).eps * (abs(value) + self.size)


class Move(NamedTuple):
    request: Request
    memory: PyTree
    ended: Bool[Array, ""]
    """Whether no step can raise the objective."""


class Method(Protocol):
    """Static and hashable."""

    @property
    def window(self) -> int:
        """The iterations over which its progress is judged."""

    @property
    def hovers(self) -> bool:
        """Whether it may settle below its best point."""

    @property
    def needs_objective(self) -> bool:
        """Whether it evaluates points of its own, for which all the data must be at hand."""

    def init(self, start: Point) -> PyTree:
        """Its memory, before the start is evaluated."""

    def step(
        self,
        layout: Layout,
        domain: Domain,
        memory: PyTree,
        found: Evaluation,
        objective: Objective | None,
    ) -> Move:
        """`objective` is there if the whole of the data is."""
