"""Constrained parameters, each stored as one unconstrained array.

A parameter knows its name, what its axes mean and which entries are held (fixed during fitting).
That is all that counting, fixing, relabelling, reporting and saving need, so no family repeats
them. The "natural" values are those on the constrained scale, which a user gives and reads.

Values stay in NumPy until JAX hands in its own arrays, which keeps float64 without x64 mode.
"""

import abc
import copy
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool

from jaxhmm._arguments import as_floats
from jaxhmm._tracing import Values, is_traced, namespace, numpy_rules

T = TypeVar("T")

STATE, RESPONSE, INDEX, LABEL, TERM = "state", "response", "index", "label", "term"
"""The roles of an axis. The entries along LABEL and TERM are named by `Parameter.labels`."""

HELD_IN_LEAF = np.inf
"""This marks, in `Parameter.held`, an entry that was a tracer when it was held.

The entry's value stays in the pytree leaf `raw`, so that it can be differentiated.
"""

LOG_ZERO = -1e4
"""This stands for log 0 in unconstrained values, because optimizers need them to be finite."""
_SUM_TOLERANCE = 2e-3
"""How far from 1 rounded probabilities, such as thirds typed as 0.333, may sum."""


def replace(module: T, **changes: object) -> T:
    """Return a copy of a module with some fields changed, bypassing its constructor."""
    changed = copy.copy(module)
    for name, value in changes.items():
        object.__setattr__(changed, name, value)
    return changed


def as_values(values: object, name: str) -> Values:
    """Convert an argument to floats: a JAX array if it is traced, and otherwise a NumPy copy."""
    return as_floats(values, name) if is_traced(values) else np.array(as_floats(values, name))


def finite_log(x: Values) -> Values:
    """Return log(x), with `LOG_ZERO` where x is not positive."""
    xp = namespace(x)
    return xp.where(x <= 0, LOG_ZERO, xp.log(xp.where(x <= 0, 1, x)))


def restore_log_zero(raw: Values) -> Values:
    """Turn the stand-in `LOG_ZERO` back into -inf, and leave other logarithms as they are."""
    return namespace(raw).where(raw < LOG_ZERO / 2, -np.inf, raw)


def log_softmax(logits: Values, axis: int | tuple[int, ...]) -> Values:
    """Normalise logits. A row that is all -inf stays so, and -inf entries have no derivative."""
    xp = namespace(logits)
    top = (jax.lax.stop_gradient(logits) if xp is jnp else logits).max(axis, keepdims=True)
    shifted = logits - xp.where(top == -np.inf, 0, top)
    total = xp.exp(shifted).sum(axis, keepdims=True)
    return shifted - xp.log(xp.where(total == 0, 1, total))


