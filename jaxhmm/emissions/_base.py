"""The protocol that every emission family follows, whether built in or written by a user."""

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

from jaxhmm._arguments import check_choice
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
"""Each response column, with a function that returns its distinct values."""
ByState = Float[Array, "time state lanes"]
Rows = Float[Array, "rows response"]
StateWeights = Float[Array, "rows state"]
"""The weight of each row in each state."""
Distribution = Any
"""A frozen SciPy distribution, or anything with its `mean`, `var`, `cdf`, `sf` and `ppf`."""


class Traits(NamedTuple):
    """The properties of a family. The defaults suit a family that defines only its density."""

    states: int | None = None
    responses: int | None = None
    covariates: tuple[str, ...] = ()
    categories: Mapping[int, tuple] = MappingProxyType({})
    """The labels of each categorical response, which the family sees as 0, 1, ..."""
    supports: Mapping[int, str] = MappingProxyType({})
    """The support of each response that is restricted.

    It is "count", "positive", "proportion" or "angle", or one of the last three with " or zero".
    """
    closed_form: bool = False
    """Whether `m_step` finds the exact maximum."""
    ordered_by_spread: bool = False
    """Whether the states differ in spread rather than in level."""
    regular: bool = False
    """Whether the density is smooth, and becomes a spike only at a declared floor or limit."""
    stackable: bool = False
    """Whether `state_levels` can be traced, and `marginal` broadcasts over a stack of families."""
    lags: Mapping[int, int] = MappingProxyType({})
    """For each response, how many of its earlier values the family reads.

    They arrive as the covariates "y[-1]", "y[-2]" and so on ("y1[-1]" for response 1). A row that
    lacks one of them adds nothing to the log-likelihood.
    """
    earlier_states: int = 0
    """How many earlier states the family reads, as the covariates "state[-1]" and so on.

    The family must read as many `lags`.
    """
    most: Mapping[int, int | str] = MappingProxyType({})
    """For each bounded count response, its largest value or the covariate that holds that value."""
    classes: int = 1
    """How many latent classes have their own parameters in this family."""


class Emission(eqx.Module):
    """The distribution of an observation given the state. Subclass it for your own family.

    Declare its parameters, as in `rate: Positive`, with states on the first axis, and write
    `log_density`. That is enough for inference, and for fitting by EM or by gradients. A field may
    also be a plain unconstrained array, or a network. To use covariates, give the class a static
    field `covariates` that names them. Every other method is optional.
    """

    one_response: ClassVar[bool] = False
    """Whether `fit` must give each response column a family of its own."""
    _declarations: ClassVar[dict[str, Declaration]] = {}
    _is_composite: ClassVar[bool] = False
    """Whether the family only combines other families, and leaves the M-step to them."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls._declarations = cls._declarations | _fields.install_declared(cls)

    @abc.abstractmethod
    def log_density(
        self, y: Float[Array, " response"], covariates: Covariates
    ) -> Float[Array, " state"]:
        """Return the log-density of one observation in each state.

        Some entries of `y` may be NaN, but not all of them.
        """

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        """Draw one observation for each state."""
        raise NotImplementedError(f"{type(self).__name__} needs a `sample` method for simulation")

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        """Return one response's frozen SciPy distribution, with states on the last axis.

        Each covariate is an array that ends in an axis of size 1, to broadcast against the states.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a `marginal` method for this")

    def describe(self) -> Traits:
        """Return the family's `Traits`."""
        declared = [self.declared_parameter(name) for name in self._declarations]
        states = next((p.shape[0] for p in declared if p.axes[:1] == (STATE,)), None)
        return Traits(states, covariates=tuple(getattr(self, "covariates", ())))

    @classmethod
    def for_columns(cls, states: int, columns: Columns, **options: Any) -> Self:
        """Return an instance of the right shape for the data, with placeholder values.

        `columns` maps each response column to a function that returns its distinct values. The
        keywords are the `emission_options` of `fit`.
        """
        shape = (states,) if len(columns) == 1 else (states, len(columns))
        blanks = {
            name: cls._declarations[name].blank(shape)
            if name in cls._declarations
            else np.zeros(shape)
            for name in _fields.required(cls)
        }
        return cls(**blanks | options)

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self | None:
        """Return a copy with rough starting values, given each row's weight in each state.

        Return None to have the starting values found by a numerical search.
        """
        return None

    def state_levels(self, covariates: Covariates) -> Values:
        """Return one number for each state, by which the fitted states are sorted."""
        try:
            return self.marginal(0, covariates).mean()
        except NotImplementedError:
            first = namespace(self).atleast_1d(parameters(self)[0].raw)
            return first.reshape(len(first), -1)[:, 0]

    def log_densities(self, tile: Tile) -> ByState:
        """Return `log_density` for a whole tile, with 0 where every response is missing."""
        missing = jnp.isnan(tile.y).all(1, keepdims=True)
        # Fill missing rows with an observed value, so that gradients are taken inside the support.
        stand_in = jnp.nan_to_num(jnp.nanmax(tile.y, (0, 2), keepdims=True), nan=1)
        y = jnp.where(missing, jax.lax.stop_gradient(stand_in), tile.y)
        values = jax.vmap(jax.vmap(self.log_density, -1, -1))(
            y, tile.broadcast_covariates().covariates
        )
        if values.ndim != 3:
            raise ValueError(f"log_density must return shape (k,), not {values.shape[1:-1]}")
        return jnp.where(missing, 0, values)

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        """Return the statistics that `m_step` needs, as sums that can be added over tiles.

        `weights` are the posterior probabilities of the states. By default the statistics are the
        gradient and information of the weighted log-density.
        """
        smooth = self.describe().regular
        return newton_statistics(self, lambda e: e.log_densities(tile), weights, smooth=smooth)

    def _densities(self, tile: Tile) -> Densities | None:
        """Return `log_densities` as a function of one row, or None if there is no such form.

        With it, a recursion need not store the log-densities.
        """
        return None

    def _summand(self, tile: Tile) -> Summand | None:
        """Return `expected_statistics` as a function of one row, or None if there is none.

        With it, the forward pass can add up the statistics as it goes.
        """
        return None

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        """Return the family after an M-step on the summed `expected_statistics`.

        An update that is not in closed form, such as the default Newton step, is scaled by `step`.
        """
        return newton_step(self, statistics, step)

    def declare_values(self, **values: Any) -> None:
        """Set the declared parameters from their natural values, in a constructor of your own.

        A single number serves every state.
        """
        for name, value in _fields.in_one_shape(values, strict=False).items():
            setattr(self, f"_{name}", self._declarations[name].build(name, value, False))

    def declared_parameter(self, name: str) -> Any:
        """Return the object that holds a declared parameter.

        It has `.value` and the mask `.free`. A positive parameter or a probability also has `.log`.
        """
        check_choice(name, self._declarations, "parameter")
        return getattr(self, f"_{name}")

    def with_values(self, where: ArrayLike = True, **values: Values) -> Self:
        """Return a copy with new natural values in the free entries that `where` selects."""
        changed = {f"_{n}": self.declared_parameter(n).set(v, where) for n, v in values.items()}
        return replace(self, **changed)


