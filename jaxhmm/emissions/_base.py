"""The protocol that every emission family follows, ours and a user's alike."""

import abc
import inspect
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm._arguments import require
from jaxhmm._tracing import namespace, numpy_rules
from jaxhmm.data import Column, Tile
from jaxhmm.emissions import _fields
from jaxhmm.inference import Densities, Summand
from jaxhmm.parameters import (
    STATE,
    Declaration,
    Values,
    newton_statistics,
    newton_step,
    parameters,
    replace,
)

Covariates = Mapping[str, Values]
Columns = Mapping[Column, Callable[[], Iterable[float]]]
ByState = Float[Array, "time state lanes"]
Rows = Float[Array, "rows response"]
Shares = Float[Array, "rows state"]
Law = Any
"""A frozen SciPy distribution, or anything with its `mean`, `var`, `cdf`, `sf` and `ppf`."""


class Traits(NamedTuple):
    """What a family tells of itself. The defaults suit one that gives only its density."""

    states: int | None = None
    responses: int | None = None
    covariates: tuple[str, ...] = ()
    categories: Mapping[int, tuple] = MappingProxyType({})
    """The labels of each categorical response, which the family sees as 0, 1, ..."""
    supports: Mapping[int, str] = MappingProxyType({})
    """For each response that is restricted: "count", "positive", "proportion" or "angle"; or
    one of the last three with " or zero"."""
    closed_form: bool = False
    """Whether `m_step` finds the exact maximum."""
    ordered_by_spread: bool = False
    """Whether its states differ in spread rather than in level."""
    regular: bool = False
    """Whether its density is smooth, and is a spike only at a declared floor or limit."""
    stackable: bool = False
    """Whether `state_levels` can be traced, and `marginal` broadcasts over a stack of families."""
    lags: Mapping[int, int] = MappingProxyType({})
    """For each response, how many of its earlier values the family reads: as the covariates
    "y[-1]", "y[-2]" and so on ("y1[-1]" for response 1). A row that lacks one has no likelihood."""
    earlier_states: int = 0
    """How many it reads, as the covariates "state[-1]" and so on. It must read as many lags."""
    most: Mapping[int, int | str] = MappingProxyType({})
    """For each count that has a largest value: that, or the covariate that holds it."""
    classes: int = 1
    """How many latent classes it tells apart."""


