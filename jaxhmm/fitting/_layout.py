"""A model's leaves as one flat vector, which is what the driver works on."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxhmm.models import HMM, is_closed_form, response_labels, terms_of
from jaxhmm.parameters import (
    STATE,
    TERM,
    Covariance,
    Logit,
    Parameter,
    PositiveParameter,
    RealParameter,
    Simplex,
    are_plain,
    bounds,
    parameters,
    response_units,
)


class Coordinates(NamedTuple):
    """The vector as it would be if every column had spread 1, and every covariate mean 0."""

    unit: np.ndarray
    centre: np.ndarray
    """For a slope whose intercept can make up for it, its covariate's mean. Otherwise 0."""
    intercept: np.ndarray
    """The place of each slope's intercept."""

    def of(self, vector: np.ndarray) -> np.ndarray:
        return (vector + self._at_centre(vector)) / self.unit

    def vector(self, coordinates: Any) -> Any:
        scaled = coordinates * self.unit
        return scaled - self._at_centre(scaled)

    def gradient(self, gradient: Any) -> Any:
        return (gradient - self.centre * gradient[..., self.intercept]) * self.unit

    def _at_centre(self, vector: Any) -> Any:
        size, effects = len(vector), self.centre * vector
        if isinstance(effects, jax.Array):
            return jax.ops.segment_sum(effects, self.intercept, size)
        return np.bincount(self.intercept, np.where(self.centre == 0, 0, effects), size)


class Scales(NamedTuple):
    """What makes a fit independent of the data's units, for each entry of the vector."""

    coordinates: Coordinates
    lower: np.ndarray
    upper: np.ndarray
    spikes: Callable[[np.ndarray], np.ndarray] | None = None
    """For a user's family, which has no floor: the entries that have collapsed at a point."""

    @property
    def unit(self) -> np.ndarray:
        return self.coordinates.unit


class Layout:
    """Equal for models of the same form, so that it can key compiled programs."""

    def __init__(self, template: HMM) -> None:
        self.template = template
        self.parameters = parameters(template, template.states)
        self._leaves, self._tree = jax.tree.flatten(template)
        self._trained = [i for i, leaf in enumerate(self._leaves) if eqx.is_inexact_array(leaf)]
        self._ends = np.cumsum([p.raw.size for p in self.parameters]).tolist()
        self._key = self._tree, tuple(map(_description, self._leaves))
        self._hash = hash(self._key)
        self.states = template.states
        self.histories = self.states**template.order
        self.n_visits = self.histories * (1 + self.states)
        self.terms, self.responses = terms_of(template), response_labels(template)
        self.count = template.n_parameters
        self.closed_form = is_closed_form(template)
        self.free = self.per_entry(lambda p: p.free)
        self.is_slope = self.per_entry(
            lambda p: _along(p, TERM, [t != "intercept" for t in p.labels], False)
        )
        self.may_vanish = self.per_entry(
            lambda p: isinstance(p, Simplex) or (isinstance(p, PositiveParameter) and p.may_vanish)
        )
        self.is_gamma_shape = self.per_entry(lambda p: p.name.split(".")[-1] == "shape")
        self._dimensions = cache(self._find_dimensions)
        self.state = self.per_entry(lambda p: _along(p, STATE, range(self.states), -1))
        """The state that each entry is about, or -1 if it is shared."""
        in_chain = sum(p.raw.size for p in parameters(template.chain))
        self.is_plain = np.repeat(are_plain(template), np.diff(self._ends, prepend=0))
        """In an array of a user's family, whose units and bounds are unknown."""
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

    def scales(self, spread: np.ndarray, term_spread: np.ndarray, term_mean: np.ndarray) -> Scales:
        """From the spread of each response, and the spread and mean of each of `terms`."""
        over, under, lower, upper = self._dimensions(len(spread))
        sizes = np.concatenate([[1], spread, term_spread])
        mean = np.concatenate([np.zeros(1 + len(spread)), term_mean])[under]
        centre = mean * (self.free & self.free[self._intercepts])
        unit = sizes[over] / np.hypot(sizes[under], mean - centre)
        floor = lower + np.log(sizes[over * (over == under)])
        return Scales(Coordinates(unit, centre, self._intercepts), floor, upper)

    @cached_property
    def _intercepts(self) -> np.ndarray:
        """A logit's lead its last axis. A regression's are the mean or rate before its slopes."""
        places = self.split(np.arange(len(self.free)))
        for p, own in zip(self.parameters, places, strict=True):
            if p.name.split(".")[-1] in ("mean", "rate"):
                location = own
            elif TERM in p.axes:
                own[...] = own[..., :1] if isinstance(p, Logit) else location[..., None]
        return np.concatenate([own.ravel() for own in places])

    def _find_dimensions(self, responses: int) -> tuple[np.ndarray, ...]:
        """Each entry's unit as one size over another, and its bounds when all sizes are 1."""

        def places(p: Parameter) -> tuple[Any, Any]:
            own = response_units(p, np.arange(2, 2 + responses)) - 1
            if not isinstance(p, RealParameter):
                return own, own.swapaxes(-1, -2) if isinstance(p, Covariance) else own
            terms = {term: 1 + responses + i for i, term in enumerate(self.terms)}
            return own, _along(p, TERM, [terms.get(label, 0) for label in p.labels], 0)

        return (
            self.per_entry(lambda p: places(p)[0]).astype(int),
            self.per_entry(lambda p: places(p)[1]).astype(int),
            self.per_entry(lambda p: bounds(p, np.ones(responses))[0]),
            self.per_entry(lambda p: bounds(p, np.ones(responses))[1]),
        )


def _along(parameter: Parameter, role: str, values: Any, otherwise: Any) -> np.ndarray:
    """Values laid along the parameter's first axis of a role, if it has one."""
    if role not in parameter.axes:
        return np.array(otherwise)
    return np.reshape(values, (-1,) + (1,) * (len(parameter.axes) - parameter.axes.index(role) - 1))


def _description(leaf: Any) -> Any:
    if eqx.is_inexact_array(leaf):
        return leaf.shape
    return (leaf.shape, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else leaf
