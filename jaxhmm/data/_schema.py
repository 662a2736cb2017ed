"""What the columns of a data set are called and how they are coded."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Column:
    name: str
    levels: tuple[Any, ...] | None = None
    """The labels of a categorical column, which holds positions in this tuple."""
    lag: tuple[int, int] | None = None
    """For a covariate that is an earlier response: which response, and how much earlier."""

    def term(self, level: Any) -> str:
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

    def terms(self, names: Iterable[str]) -> tuple[str, ...]:
        columns = {column.name: column for column in self.covariates}
        names = as_names(names)
        for name in names:
            require(name, columns, "covariate")
        return tuple(term for name in dict.fromkeys(names) for term in columns[name].terms)

    def design(self, x: Any) -> dict[str, Any]:
        """Every regression term, from an array whose second axis runs over the covariates."""
        terms = {}
        for j, column in enumerate(self.covariates):
            if column.levels is None:
                terms[column.name] = x[:, j]
            for code, level in enumerate(column.levels or ()):
                terms[column.term(level)] = (x[:, j] == code).astype(x.dtype)
        return terms


def as_names(names: Any) -> list[Any]:
    if names is None:
        return []
    return [names] if isinstance(names, str | int) else list(names)


def require(name: Any, choices: Iterable[Any], kind: str) -> None:
    """Refuse an unknown name, suggesting the nearest known one."""
    choices = list(choices)
    if name in choices:
        return
    known = [str(choice) for choice in choices]
    close = difflib.get_close_matches(str(name), known, 1)
    listed = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
    hint = f"did you mean {close[0]!r}?" if close else f"there are: {listed or 'none'}"
    raise ValueError(f"unknown {kind} {name!r}; {hint}")
