"""Any family, with covariates on any of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxhmm._arguments import as_names, check_choice
from jaxhmm._tracing import numpy_rules
from jaxhmm.data import Tile
from jaxhmm.emissions._base import (
    ByState,
    Covariates,
    Distribution,
    Emission,
    Rows,
    StateWeights,
    Traits,
    Wrapper,
)
from jaxhmm.emissions._regression import slopes
from jaxhmm.parameters import (
    Parameter,
    PositiveParameter,
    RealParameter,
    Simplex,
    Values,
    are_plain_arrays,
    map_parameters,
    parameters,
    replace,
)


class Regressed(Wrapper):
    """A family with covariates on any of its parameters.

    `covariates` is `{parameter: names}`. The covariates act through the parameter's link: the
    logarithm for a positive parameter, the logit for probabilities (against the first), and the
    identity for a real parameter. The wrapped family's own values apply when every covariate is 0.

    `coefficients` has an array for each parameter, with the parameter's shape and one more axis.
    The arrays are named `coefficients` for the family's main parameter, and like
    `scale_coefficients` for the others.
    """

    _slopes: tuple[RealParameter, ...]
    _places: tuple[int, ...] = eqx.field(static=True)
    """The positions of the regressed parameters among all of the wrapped family's parameters."""

    def __init__(
        self,
        emission: Emission,
        covariates: Mapping[str, Sequence[str]],
        coefficients: Mapping[str, Any] | None = None,
    ) -> None:
        own, main = parameters(emission), main_parameter(emission)
        declared = [
            p.name for p, plain in zip(own, are_plain_arrays(emission), strict=True) if not plain
        ]
        if not declared:
            raise ValueError(
                f"to take covariates, {type(emission).__name__} must declare its parameters"
            )
        for name in coefficients or ():
            check_choice(name, covariates, "regressed parameter")
        found = {}
        for given, terms in covariates.items():
            check_choice(
                name := main if given == "mean" and given not in declared else given,
                declared,
                "parameter",
            )
            label = (
                "coefficients"
                if name == main and "coefficients" not in declared
                else f"{name}_coefficients"
            )
            place = [p.name for p in own].index(name)
            if as_names(terms):
                found[place] = _slopes_of(own[place], label, terms, (coefficients or {}).get(given))
        self._places, self._slopes = tuple(found), tuple(found.values())
        self._base = self._map_regressed(emission, lambda p, _: _as_intercept(p))

    def __getattr__(self, name: str) -> Any:
        if name.endswith("coefficients"):
            for own in (s for s in self._slopes if s.name.rpartition(".")[2] == name):
                return own.value
        return super().__getattr__(name)

    def _map_regressed(
        self, emission: Emission, change: Callable[[Parameter, RealParameter], Parameter]
    ) -> Emission:
        """Apply `change(parameter, slopes)` to each regressed parameter of `emission`."""
        places, slopes = (
            iter(range(len(parameters(emission)))),
            dict(zip(self._places, self._slopes, strict=True)),
        )
        return map_parameters(
            lambda p: change(p, slopes[i]) if (i := next(places)) in slopes else p, emission
        )

    @numpy_rules()
    def _at_covariates(self, covariates: Covariates) -> Emission:
        """Return the wrapped family with its parameters evaluated at these covariates.

        Each covariate is a scalar, or an array whose last axis broadcasts against the states.
        """

        def shifted(p: Parameter, slope: RealParameter) -> Parameter:
            trailing_axes, value = (..., *[None] * (len(p.axes) - 1)), slope.value
            x = [
                covariates[t][trailing_axes] if np.ndim(covariates[t]) else covariates[t]
                for t in slope.labels
            ]
            return p.shifted(sum(value[..., j] * term for j, term in enumerate(x)))  # type: ignore[arg-type]

        return self._map_regressed(self._base, shifted)

    def log_densities(self, tile: Tile) -> ByState:
        def of_occasion(y: Array, covariates: Covariates) -> Array:
            return self._at_covariates(covariates).log_densities(Tile.single(y, covariates))[
                0, :, 0
            ]

        return jax.vmap(jax.vmap(of_occasion, -1, -1))(
            tile.y, tile.broadcast_covariates().covariates
        )

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        return self._at_covariates(covariates).sample(key, covariates)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        return self._at_covariates(covariates).marginal(column, covariates)

    def state_levels(self, covariates: Covariates) -> Values:
        return self._at_covariates({name: x[0] for name, x in covariates.items()}).state_levels(
            covariates
        )

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self | None:
        if (base := self._base.initial_guess(y, weights)) is None:
            return None
        return replace(
            self, _base=base, _slopes=tuple(s.set(0 * jnp.asarray(s.raw)) for s in self._slopes)
        )

    def describe(self) -> Traits:
        base, own = self._base.describe(), parameters(self._base)
        terms = (*base.covariates, *(term for own in self._slopes for term in own.labels))
        is_bounded = all(isinstance(own[i], RealParameter | Simplex) for i in self._places)
        return base._replace(
            covariates=tuple(dict.fromkeys(terms)),
            closed_form=False,
            regular=base.regular and is_bounded,
        )


def main_parameter(emission: Emission) -> str:
    """Return the name of the parameter that covariates act on, unless another is named."""
    own = parameters(emission)
    return next((p for p in own if p.is_intercept), own[0]).name


def _slopes_of(parameter: Parameter, name: str, terms: Sequence[str], values: Any) -> RealParameter:
    """Build a parameter's slopes. Those of structural zeros and baseline outcomes are held at 0."""
    found = slopes(values, terms, parameter)
    assert found is not None
    unused = (parameter.held_values == 0) & (type(parameter) is not RealParameter)
    if isinstance(parameter, Simplex):
        unused |= np.cumsum(~unused, -1) == 1
    has_units = parameter.in_response_units and isinstance(parameter, RealParameter)
    found = replace(found, name=name, in_response_units=has_units)
    return found.with_held(np.where(unused[..., None], 0, np.nan))


def _as_intercept(parameter: Parameter) -> Parameter:
    """Mark a parameter as an intercept, and remove its bounds.

    Its value at covariates of 0 may lie far outside the data, so no bound applies to it.
    """
    if isinstance(parameter, PositiveParameter):
        parameter = replace(parameter, limit=np.inf, floor=0.0, may_vanish=False)
    has_units = parameter.in_response_units and isinstance(parameter, RealParameter)
    return replace(parameter, is_intercept=True, in_response_units=has_units)