class Parameter(eqx.Module):
    """A named array of constrained values, some of which may be held or shared among states."""

    raw: Values
    """The unconstrained values, which are the only pytree leaf."""
    name: str = eqx.field(static=True)
    axes: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[Any, ...] = eqx.field(static=True, default=())
    held: bytes | None = eqx.field(static=True, default=None)
    """The held values as float64 bytes, with NaN for an entry that is not held.

    The field is static, so no optimizer sees it.
    """
    in_response_units: bool = eqx.field(static=True, default=False)
    column: int | None = eqx.field(static=True, default=None)
    """The response column that the parameter belongs to, or None if it serves them all."""
    is_intercept: bool = eqx.field(static=True, default=False)
    """Whether the slopes that follow it in its family are added to its unconstrained values."""
    shared: bytes | None = eqx.field(static=True, default=None)
    """A mask over the axes after the first. Where it is true, all states use state 0's value."""

    @property
    @abc.abstractmethod
    def value(self) -> Values:
        """The natural values, with held and shared entries applied."""

    @abc.abstractmethod
    def _to_unconstrained(self, value: Values) -> Values:
        """Map natural values to the unconstrained scale."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in one model, without the leading axes that `vmap` adds to a stack."""
        return self.raw.shape[self.raw.ndim - len(self.axes) :]

    @property
    def held_values(self) -> np.ndarray:
        if self.held is None:
            return np.full(self.shape, np.nan)
        return np.frombuffer(self.held, "<f8").reshape(self.shape)

    @property
    def is_shared(self) -> np.ndarray:
        if self.shared is None:
            return np.zeros(self.shape, bool)
        return np.broadcast_to(np.frombuffer(self.shared, bool).reshape(self.shape[1:]), self.shape)

    @property
    def copies_first_state(self) -> np.ndarray:
        """A mask of the entries that copy state 0's value, and whose own `raw` is unused."""
        copies_first_state = self.is_shared.copy()
        copies_first_state[(slice(1),)[: copies_first_state.ndim]] = False
        return copies_first_state

    @property
    def free(self) -> np.ndarray:
        """A mask of the entries that are fitted: those neither held nor copied from state 0."""
        unheld = np.isnan(self.held_values)
        return unheld if self.shared is None else unheld & ~self.copies_first_state

    @property
    def unconstrained(self) -> Values:
        """The unconstrained values, with held and shared entries applied."""
        if self.held is None:
            return self._raw_with_sharing
        held = np.where(np.isfinite(self.held_values), self.held_values, 0.5)
        return self._unless_held(self._raw_with_sharing, self._to_unconstrained(held))

    def shifted(self, effect: Values) -> Self:
        """Return a copy with `effect`, which may have leading axes, added to `unconstrained`."""
        return replace(self, raw=self.unconstrained + effect, held=None, shared=None)

    def share(self, mask: Bool[np.ndarray, "..."]) -> Self:
        """Return a copy in which all states share the masked entries.

        Each such entry takes the mean of the states' values, on the unconstrained scale.
        """
        if not mask.any():
            return self
        if self.axes[:1] != (STATE,) or (mask != mask[:1]).any():
            raise ValueError(
                f"{self.name} is shared by all the states or none: write : for the state"
            )
        held = self.held_values
        if (mask & (held != held[:1]) & ~(np.isnan(held) & np.isnan(held[:1]))).any():
            raise ValueError(f"{self.name} cannot be shared, since it is held at different values")
        raw = self._raw_with_sharing
        tied = replace(self, shared=(mask | self.is_shared)[0].tobytes())
        return replace(tied, raw=tied._average_shared(raw))

    @property
    def count(self) -> int:
        """The number of free parameters."""
        return int(self.free.sum())

    def with_held(self, values: Values) -> Self:
        """Return a copy whose held values are `values`, where NaN means not held."""
        values = np.broadcast_to(values, self.shape).astype("<f8")
        return replace(self, held=None if np.isnan(values).all() else values.tobytes())

    def hold(self, mask: Bool[np.ndarray, "..."]) -> Self:
        """Return a copy in which the masked entries are held at their present values."""
        new = self._newly_held(mask)
        if is_traced(self.raw):
            moved = replace(self, raw=jnp.where(new, self._absolute_raw, self.raw))
            return moved.with_held(np.where(new, HELD_IN_LEAF, self.held_values))
        value = np.asarray(self.value, float)
        if not isinstance(self, RealParameter):
            # Undo the rounding of exp(log(x)), so that .3 stays .3.
            value = np.char.mod("%.15g", value).astype(float)
        return self.with_held(np.where(new, value, self.held_values))

    def _newly_held(self, mask: Bool[np.ndarray, "..."]) -> Bool[np.ndarray, "..."]:
        """Extend a mask to all states that share an entry, and drop the entries already held."""
        mask = mask if self.shared is None else mask | (self.is_shared & mask.any(0))
        return mask & np.isnan(self.held_values)

    def set(self, value: Values, where: ArrayLike = True) -> Self:
        """Return a copy with new natural values in the free entries that `where` selects."""
        raw = self._average_shared(self._to_unconstrained(value).reshape(self.raw.shape))
        xp = namespace(raw, self.raw)
        where = xp.broadcast_to(where, value.shape).reshape(raw.shape)
        return replace(self, raw=xp.where(where & self.free, raw, self.raw).astype(self.raw.dtype))

    def of_response(self, column: int) -> Values:
        """Return the natural values for one response column. This also works on a stack."""
        if RESPONSE not in self.axes:
            return self.value
        return self.value.take(column, self.axes.index(RESPONSE) - len(self.axes))

    def permuted(self, order: Values) -> Self:
        """Return a copy with the states relabelled, so that new state i is old `order[i]`.

        Held values are static and cannot follow a traced `order`. In that case the held entries
        must be alike in every state.
        """
        moved = replace(self, raw=self._reordered(self._raw_with_sharing, order))
        if is_traced(order):
            return moved
        return moved.with_held(self._reordered(self.held_values, order))

    def _reordered(self, values: Values, order: Values) -> Values:
        """Index every state axis of `values` by `order`."""
        for axis in np.flatnonzero(np.array(self.axes, str) == STATE):
            values = namespace(values, order).take(values, order, int(axis) - len(self.axes))
        return values

    @property
    def _raw_with_sharing(self) -> Values:
        """`raw`, with state 0's value copied to the other states in the shared entries."""
        return self.raw if self.shared is None else self._where_shared(self.raw, False)

    def _average_shared(self, raw: Values) -> Values:
        """Replace the shared entries of `raw` by their mean over the states."""
        return raw if self.shared is None else self._where_shared(raw, True)

    @numpy_rules()
    def _where_shared(self, raw: Values, by_mean: bool) -> Values:
        axis, xp = -len(self.axes), namespace(raw)
        common = raw.mean(axis, keepdims=True) if by_mean else xp.take(raw, np.zeros(1, int), axis)
        return xp.where(self.is_shared, common, raw)

    @property
    def _is_held_in_leaf(self) -> Bool[np.ndarray, "..."]:
        return self.held_values == HELD_IN_LEAF

    @property
    def _absolute_raw(self) -> Values:
        """Unconstrained values that each determine their natural value without the others.

        The logits of a `Simplex` do so only once they are normalised.
        """
        return self._raw_with_sharing

    @numpy_rules()
    def _unless_held(self, value: Values, held: Values) -> Values:
        """Return `held` in the entries that are held statically, and `value` elsewhere."""
        if self.held is None:
            return value
        in_leaf = np.isnan(self.held_values) | self._is_held_in_leaf
        return namespace(value).where(in_leaf, value, held.astype(value.dtype))


