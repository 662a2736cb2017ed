"""What the columns of a data set are called and how they are coded."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import pandas as pd
from jaxtyping import Float

from jaxhmm._arguments import as_names, require
from jaxhmm._tracing import Values

ELAPSED = "time_elapsed"
"""The covariate that holds the time since the row before, for a chain in continuous time."""


@dataclass(frozen=True)
class Column:
    name: str
    levels: tuple[Hashable, ...] | None = None
    """The labels of a categorical column, which holds positions in this tuple."""
    lag: tuple[int, int] | None = None
    """For a covariate that is an earlier response: which response, and how much earlier."""
    implied: bool = False
    """Whether it was worked out from the times, and so is not shown among the user's columns."""

    def term(self, level: Hashable) -> str:
        return f"{self.name}={level}"

    @property
    def terms(self) -> tuple[str, ...]:
        """Its columns in a regression. The first level is the baseline."""
        return (self.name,) if self.levels is None else tuple(map(self.term, self.levels[1:]))


@dataclass(frozen=True)
class Schema:
    responses: tuple[Column, ...]
    covariates: tuple[Column, ...] = ()
    named: bool = False
    """Whether the user named the responses. If not, they are matched by position."""
    time_step: int | None = None
    """The step of the grid, if the times are whole numbers on one."""
    first_time: str | None = None
    """Only in a model with a table for each occasion: the time of the first."""
    spacing: str | None = None
    """The step of any other grid, such as "3 months"; or "sparse"."""
    waves: tuple[int, ...] | None = None
    """The occasions that are kept, if those at which no unit was seen are left out."""
    survey: bool = False
    """Whether the weights are survey weights, whose scale means nothing, and not frequencies."""
    state_labels: tuple[Hashable, ...] | None = None
    """If the known states were given by label."""

    def selected(self, positions: list[int]) -> "Schema":
        """With only these responses, in this order. A lag of another is a plain covariate."""

        def moved(column: Column) -> Column:
            if column.lag is None or column.lag[0] not in positions:
                return replace(column, lag=None)
            return replace(column, lag=(positions.index(column.lag[0]), column.lag[1]))

        responses = tuple(self.responses[j] for j in positions)
        return replace(self, responses=responses, covariates=tuple(map(moved, self.covariates)))

    def terms(self, names: Iterable[str]) -> tuple[str, ...]:
        columns = {column.name: column for column in self.covariates}
        names = as_names(names)
        for name in names:
            require(name, columns, "covariate")
        return tuple(term for name in dict.fromkeys(names) for term in columns[name].terms)

    def design(
        self, x: Float[Values, "rows covariate *lanes"]
    ) -> dict[str, Float[Values, " rows *lanes"]]:
        """Every regression term, from an array whose second axis runs over the covariates."""
        terms = {}
        for j, column in enumerate(self.covariates):
            if column.levels is None:
                terms[column.name] = x[:, j]
            for code, level in enumerate(column.levels or ()):
                terms[column.term(level)] = (x[:, j] == code).astype(x.dtype) + 0 * x[:, j]
        return terms


def default_names(width: int) -> list[str]:
    return ["y"] if width == 1 else [f"y{j}" for j in range(width)]


def place(units: pd.Index | None, position: int, time: object) -> str:
    """An occasion in the user's terms, for an error message. A single series has no `units`."""
    return f"time {time}" if units is None else f"unit {units.tolist()[position]!r} at time {time}"