class Emission(eqx.Module):
    """The law of an observation given the state. Subclass it for a family of your own.

    Declare its parameters, as in `rate: Positive`, with states on the first axis, and write
    `log_density`. That is enough for inference and for fitting by either method. A field may also
    be a plain unconstrained array, or a network. To use covariates, give it a static field
    `covariates` that names them. Every other method is optional.
    """

    one_response: ClassVar[bool] = False
    """Whether `fit` must give each response column a family of its own."""
    _declarations: ClassVar[dict[str, Declaration]] = {}
    _is_composite: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls._declarations = cls._declarations | _fields.install_declared(cls)

    @abc.abstractmethod
    def log_density(
        self, y: Float[Array, " response"], covariates: Covariates
    ) -> Float[Array, " state"]:
        """For one observation. Some of its items may be NaN, not all."""

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        """One draw for each state."""
        raise NotImplementedError(f"{type(self).__name__} needs a `sample` method for simulation")

    def marginal(self, column: int, covariates: Covariates) -> Law:
        """One response's frozen SciPy distribution, with states on the last axis.

        Each covariate is an array that ends in an axis of size 1, to broadcast against the states.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a `marginal` method for this")

    def describe(self) -> Traits:
        declared = [self.declared_parameter(name) for name in self._declarations]
        states = next((p.shape[0] for p in declared if p.axes[:1] == (STATE,)), None)
        return Traits(states, covariates=tuple(getattr(self, "covariates", ())))

    @classmethod
    def for_columns(cls, states: int, columns: Columns, **options: Any) -> Self:
        """A member of the right shape, whatever its values. The keywords are `emission_options`.

        Each response column comes with a function that gives its distinct values.
        """
        shape = (states,) if len(columns) == 1 else (states, len(columns))
        blanks = {
            name: cls._declarations[name].blank(shape)
            if name in cls._declarations
            else np.zeros(shape)
            for name in _fields.required(cls)
        }
        return cls(**blanks | options)

    def initial_guess(self, y: Rows, weights: Shares) -> Self | None:
        """Rough values for rows shared among the states by weights, or None to search."""
        return None

    def state_levels(self, covariates: Covariates) -> Values:
        """What fitted states are sorted by."""
        try:
            return self.marginal(0, covariates).mean()
        except NotImplementedError:
            first = namespace(self).atleast_1d(parameters(self)[0].raw)
            return first.reshape(len(first), -1)[:, 0]

    def log_densities(self, tile: Tile) -> ByState:
        """`log_density` for a whole tile, with zeros for a missing occasion."""
        missing = jnp.isnan(tile.y).all(1, keepdims=True)
        # An observed value stands in, so that the gradient meets nothing outside the support.
        stand_in = jnp.nan_to_num(jnp.nanmax(tile.y, (0, 2), keepdims=True), nan=1)
        y = jnp.where(missing, jax.lax.stop_gradient(stand_in), tile.y)
        values = jax.vmap(jax.vmap(self.log_density, -1, -1))(y, tile.spread().covariates)
        if values.ndim != 3:
            raise ValueError(f"log_density must return shape (k,), not {values.shape[1:-1]}")
        return jnp.where(missing, 0, values)

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        """Whatever `m_step` needs, as sums that are added up over tiles."""
        smooth = self.describe().regular
        return newton_statistics(self, lambda e: e.log_densities(tile), weights, smooth=smooth)

    def _densities(self, tile: Tile) -> Densities | None:
        """Give `log_densities` row by row, so that a recursion need not store them."""
        return None

    def _summand(self, tile: Tile) -> Summand | None:
        """Give `expected_statistics` row by row, so that the forward pass can add them up."""
        return None

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        """If it is not in closed form, its length is scaled by `step`."""
        return newton_step(self, statistics, step)

    def declare_values(self, **values: Any) -> None:
        """In a constructor of your own, give the declared parameters their natural values.

        A single number serves every state.
        """
        for name, value in _fields.in_one_shape(values, strict=False).items():
            setattr(self, f"_{name}", self._declarations[name].build(name, value, False))

    def declared_parameter(self, name: str) -> Any:
        """Its `.value`; the mask `.free`; and for a positive one or probabilities, `.log`."""
        require(name, self._declarations, "parameter")
        return getattr(self, f"_{name}")

    def with_values(self, where: ArrayLike = True, **values: Values) -> Self:
        """A copy with new natural values, for the free entries that `where` selects."""
        changed = {f"_{n}": self.declared_parameter(n).set(v, where) for n, v in values.items()}
        return replace(self, **changed)


class Family(Emission):
    """One that computes on whole tiles, and handles missing items itself."""

    @abc.abstractmethod
    def log_densities(self, tile: Tile) -> ByState: ...

    @numpy_rules()
    def log_density(
        self, y: Values, covariates: Covariates | None = None
    ) -> Float[Array, " state"]:
        return self.log_densities(Tile.single(y * 1.0, covariates))[0, :, 0]


class Wrapper(Family):
    """One that is built round another, whose parameters it shows as its own."""

    _base: Emission

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._base, name)

    def declared_parameter(self, name: str) -> Any:
        if name in self._declarations:
            return super().declared_parameter(name)
        return self._base.declared_parameter(name)


def unwrapped(emission: Emission) -> Emission:
    return unwrapped(emission._base) if isinstance(emission, Wrapper) else emission


def shares_values(emission: Emission) -> bool:
    return any(p.shared is not None for p in parameters(emission))


def _is_tied(emission: Emission) -> bool:
    """A family's own M-step knows nothing of sharing. A composite's leaves that to its parts."""
    return shares_values(emission) and not emission._is_composite


def emission_statistics(emission: Emission, tile: Tile, weights: ByState) -> PyTree:
    return (Emission if _is_tied(emission) else type(emission)).expected_statistics(
        emission, tile, weights
    )


def _is_outdated(emission: Emission, shortcut: str, *methods: str) -> bool:
    """Whether a subclass has overridden a method, but not the shortcut that stands for it."""
    bases = map(vars, type(emission).__mro__)
    return shortcut not in next(own for own in bases if own.keys() & {shortcut, *methods})


def emission_densities(emission: Emission, tile: Tile) -> Densities | None:
    is_outdated = _is_outdated(emission, "_densities", "log_densities", "_log_items")
    return None if is_outdated else emission._densities(tile)


def emission_summand(emission: Emission, tile: Tile) -> Summand | None:
    is_outdated = _is_outdated(emission, "_summand", "expected_statistics")
    return None if is_outdated or _is_tied(emission) else emission._summand(tile)


def emission_m_step(emission: Emission, statistics: PyTree, step: ArrayLike) -> Emission:
    return (Emission if _is_tied(emission) else type(emission)).m_step(emission, statistics, step)


@eqx.filter_jit
@numpy_rules()
def compiled_log_densities(emission: Emission, tile: Tile) -> ByState:
    return emission.log_densities(tile)


def option_names(family: type[Emission]) -> list[str]:
    """What `emission_options` may hold."""
    if family.for_columns.__func__ is not Emission.for_columns.__func__:  # type: ignore[attr-defined]
        return list(inspect.signature(family.for_columns).parameters)[2:]
    return [n for n in inspect.signature(family).parameters if n not in family._declarations]


def with_declared_roles(emission: Emission) -> Emission:
    """With each parameter's roles read afresh from its family's declaration."""
    changed = {
        f"_{name}": replace(
            emission.declared_parameter(name),
            **{
                k: v
                for k, v in declared.options.items()
                if k in ("is_intercept", "collapses_at_limit")
            },
        )
        for name, declared in emission._declarations.items()
    }
    return replace(emission, **changed)
