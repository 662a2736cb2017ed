"""Latent classes of units, each with its own chain. An inner state is a class and a state."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._arguments import as_names
from jaxhmm._tracing import namespace
from jaxhmm.chains._base import AnyChain, InnerStates, Tables
from jaxhmm.chains._estimation import (
    chain_is_closed_form,
    chain_m_step,
    chain_statistics,
)
from jaxhmm.chains._logit import LogitInitial
from jaxhmm.chains._transitions import Transitions
from jaxhmm.data import Tile
from jaxhmm.inference import check_size, raise_order
from jaxhmm.parameters import (
    INDEX,
    Logit,
    Simplex,
    Values,
    as_values,
    permute_parts,
    replace,
    with_name_prefix,
    without_name_prefix,
)


class LatentClasses(AnyChain):
    """A mixture of chains, in which each unit follows one of `chains` throughout.

    The chains must be of one kind, size and order. `weights` is `(C,)`, the share of each class.
    With `covariates`, which are read in a unit's first row, give `coefficients` instead:
    `(C, 1 + p)`, with the intercept first, and 0 for class 0.

    `initial`, `transition` and the quantities derived from them gain a first axis of classes.
    """

    _weights: Simplex | Logit
    _chains: tuple[AnyChain, ...]

    def __init__(
        self,
        weights: Any,
        chains: Sequence[AnyChain],
        coefficients: Any = None,
        covariates: Sequence[str] = (),
    ) -> None:
        if len(chains) < 2 or any(
            not isinstance(c, AnyChain) or isinstance(c, LatentClasses) for c in chains
        ):
            raise ValueError("LatentClasses needs a chain for each of two or more classes")
        if (
            len(
                {
                    (
                        type(c),
                        type(c._initial_and_transitions[1]),
                        c.states,
                        c.order,
                        len(c._inner.states),
                    )
                    for c in chains
                }
            )
            > 1
        ):
            raise ValueError("the chains of the classes must be of one kind, size and order")
        if (weights is None) == (coefficients is None):
            raise ValueError("give either the classes' weights or their coefficients")
        value = as_values(coefficients if weights is None else weights, "class_weights")
        if value.shape[: value.ndim - (weights is None)] != (len(chains),):
            raise ValueError(
                f"there are {len(chains)} chains, but values of shape "
                f"{value.shape} for their classes"
            )
        if weights is None:
            first, terms = np.arange(len(chains)) == 0, tuple(as_names(covariates))
            self._weights = Logit.build(value, "class_coefficients", (INDEX,), terms, first)
        else:
            self._weights = Simplex.of(value, "class_weights", (INDEX,))
        self._chains = tuple(
            with_name_prefix(chain, f"class{c}.") for c, chain in enumerate(chains)
        )
        check_size(len(self._inner.states), self._inner.order)

    @property
    def chains(self) -> tuple[Any, ...]:
        return tuple(
            without_name_prefix(chain, f"class{c}.") for c, chain in enumerate(self._chains)
        )

    @property
    def class_weights(self) -> Float[Values, "*stack classes"]:
        """The share of each class, with any covariates set to 0."""
        weights = self._weights
        return (
            namespace(weights).exp(weights.log_at_zero)
            if isinstance(weights, Logit)
            else weights.value
        )

    @property
    def class_coefficients(self) -> Values:
        if not isinstance(self._weights, Logit):
            raise AttributeError("these classes have no covariates")
        return self._weights.value

    def class_weights_at(self, covariates: Mapping[str, Any] | None) -> Float[Values, " classes"]:
        """Return the share of each class at given values of the covariates."""
        if not isinstance(weights := self._weights, Logit):
            return weights.value
        for term in (term for term in weights.covariates if term not in (covariates or ())):
            raise ValueError(f"the classes need a value of covariate {term!r}")
        xp = namespace(weights, covariates)
        design = xp.asarray([1, *((covariates or {})[term] for term in weights.covariates)])
        return xp.exp(weights.log_probabilities(design[None, :, None])[0, :, 0])

    @property
    def initial(self) -> Values:
        return self._stacked([chain.initial for chain in self.chains])

    @property
    def transition(self) -> Values:
        return self._stacked([chain.transition for chain in self.chains])

    def transition_at(
        self, covariates: dict[str, float] | None = None, interval: float = 1
    ) -> Values:
        return self._stacked([chain.transition_at(covariates, interval) for chain in self.chains])

    def stationary(self, covariates: dict[str, float] | None = None) -> Values:
        return self._stacked([chain.stationary(covariates) for chain in self.chains])

    def durations(self, covariates: dict[str, float] | None = None) -> Values:
        return self._stacked([chain.durations(covariates) for chain in self.chains])

    def _stacked(self, values: list[Values]) -> Values:
        """Stack a value from each class on a new axis, after any axes of a stack of models."""
        return namespace(values).stack(values, self._weights.raw.ndim - len(self._weights.axes))

    @property
    def _initial_and_transitions(self) -> tuple[Simplex | LogitInitial | None, Transitions]:
        return self._chains[0]._initial_and_transitions

    @property
    def _inner(self) -> InnerStates:
        (order, states, _), count = self._chains[0]._inner, len(self._chains)
        return InnerStates(
            max(order, 1), np.tile(states, count), np.arange(count).repeat(len(states))
        )

    @property
    def _closed_form(self) -> bool:
        return isinstance(self._weights, Simplex) and all(map(chain_is_closed_form, self._chains))

    def _design(self, tile: Tile) -> Float[Array, "1 term lanes"]:
        return tile.first_row().design(self._weights.labels[1:])

    def _log_factors(self, tile: Tile) -> PyTree:
        """Return the log class weights, and a list of the factors of each class's chain."""
        weights = self._weights
        log_weights = (
            weights.log_probabilities(self._design(tile))[0]
            if isinstance(weights, Logit)
            else weights.log[:, None]
        )
        return jnp.asarray(log_weights), [chain._log_factors(tile) for chain in self._chains]

    def _tables(self, factors: PyTree) -> Tables:
        """Put the classes' tables on the diagonal, so that a unit never changes class.

        A history that mixes classes cannot occur. Its row of the transition table is uniform, so
        that it still sums to 1.
        """
        order, total = self._inner.order, len(self._inner.states)
        parts = [
            raise_order(*c._tables(own), order)
            for c, own in zip(self._chains, factors[1], strict=True)
        ]
        starts = jnp.broadcast_arrays(
            *(first + factors[0][c] for c, (first, _) in enumerate(parts))
        )
        tables = jnp.broadcast_arrays(*(moves for _, moves in parts))
        initial = jnp.full_like(starts[0], -jnp.inf, shape=(total,) * order + starts[0].shape[-1:])
        shape = (*tables[0].shape[: -order - 2], *[total] * (order + 1), tables[0].shape[-1])
        moves, size = jnp.full_like(tables[0], -np.log(total), shape=shape), total // len(parts)
        for c, (start, table) in enumerate(zip(starts, tables, strict=True)):
            own, every = [slice(c * size, (c + 1) * size)] * order, slice(None)
            initial = initial.at[*own].set(start)
            moves = moves.at[..., *own, every, every].set(-jnp.inf)
            moves = moves.at[..., *own, own[0], every].set(table)
        return initial, moves

    def _state_counts(self, counts: PyTree) -> Tables:
        parts = [
            chain._state_counts(own) for chain, own in zip(self._chains, counts[1], strict=True)
        ]
        return jax.tree.map(lambda first, *others: sum(others, first), *parts)

    def _statistics(self, tile: Tile, counts: PyTree) -> PyTree:
        weights = self._weights
        return (
            weights.statistics(self._design(tile), counts[0])
            if isinstance(weights, Logit)
            else counts[0].sum(-1),
            [chain_statistics(c, tile, n) for c, n in zip(self._chains, counts[1], strict=True)],
        )

    def _maximized(self, statistics: PyTree, step: ArrayLike) -> Self:
        weights, (of_weights, of_chains) = self._weights, statistics
        return replace(
            self,
            _weights=weights.maximized(of_weights, step)
            if isinstance(weights, Logit)
            else weights.maximized(of_weights),
            _chains=tuple(
                chain_m_step(c, s, step) for c, s in zip(self._chains, of_chains, strict=True)
            ),
        )

    def _start_near(self, table: Values, interval: ArrayLike) -> Self:
        """Start with equal weights, and with classes that range from stayers to movers.

        Class 0 resembles `table`, and each later class is closer to uniform transitions.
        """
        weights, count = self._weights, len(self._chains)
        uniform = namespace(table).ones(count, table.dtype)
        blends = (table + (1 / self.states - table) * c / count for c in range(count))
        return replace(
            self,
            _weights=weights.with_intercepts(uniform)
            if isinstance(weights, Logit)
            else weights.maximized(uniform),
            _chains=tuple(
                c._start_near(t, interval) for c, t in zip(self._chains, blends, strict=True)
            ),
        )

    def _with_stationary_start(self) -> Self:
        return replace(
            self, _chains=tuple(chain._with_stationary_start() for chain in self._chains)
        )


def reorder_classes(chain: LatentClasses, order: Values) -> LatentClasses:
    """Reorder the classes, so that old class `order[c]` becomes class c.

    Only values move, so every class must hold the same entries fixed.
    """
    raw = namespace(chain, order).take(chain._weights.raw, order, 0)
    weights = replace(chain._weights, raw=raw - raw[0] * isinstance(chain._weights, Logit))
    return replace(chain, _weights=weights, _chains=permute_parts(chain._chains, order))
