"""The annotations by which a family declares its parameters."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm._arguments import check_choice
from jaxhmm.parameters._parameter import (
    INDEX,
    RESPONSE,
    STATE,
    AngleParameter,
    Parameter,
    PositiveParameter,
    ProbabilityParameter,
    RealParameter,
    Simplex,
    Values,
)


class Declared:
    """Options for a family's parameter, as in `df: Annotated[Positive, Declared(limit=1e6)]`.

    Args:
        axes: The role of each axis: "state", "response" or "index". The default is the state, and
            then the response for a parameter in the response's units.
        in_response_units: Whether the parameter is rescaled with the response. If it is also
            positive, it gets a lower bound in fitting.
        is_intercept: Whether covariates act on this parameter, unless another is named.
            By default they act on the family's first parameter.
        floor: The lower bound in fitting, for a positive parameter without units.
        limit: The upper bound in fitting, for a positive parameter.
        collapses_at_limit: Whether the density is a spike at that limit.
        may_vanish: Whether a positive parameter may be 0.
    """

    def __init__(self, **options: object) -> None:
        for name in options:
            check_choice(name, _OPTIONS, "option of a parameter")
        self.options = options


_OPTIONS = (
    "axes", "in_response_units", "is_intercept", "limit", "collapses_at_limit", "may_vanish",
    "floor",
)  # fmt: skip

# These are typed as Any: a constructor takes numbers, lists or arrays, and stores an array.
Real = Annotated[Any, RealParameter]
Positive = Annotated[Any, PositiveParameter]
Location = Annotated[Real, Declared(in_response_units=True)]
Scale = Annotated[Positive, Declared(in_response_units=True)]
Angle = Annotated[Any, AngleParameter]
Probability = Annotated[Any, ProbabilityParameter]
Probabilities = Annotated[Any, Simplex]
"""Probabilities that sum to 1 over the last axis."""


class Declaration(NamedTuple):
    """What an annotation declares: a `Parameter` class and the options to build it with."""

    kind: type[RealParameter | PositiveParameter | Simplex]
    options: dict[str, Any]

    @classmethod
    def read(cls, annotation: object) -> "Declaration | None":
        """Parse an annotation, or return None if it declares no parameter."""
        kind, *notes = getattr(annotation, "__metadata__", [None])
        if kind not in (
            RealParameter,
            AngleParameter,
            PositiveParameter,
            ProbabilityParameter,
            Simplex,
        ):
            return None
        pairs = (
            pair for note in notes if isinstance(note, Declared) for pair in note.options.items()
        )
        return cls(kind, dict(pairs))  # type: ignore[arg-type]

    def build(self, name: str, value: Values, by_response: bool, **more: Any) -> Parameter:
        """Build the parameter from natural values. `more` overrides the declared options.

        `by_response` says that a second axis runs over response columns, unless axes are declared.
        """
        options = self.options | more
        second = RESPONSE if by_response or options.get("in_response_units") else INDEX
        axes = options.pop("axes", (STATE, second, *[INDEX] * value.ndim)[: value.ndim])
        if len(axes) != value.ndim:
            raise ValueError(f"{name} must have the axes {axes}, not shape {value.shape}")
        return self.kind.of(value, name, tuple(axes), **options)

    def blank(self, shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
        """Return valid placeholder values, for use before any data are seen."""
        if self.kind is Simplex:
            return np.full(shape, 1 / shape[-1])
        values: dict[type, float] = {PositiveParameter: 1.0, ProbabilityParameter: 0.5}
        return np.full(shape, values.get(self.kind, 0.0))