class Family(Emission):
    """An emission that computes on whole tiles, and handles missing values itself."""

    @abc.abstractmethod
    def log_densities(self, tile: Tile) -> ByState: ...

    @numpy_rules()
    def log_density(
        self, y: Values, covariates: Covariates | None = None
    ) -> Float[Array, " state"]:
        return self.log_densities(Tile.single(y * 1.0, covariates))[0, :, 0]


class Wrapper(Family):
    """A family that is built around another, and exposes that one's parameters as its own."""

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
    """Return the family inside any number of `Wrapper` layers."""
    return unwrapped(emission._base) if isinstance(emission, Wrapper) else emission


def shares_values(emission: Emission) -> bool:
    """Return whether any parameter has entries that are shared among the states."""
    return any(p.shared is not None for p in parameters(emission))


def _needs_default_m_step(emission: Emission) -> bool:
    """Return whether shared parameters force the default Newton M-step on this family.

    A family's own M-step does not handle sharing. A composite leaves the choice to its parts.
    """
    return shares_values(emission) and not emission._is_composite


def emission_statistics(emission: Emission, tile: Tile, weights: ByState) -> PyTree:
    """Return the statistics that `emission_m_step` needs."""
    return (Emission if _needs_default_m_step(emission) else type(emission)).expected_statistics(
        emission, tile, weights
    )


def _is_shortcut_stale(emission: Emission, shortcut: str, *methods: str) -> bool:
    """Return whether a subclass overrides one of `methods` but inherits their `shortcut`.

    The shortcut is a row-by-row form of the methods, and would then compute something else.
    """
    bases = map(vars, type(emission).__mro__)
    return shortcut not in next(own for own in bases if own.keys() & {shortcut, *methods})


def emission_densities(emission: Emission, tile: Tile) -> Densities | None:
    """Return the family's row-by-row log-densities, or None if it has no valid form of them."""
    is_stale = _is_shortcut_stale(emission, "_densities", "log_densities", "_log_items")
    return None if is_stale else emission._densities(tile)


def emission_summand(emission: Emission, tile: Tile) -> Summand | None:
    """Return the family's row-by-row statistics, or None if it has no valid form of them."""
    is_stale = _is_shortcut_stale(emission, "_summand", "expected_statistics")
    return None if is_stale or _needs_default_m_step(emission) else emission._summand(tile)


def emission_m_step(emission: Emission, statistics: PyTree, step: ArrayLike) -> Emission:
    """Take the family's own M-step, or a Newton step if states share some of its values."""
    return (Emission if _needs_default_m_step(emission) else type(emission)).m_step(
        emission, statistics, step
    )


@eqx.filter_jit
@numpy_rules()
def compiled_log_densities(emission: Emission, tile: Tile) -> ByState:
    return emission.log_densities(tile)


def option_names(family: type[Emission]) -> list[str]:
    """Return the keys that `emission_options` may have for this family."""
    if family.for_columns.__func__ is not Emission.for_columns.__func__:  # type: ignore[attr-defined]
        return list(inspect.signature(family.for_columns).parameters)[2:]
    return [n for n in inspect.signature(family).parameters if n not in family._declarations]


def with_declared_roles(emission: Emission) -> Emission:
    """Reset each parameter's `is_intercept` and `collapses_at_limit` to what its class declares.

    This brings a family that was loaded from an older file format up to date.
    """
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
