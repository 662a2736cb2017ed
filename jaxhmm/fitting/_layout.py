"""A model's leaves as one flat vector, which is what the driver works on."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxhmm.models import _catalogue
from jaxhmm.models._covariance import Covariance
from jaxhmm.models._hmm import HMM
from jaxhmm.models._parameters import STATE, TERM, Parameter, Positive, Real, Simplex


class Scales(NamedTuple):
    """What makes a fit independent of the data's units, for each entry of the vector."""

    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Layout:
    """Equal for models of the same form, so that it can key compiled programs."""

    def __init__(self, template: HMM) -> None:
        self.template = template
        self.parameters = _catalogue.parameters(template, template.states)
        self._leaves, self._tree = jax.tree.flatten(template)
        self._trained = [i for i, leaf in enumerate(self._leaves) if eqx.is_inexact_array(leaf)]
        self._ends = np.cumsum([p.raw.size for p in self.parameters]).tolist()
        self._key = self._tree, tuple(map(_description, self._leaves))
        self._hash = hash(self._key)
        self.histories = template.states**template.order
        self.count = template.n_parameters
        self.closed_form = template._closed_form
        self.free = self.per_entry(lambda p: p.free)
        self.is_slope = self.per_entry(
            lambda p: _along(p, TERM, [t != "intercept" for t in p.labels], False)
        )
        self.may_vanish = self.per_entry(
            lambda p: isinstance(p, Simplex) or (isinstance(p, Positive) and p.may_vanish)
        )
        self.state = self.per_entry(lambda p: _along(p, STATE, range(template.states), -1))
        """The state that each entry is about, or -1 if it is shared."""
        in_chain = sum(p.raw.size for p in _catalogue.parameters(template.chain))
        self.in_emission = np.arange(len(self.free)) >= in_chain

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    def per_entry(self, function: Callable[[Parameter], Any]) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(function(p), p.raw.shape).ravel() for p in self.parameters]
        )

    def vector(self, model: HMM) -> np.ndarray:
        leaves = jax.tree.leaves(model)
        return np.concatenate([np.asarray(leaves[i], float).ravel() for i in self._trained])

    def split(self, vector: Any) -> list[Any]:
        """The part of a vector that belongs to each parameter, in its shape."""
        pairs = zip(self.parameters, self._ends, strict=True)
        return [vector[end - p.raw.size : end].reshape(p.raw.shape) for p, end in pairs]

    def model(self, vector: Any) -> HMM:
        leaves = list(self._leaves)
        for i, part in zip(self._trained, self.split(vector), strict=True):
            leaves[i] = part
        return jax.tree.unflatten(self._tree, leaves)

    def scales(self, spread: np.ndarray, term_sizes: Mapping[str, float]) -> Scales:
        def unit(p: Parameter) -> np.ndarray:
            units = _catalogue.response_units(p, spread)
            if isinstance(p, Covariance):
                return units / units.swapaxes(-1, -2)
            if not isinstance(p, Real):
                return np.ones(())
            return units / _along(p, TERM, [term_sizes.get(t, 1.0) for t in p.labels], 1.0)

        lower = self.per_entry(lambda p: _catalogue.bounds(p, spread)[0])
        upper = self.per_entry(lambda p: _catalogue.bounds(p, spread)[1])
        return Scales(self.per_entry(unit), lower, upper)


def _along(parameter: Parameter, role: str, values: Any, otherwise: Any) -> np.ndarray:
    """Values laid along the parameter's first axis of a role, if it has one."""
    if role not in parameter.axes:
        return np.array(otherwise)
    return np.reshape(values, (-1,) + (1,) * (len(parameter.axes) - parameter.axes.index(role) - 1))


def _description(leaf: Any) -> Any:
    if eqx.is_inexact_array(leaf):
        return leaf.shape
    return (leaf.shape, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else leaf
