"""What the columns of a data set are called and how they are coded."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import pandas as pd
from jaxtyping import Float

from jaxhmm._arguments import as_names, check_choice
from jaxhmm._tracing import Values

ELAPSED = "time_elapsed"
"""The covariate that holds the time since the row before, for a chain in continuous time."""


@dataclass(frozen=True)
class Column:
    """The name and coding of one response or covariate."""

    name: str
    levels: tuple[Hashable, ...] | None = None
    """The labels of a categorical column, which holds positions in this tuple."""
    lag: tuple[int, int] | None = None
    """For a covariate that is a lagged response, the position of that response and the lag."""
    implied: bool = False
    """Whether the column was derived from the times, and so is hidden from the user."""

    def term(self, level: Hashable) -> str:
        """Return the name of the indicator (dummy variable) for one level."""
        return f"{self.name}={level}"

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of this column's terms in a regression. The first level is the baseline."""
        return (self.name,) if self.levels is None else tuple(map(self.term, self.levels[1:]))


@dataclass(frozen=True)
class Schema:
    """A hashable description of a data set's columns, time grid, weights and state labels."""

    responses: tuple[Column, ...]
    covariates: tuple[Column, ...] = ()
    named: bool = False
    """Whether the user named the responses. If not, they are matched by position."""
    time_step: int | None = None
    """The step of the grid, if the times are whole numbers on one."""
    first_time: str | None = None
    """The label of the first occasion. Only a model with a table for each occasion sets it."""
    spacing: str | None = None
    """The step of any other grid, such as "3 months"; or "sparse"."""
    waves: tuple[int, ...] | None = None
    """The occasions that are kept, if those at which no unit was seen are left out."""
    survey: bool = False
    """Whether the weights are survey weights, whose scale means nothing, and not frequencies."""
    state_labels: tuple[Hashable, ...] | None = None
    """The label of each state, if the known states were given by label."""

    def selected(self, positions: list[int]) -> "Schema":
        """Return the schema with only the responses at `positions`, in that order.

        A lag of a response that is dropped becomes an ordinary covariate.
        """

        def moved(column: Column) -> Column:
            if column.lag is None or column.lag[0] not in positions:
                return replace(column, lag=None)
            return replace(column, lag=(positions.index(column.lag[0]), column.lag[1]))

        responses = tuple(self.responses[j] for j in positions)
        return replace(self, responses=responses, covariates=tuple(map(moved, self.covariates)))

    def terms(self, names: Iterable[str]) -> tuple[str, ...]:
        """Return the names of the regression terms of the covariates called `names`."""
        columns = {column.name: column for column in self.covariates}
        names = as_names(names)
        for name in names:
            check_choice(name, columns, "covariate")
        return tuple(term for name in dict.fromkeys(names) for term in columns[name].terms)

    def design(
        self, x: Float[Values, "rows covariate *lanes"]
    ) -> dict[str, Float[Values, " rows *lanes"]]:
        """Return every regression term by name, from `x`, whose second axis is the covariates."""
        terms = {}
        for j, column in enumerate(self.covariates):
            if column.levels is None:
                terms[column.name] = x[:, j]
            for code, level in enumerate(column.levels or ()):
                terms[column.term(level)] = (x[:, j] == code).astype(x.dtype) + 0 * x[:, j]
        return terms


def default_names(width: int) -> list[str]:
    return ["y"] if width == 1 else [f"y{j}" for j in range(width)]


def describe_occasion(units: pd.Index | None, position: int, time: object) -> str:
    """Name an occasion by the user's labels, for an error message.

    `units` is None for a single series.
    """
    return f"time {time}" if units is None else f"unit {units.tolist()[position]!r} at time {time}"
