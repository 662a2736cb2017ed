"""Constrained parameters, each stored as one unconstrained array.

A parameter knows its name, what its axes mean and which entries are held. That is all that
counting, fixing, relabelling, reporting and saving need, so no family repeats them.
Values stay in NumPy until JAX hands in its own arrays, which keeps float64 without x64 mode.
"""

import abc
import copy
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxhmm.data._arrays import as_floats, is_traced

T = TypeVar("T")

STATE, RESPONSE, INDEX, LABEL, TERM = "state", "response", "index", "label", "term"
"""The roles of an axis. The entries along LABEL and TERM are named by `Parameter.labels`."""

LOG_ZERO = -1e4
"""Stands for log 0 among the leaves, which must be finite for optimizers."""


def namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(arrays)) else np


def replace(module: T, **changes: Any) -> T:
    """A copy of a module with some fields changed, bypassing its constructor."""
    changed = copy.copy(module)
    for name, value in changes.items():
        object.__setattr__(changed, name, value)
    return changed


def as_values(values: Any, name: str) -> Any:
    return as_floats(values, name) if is_traced(values) else np.array(as_floats(values, name))


def finite_log(x: Any) -> Any:
    xp = namespace(x)
    return xp.where(x <= 0, LOG_ZERO, xp.log(xp.where(x <= 0, 1, x)))


def exact_log(raw: Any) -> Any:
    return namespace(raw).where(raw < LOG_ZERO / 2, -np.inf, raw)


def log_softmax(logits: Any, axis: Any) -> Any:
    """A row of -inf stays -inf, and no -inf has a derivative."""
    xp = namespace(logits)
    top = (jax.lax.stop_gradient(logits) if xp is jnp else logits).max(axis, keepdims=True)
    shifted = logits - xp.where(top == -np.inf, 0, top)
    total = xp.exp(shifted).sum(axis, keepdims=True)
    return shifted - xp.log(xp.where(total == 0, 1, total))


class Parameter(eqx.Module):
    raw: Any
    name: str = eqx.field(static=True)
    axes: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[Any, ...] = eqx.field(static=True, default=())
    held: bytes | None = eqx.field(static=True, default=None)
    """The held values as float64, with NaN for a free entry. Static, so no optimizer sees it."""
    in_response_units: bool = eqx.field(static=True, default=False)
    column: int | None = eqx.field(static=True, default=None)
    """The response that it belongs to, if not all of them."""

    @property
    @abc.abstractmethod
    def value(self) -> Any: ...

    @abc.abstractmethod
    def _encoded(self, value: Any) -> Any: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """Without the leading axes of a stack of models, such as `vmap` returns."""
        return self.raw.shape[self.raw.ndim - len(self.axes) :]

    @property
    def held_values(self) -> np.ndarray:
        if self.held is None:
            return np.full(self.shape, np.nan)
        return np.frombuffer(self.held, "<f8").reshape(self.shape)

    @property
    def free(self) -> np.ndarray:
        return np.isnan(self.held_values)

    @property
    def count(self) -> int:
        return int(self.free.sum())

    def with_held(self, values: np.ndarray) -> Self:
        values = np.broadcast_to(values, self.raw.shape).astype("<f8")
        return replace(self, held=None if np.isnan(values).all() else values.tobytes())

    def hold(self, mask: np.ndarray) -> Self:
        value = np.asarray(self.value, float)
        if not isinstance(self, Real):  # Undo the rounding of exp(log(x)), so that .3 stays .3.
            value = np.char.mod("%.15g", value).astype(float)
        return self.with_held(np.where(mask & self.free, value, self.held_values))

    def set(self, value: Any, where: Any = True) -> Self:
        """New natural values for the free entries that `where` selects."""
        raw = self._encoded(value).reshape(self.raw.shape)
        xp = namespace(raw, self.raw)
        where = xp.broadcast_to(where, value.shape).reshape(raw.shape)
        return replace(self, raw=xp.where(where & self.free, raw, self.raw).astype(self.raw.dtype))

    def permuted(self, order: np.ndarray) -> Self:
        raw, held = self.raw, self.held_values
        for axis in np.flatnonzero(np.array(self.axes) == STATE):
            raw, held = raw.take(order, axis), held.take(order, axis)
        return replace(self, raw=raw).with_held(held)

    def _unless_held(self, value: Any, held: np.ndarray) -> Any:
        if self.held is None:
            return value
        return namespace(value).where(self.free, value, held.astype(value.dtype))