def _check(
    value: Values, is_valid: Callable[[Values], Values], name: str, requirement: str
) -> None:
    """Raise a ValueError if an entry is invalid. Traced values cannot be checked."""
    if not is_traced(value) and not (valid := is_valid(value)).all():
        raise ValueError(f"{name} must be {requirement}, but holds {value[~valid][0]}")


class RealParameter(Parameter):
    @classmethod
    def of(cls, value: Values, name: str, axes: tuple[str, ...], **options: Any) -> Self:
        _check(value, np.isfinite, name, "finite")
        return cls(value, name, axes, **options)

    @property
    def value(self) -> Values:
        return self._unless_held(self._raw_with_sharing, self.held_values)

    def _to_unconstrained(self, value: Values) -> Values:
        return value


class AngleParameter(RealParameter):
    """An angle in radians. Its value is wrapped to [-pi, pi], though `raw` may lie outside."""

    @property
    def value(self) -> Values:
        angle = self._unless_held(self._raw_with_sharing, self.held_values)
        return angle - 2 * np.pi * namespace(angle).round(angle / (2 * np.pi))


class PositiveParameter(Parameter):
    """A positive parameter, stored as its logarithm."""

    limit: float = eqx.field(static=True, default=np.inf)
    """The upper bound in fitting. Beyond it the density would lose precision."""
    may_vanish: bool = eqx.field(static=True, default=False)
    """Whether 0 is an allowed value."""
    collapses_at_limit: bool = eqx.field(static=True, default=False)
    """Whether the density is a spike at `limit`, as it is for a scale at its floor."""
    floor: float = eqx.field(static=True, default=0.0)
    """The lower bound in fitting, for a scale that is not in the response's units."""

    @classmethod
    def of(cls, value: Values, name: str, axes: tuple[str, ...], **options: Any) -> Self:
        zero = options.get("may_vanish", False)
        demand = "finite and " + ("not negative" if zero else "positive")
        _check(value, lambda v: np.isfinite(v) & ((v > 0) | (zero & (v == 0))), name, demand)
        return cls(finite_log(value), name, axes, **options)

    @property
    def log(self) -> Values:
        return restore_log_zero(
            self._unless_held(self._raw_with_sharing, finite_log(self.held_values))
        )

    @property
    def value(self) -> Values:
        return self._unless_held(namespace(self.raw).exp(self._raw_with_sharing), self.held_values)

    def _to_unconstrained(self, value: Values) -> Values:
        return finite_log(value)


class ProbabilityParameter(PositiveParameter):
    """A probability, stored as its log-odds. `limit` applies to the odds."""

    @classmethod
    def of(cls, value: Values, name: str, axes: tuple[str, ...], **options: Any) -> Self:
        _check(value, lambda v: (v >= 0) & (v <= 1), name, "from 0 to 1")
        options = {"may_vanish": True, "limit": 1e12} | options
        return cls(finite_log(value) - finite_log(1 - value), name, axes, **options)

    @property
    def log(self) -> Values:
        return restore_log_zero(-namespace(self.raw).logaddexp(0, -self.unconstrained))

    @property
    def log_complement(self) -> Values:
        return restore_log_zero(-namespace(self.raw).logaddexp(0, self.unconstrained))

    @property
    def value(self) -> Values:
        return self._unless_held(namespace(self.raw).exp(self.log), self.held_values)

    def _to_unconstrained(self, value: Values) -> Values:
        return finite_log(value) - finite_log(1 - value)


