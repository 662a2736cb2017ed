"""The annotations by which a family declares its parameters."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm._arguments import require
from jaxhmm.parameters._parameter import (
    INDEX,
    RESPONSE,
    STATE,
    AngleParameter,
    Parameter,
    PositiveParameter,
    RealParameter,
    Simplex,
    UnitParameter,
    Values,
)


class Declared:
    """Says more of a parameter, as in `df: Annotated[Positive, Declared(limit=1e6)]`.

    Args:
        axes: The role of each axis: "state", "response" or "index". The default is the state, and
            then the response for a parameter in its units.
        in_response_units: Whether it is rescaled with the response. A positive one gets a floor.
        is_intercept: Whether it is the one that covariates act on, unless another is named.
            The default is the family's first.
        floor: For a positive one without units, where fitting stops lowering it.
        limit: For a positive one, where fitting stops raising it.
        collapses_at_limit: Whether the density is a spike at that limit.
        may_vanish: For a positive one, whether 0 is allowed.
    """

    def __init__(self, **options: object) -> None:
        for name in options:
            require(name, _OPTIONS, "option of a parameter")
        self.options = options


_OPTIONS = (
    "axes", "in_response_units", "is_intercept", "limit", "collapses_at_limit", "may_vanish",
    "floor",
)  # fmt: skip

# A constructor takes numbers, lists or arrays for these, and its attribute is an array.
Real = Annotated[Any, RealParameter]
Positive = Annotated[Any, PositiveParameter]
Location = Annotated[Real, Declared(in_response_units=True)]
Scale = Annotated[Positive, Declared(in_response_units=True)]
Angle = Annotated[Any, AngleParameter]
Probability = Annotated[Any, UnitParameter]
Probabilities = Annotated[Any, Simplex]
"""They sum to 1 over the last axis."""


class Declaration(NamedTuple):
    kind: type[RealParameter | PositiveParameter | Simplex]
    options: dict[str, Any]

    @classmethod
    def read(cls, annotation: object) -> "Declaration | None":
        """None for an annotation that declares no parameter."""
        kind, *notes = getattr(annotation, "__metadata__", [None])
        if kind not in (RealParameter, AngleParameter, PositiveParameter, UnitParameter, Simplex):
            return None
        pairs = (
            pair for note in notes if isinstance(note, Declared) for pair in note.options.items()
        )
        return cls(kind, dict(pairs))  # type: ignore[arg-type]

    def build(self, name: str, value: Values, by_response: bool, **more: Any) -> Parameter:
        options = self.options | more
        second = RESPONSE if by_response or options.get("in_response_units") else INDEX
        axes = options.pop("axes", (STATE, second, *[INDEX] * value.ndim)[: value.ndim])
        if len(axes) != value.ndim:
            raise ValueError(f"{name} must have the axes {axes}, not shape {value.shape}")
        return self.kind.of(value, name, tuple(axes), **options)

    def blank(self, shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
        """Valid values, before anything is known."""
        if self.kind is Simplex:
            return np.full(shape, 1 / shape[-1])
        return np.full(shape, {PositiveParameter: 1.0, UnitParameter: 0.5}.get(self.kind, 0.0))  # type: ignore[arg-type]
