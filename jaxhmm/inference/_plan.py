"""How a recursion is run, and the choice of platform, which waits until a program is lowered."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import lax

from jaxhmm._tracing import is_staging

T = TypeVar("T")

RECURSIONS = ("auto", "bartolucci", "factored", "parallel")
DEFAULT_MEMORY = 2**31


class Plan(NamedTuple):
    """The static settings of a recursion. Only `guarded` changes a result beyond rounding."""

    recursion: str = "auto"
    on_cpu: bool | None = None
    """Whether the program runs on a CPU, or None until the platform is known."""
    guarded: bool = True
    """Whether a lane that fails the fast form's underflow check is redone in log space.

    If not, that lane's log-likelihood is NaN. A fit uses this to compile the log-space fallback
    only if it is ever needed.
    """
    memory_limit: int = DEFAULT_MEMORY
    """The most bytes of working memory that a pass over the data may use."""
    copies: int = 1
    """How many passes run side by side, and so share that memory.

    Inside a recursion each sequence is a pass, so there it is the number of sequences.
    """
    repeated: bool = False
    """Whether the pass is made many times, as in a fit, so that it repays a longer compilation."""

    @classmethod
    def of(cls, recursion: "str | Plan") -> "Plan":
        if isinstance(recursion, Plan):
            return recursion
        if recursion not in RECURSIONS:
            raise ValueError(f"recursion must be one of {RECURSIONS}, not {recursion!r}")
        # A call that runs at once, on a machine with no accelerator, need not be traced twice.
        return cls(recursion, True if jax.default_backend() == "cpu" and not is_staging() else None)

    @property
    def uses_cpu_layout(self) -> bool:
        """Whether the work is laid out for a CPU. "parallel" lays it out for an accelerator."""
        return bool(self.on_cpu) and self.recursion != "parallel"

    def message_rank(self, order: int) -> int:
        """Return the number of state axes in the table that each backward step stores."""
        return max(order + (self.recursion == "bartolucci"), 1)


def for_platform(plan: Plan, function: Callable[[Plan], T]) -> T:
    """Call `function` with a plan whose `on_cpu` is set.

    If the platform is not yet known, both cases are traced, and only the one that applies is
    lowered.
    """
    if plan.on_cpu is not None:
        return function(plan)
    return lax.platform_dependent(
        cpu=lambda: function(plan._replace(on_cpu=True)),
        default=lambda: function(plan._replace(on_cpu=False)),
    )