def _check(value: Any, is_valid: Any, name: str, demand: str) -> None:
    if not is_traced(value) and not (valid := is_valid(value)).all():
        raise ValueError(f"{name} must be {demand}, but holds {value[~valid].flat[0]}")


class Real(Parameter):
    @classmethod
    def of(cls, value: Any, name: str, axes: tuple[str, ...], **options: Any) -> Self:
        _check(value, np.isfinite, name, "finite")
        return cls(value, name, axes, **options)

    @property
    def value(self) -> Any:
        return self._unless_held(self.raw, self.held_values)

    def _encoded(self, value: Any) -> Any:
        return value


class Positive(Parameter):
    limit: float = eqx.field(static=True, default=np.inf)
    """Where fitting stops raising it, because the density would lose its digits beyond."""
    may_vanish: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, value: Any, name: str, axes: tuple[str, ...], **options: Any) -> Self:
        zero = options.get("may_vanish", False)
        demand = "finite and " + ("not negative" if zero else "positive")
        _check(value, lambda v: np.isfinite(v) & ((v > 0) | (zero & (v == 0))), name, demand)
        return cls(finite_log(value), name, axes, **options)

    @property
    def log(self) -> Any:
        return exact_log(self._unless_held(self.raw, finite_log(self.held_values)))

    @property
    def value(self) -> Any:
        return self._unless_held(namespace(self.raw).exp(self.raw), self.held_values)

    def _encoded(self, value: Any) -> Any:
        return finite_log(value)


class Simplex(Parameter):
    """Probabilities that sum to 1 over the last axis, or over all axes if `joint`."""

    joint: bool = eqx.field(static=True, default=False)
    pseudocount: float = eqx.field(static=True, default=0.0)

    @classmethod
    def of(cls, value: Any, name: str, axes: tuple[str, ...], **options: Any) -> Self:
        """A probability given as 0 is a structural zero, and is held."""
        _check(value, lambda v: (v >= 0) & (v <= 1 + 1e-6), name, "probabilities from 0 to 1")
        simplex = cls(finite_log(value), name, axes, **options)
        if is_traced(value):
            return simplex
        totals = np.asarray(value.sum(simplex.over, dtype=float))
        for index in np.argwhere(abs(totals - 1) > 1e-5)[:1]:
            row = f"row {index.tolist()} of " if index.size else ""
            raise ValueError(f"{row}{name} must sum to 1, not {totals[tuple(index)]:.6g}")
        return simplex.with_held(np.where(value == 0, 0, np.nan))

    @property
    def over(self) -> tuple[int, ...]:
        return tuple(range(-len(self.axes), 0)) if self.joint else (-1,)

    @property
    def count(self) -> int:
        return int(np.maximum(self.free.sum(self.over) - 1, 0).sum())

    @property
    def log(self) -> Any:
        shares = log_softmax(self._unless_held(exact_log(self.raw), np.array(-np.inf)), self.over)
        if self.held is None:
            return shares
        left = 1 - np.nansum(self.held_values, self.over, keepdims=True)
        shares = shares + exact_log(finite_log(left)).astype(shares.dtype)
        return self._unless_held(shares, exact_log(finite_log(self.held_values)))

    @property
    def value(self) -> Any:
        return self._unless_held(namespace(self.raw).exp(self.log), self.held_values)

    @property
    def log_prior(self) -> Any:
        return self.pseudocount * namespace(self.raw).where(self.free, self.log, 0).sum()

    def _encoded(self, value: Any) -> Any:
        return finite_log(value)

    def maximized(self, counts: Any) -> Self:
        """The best probabilities for some expected counts. A row with none is left as it is."""
        xp = namespace(counts)
        counts = xp.where(self.free, counts + self.pseudocount, 0)
        totals = counts.sum(self.over, keepdims=True)
        return self.set(counts / xp.where(totals > 0, totals, 1), totals > 0)