class Simplex(Parameter):
    """Probabilities that sum to 1 over the last axis, or over all axes if `joint`."""

    joint: bool = eqx.field(static=True, default=False)
    pseudocount: float | tuple[float, ...] = eqx.field(static=True, default=0.0)
    """The prior count added to every entry, or a flat tuple with one count for each entry."""

    @classmethod
    def of(cls, value: Values, name: str, axes: tuple[str, ...], **options: Any) -> Self:
        """Check and wrap probabilities. One given as 0 is a structural zero, and is held."""
        _check(value, lambda v: (v >= 0) & (v <= 1 + 1e-6), name, "probabilities from 0 to 1")
        simplex = cls(finite_log(value), name, axes, **options)
        if is_traced(value):
            return simplex
        totals = np.asarray(value.sum(simplex.over, dtype=float))
        for index in np.argwhere(abs(totals - 1) > _SUM_TOLERANCE)[:1]:
            row = f"row {index.tolist()} of " if index.size else ""
            raise ValueError(f"{row}{name} must sum to 1, not {totals[tuple(index)]:.6g}")
        return simplex.with_held(np.where(value == 0, 0, np.nan))

    @property
    def over(self) -> tuple[int, ...]:
        """The axes over which the probabilities sum to 1."""
        return tuple(range(-len(self.axes), 0)) if self.joint else (-1,)

    @property
    def count(self) -> int:
        return int(np.maximum(self.free.sum(self.over) - 1, 0).sum())

    @property
    def log(self) -> Values:
        if self.held is None:
            return log_softmax(restore_log_zero(self._raw_with_sharing), self.over)
        return self._log_with_held_entries()

    @numpy_rules()
    def _log_with_held_entries(self) -> Values:
        """Return log-probabilities in which the other entries divide what the held ones leave."""
        shares = namespace(self.raw).where(
            np.isnan(self.held_values), restore_log_zero(self._raw_with_sharing), -np.inf
        )
        shares = log_softmax(shares, self.over)
        xp, in_leaf = namespace(self.raw), self._is_held_in_leaf
        remaining = 1 - np.nansum(np.where(in_leaf, 0, self.held_values), self.over, keepdims=True)
        if in_leaf.any():
            remaining = remaining - xp.exp(xp.where(in_leaf, self.raw, -np.inf)).sum(
                self.over, keepdims=True
            )
        shares = shares + restore_log_zero(finite_log(remaining)).astype(shares.dtype)
        shares = xp.where(in_leaf, restore_log_zero(self.raw), shares)
        return self._unless_held(shares, restore_log_zero(finite_log(self.held_values)))

    @property
    def value(self) -> Values:
        return self._unless_held(namespace(self.raw).exp(self.log), self.held_values)

    @property
    def unconstrained(self) -> Values:
        return namespace(self.raw).maximum(self.log, LOG_ZERO)

    @property
    def _absolute_raw(self) -> Values:
        return self.unconstrained

    @property
    def _pseudocounts(self) -> Values | float:
        counts = self.pseudocount
        return (
            np.reshape(counts, self.shape).astype(self.raw.dtype)
            if isinstance(counts, tuple)
            else counts
        )

    @property
    @numpy_rules()
    def log_prior(self) -> Values:
        """The log-density of the Dirichlet prior that the pseudocounts define, up to a constant."""
        counted = self.free & (self._pseudocounts > 0)
        return (self._pseudocounts * namespace(self.raw).where(counted, self.log, 0)).sum()

    def with_pseudocounts(self, counts: Any) -> Self:
        values = np.asarray(as_floats(counts, "pseudocounts"), float)
        if not ((values >= 0) & (values < np.inf)).all():
            raise ValueError(f"pseudocounts must be finite and not negative, not {counts}")
        if not values.ndim:
            return replace(self, pseudocount=float(values))
        if values.shape != self.shape[len(self.shape) - values.ndim :]:
            raise ValueError(
                f"pseudocounts for {self.name} must have shape {self.shape}, not {values.shape}"
            )
        return replace(
            self, pseudocount=tuple(np.broadcast_to(values, self.shape).ravel().tolist())
        )

    def share(self, mask: Bool[np.ndarray, "..."]) -> Self:
        if mask.any() and (mask != mask[..., :1]).any():
            raise ValueError(f"the rows of {self.name} sum to 1, so each can only be shared whole")
        return super().share(mask)

    def permuted(self, order: Values) -> Self:
        moved = super().permuted(order)
        if is_traced(order) or not isinstance(self.pseudocount, tuple):
            return moved
        return moved.with_pseudocounts(
            self._reordered(np.reshape(self.pseudocount, self.shape), order)
        )

    def _to_unconstrained(self, value: Values) -> Values:
        return finite_log(value)

    def maximized(self, counts: Values) -> Self:
        """Return the M-step's probabilities for some expected counts, plus any pseudocounts.

        A row whose free entries have no counts is left as it is.
        """
        xp = namespace(counts)
        counts = xp.where(self.free, counts + self._pseudocounts, 0)
        totals = counts.sum(self.over, keepdims=True)
        return self.set(counts / xp.where(totals > 0, totals, 1), totals > 0)
