"""The map between a model and a *point*: its unconstrained parameters as one flat vector.

The solvers work on points. An element of a point is called an *entry*.
"""

import math
from collections.abc import Callable, Hashable
from functools import cache, cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxhmm._tracing import Alike, namespace
from jaxhmm.chains import LatentClasses
from jaxhmm.data import Data
from jaxhmm.emissions import ByClass
from jaxhmm.models import HMM, checked, inner_size, is_closed_form, response_labels, terms_of
from jaxhmm.parameters import (
    STATE,
    TERM,
    Covariance,
    Logit,
    Parameter,
    PositiveParameter,
    ProbabilityParameter,
    RealParameter,
    Simplex,
    are_plain_arrays,
    bounds,
    parameters,
    response_units,
)

Points = Float[Alike, "*stack entry"]
EntryMask = Bool[Alike, "*stack entry"]
"""A mask over the entries of a point."""
Columns = Float[Alike, "*stack column"]


class Scales(NamedTuple):
    """The scale and bounds of each entry, which make a fit independent of the data's units.

    A point's *standard* form is what it would be if every column had spread 1, and every covariate
    mean 0.
    """

    unit: Points
    """What each entry is divided by in the standard form."""
    centre: Points
    """For a slope whose intercept can absorb a shift, its covariate's mean. Otherwise 0."""
    lower: Points
    upper: Points


class Layout:
    """This class converts between models and points, and describes each entry of a point.

    Layouts are equal if their models have the same form, so a layout can be the key of a compiled
    program. The methods take NumPy or JAX arrays, and a stack of points as well as a single one.

    JAX remembers a constant's dtype when the precision changes, so the methods must not trace any
    64-bit array that the layout keeps.
    """

    def __init__(self, template: HMM) -> None:
        self.template, self.traits = template, template.emission.describe()
        self.parameters = parameters(template, template.states)
        self._leaves, self._tree = jax.tree.flatten(template)
        self._trained = [i for i, leaf in enumerate(self._leaves) if eqx.is_inexact_array(leaf)]
        self._ends = np.cumsum([p.raw.size for p in self.parameters]).tolist()
        self._dimensions = cache(self._find_dimensions)
        self.states, self.order, self.size = template.states, template.order, self._ends[-1]
        self.histories = self.states**self.order
        self.moves = (inner := inner_size(template))[0] ** (inner[1] + 1)
        """The number of entries in the transition table that the recursions run on."""
        self.terms, self.responses = terms_of(template), response_labels(template)
        self.count, self.closed_form = template.n_parameters, is_closed_form(template)
        self.free = self.per_entry(lambda p: p.free)
        self.is_slope = self.per_entry(
            lambda p: _along(p, TERM, [t != "intercept" for t in p.labels], False)
        )
        self.is_share = self.per_entry(lambda p: isinstance(p, Simplex | ProbabilityParameter))
        self.is_logit = self.per_entry(lambda p: isinstance(p, Logit))
        self.may_vanish = self.per_entry(lambda p: getattr(p, "may_vanish", isinstance(p, Simplex)))
        self.is_shared = self.per_entry(lambda p: p.is_shared)
        own = self.per_entry(lambda p: _along(p, STATE, range(self.states), -1))
        self.state = np.where(self.is_shared, -1, own).astype(np.int32)
        """The state that each entry belongs to, or -1 if the states share it."""
        self.is_plain = np.repeat(are_plain_arrays(template), np.diff(self._ends, prepend=0))
        """Marks the undeclared arrays of a user's family, whose units and bounds are unknown."""
        in_chain = sum(p.raw.size for p in parameters(template.chain))
        self.in_emission = np.arange(self.size) >= in_chain

    @property
    def form(self) -> HMM:
        """The template with shapes in place of its trained arrays. Equal layouts share it."""
        return jax.tree.map(_description, self.template)

    @cached_property
    def _key(self) -> Hashable:
        return self._tree, tuple(map(_description, self._leaves))

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple:
        return Layout, (self.template,)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    @cached_property
    def symmetric(self) -> bool:
        """Whether relabelling the states leaves the model's form unchanged."""
        states, form = np.arange(self.states), self.model(np.zeros(self.size))
        swaps = [np.roll(states, 1), np.concatenate([states[:2][::-1], states[2:]])]
        return {jax.tree.structure(form.relabel(swap)) for swap in swaps} == {self._tree}

    @cached_property
    def classes_are_exchangeable(self) -> bool:
        """Whether the model has latent classes that can be relabelled without changing its form."""
        chain, emission = self.template.chain, self.template.emission
        if not isinstance(chain, LatentClasses):
            return False
        emissions = (
            [emission[c] for c in range(self.traits.classes)]
            if isinstance(emission, ByClass)
            else []
        )
        weights = self.parameters[0].free
        is_even = (
            weights.all() if weights.ndim == 1 else weights[1:].all(0).sum() == weights.any(0).sum()
        )
        return bool(is_even) and all(
            len(set(map(jax.tree.structure, parts))) < 2 for parts in (chain.chains, emissions)
        )

    @cached_property
    def template_point(self) -> np.ndarray:
        """The template's point, in float64."""
        return np.asarray(self.point(self.template), float)

    def checked(self, data: Data) -> Data:
        """Return the data, after checking that the model can read them."""
        return checked(self.template, data, self.traits)

    def per_entry(self, function: Callable[[Parameter], ArrayLike]) -> np.ndarray:
        """Apply `function` to each parameter, and broadcast its result over that one's entries."""
        parts = [np.broadcast_to(function(p), p.raw.shape).ravel() for p in self.parameters]
        return np.concatenate(parts)

    def joined(self, parts: list[Alike]) -> Points:
        """Join an array for each parameter into a point, as the inverse of `split`.

        If only some arrays have leading stack axes, the others are broadcast along them.
        """
        pairs, xp = list(zip(parts, self.parameters, strict=True)), namespace(parts)
        stack = np.broadcast_shapes(*(a.shape[: a.ndim - p.raw.ndim] for a, p in pairs))
        full = [xp.broadcast_to(a, stack + p.raw.shape) for a, p in pairs]
        return xp.concatenate(
            [a.reshape(*stack, math.prod(a.shape[len(stack) :])) for a in full], -1
        )

    def split(self, point: Points) -> list[Alike]:
        """Split a point into an array for each parameter, in that parameter's shape."""
        return [
            point[..., end - p.raw.size : end].reshape(point.shape[:-1] + p.raw.shape)
            for p, end in zip(self.parameters, self._ends, strict=True)
        ]

    def point(self, model: HMM) -> Points:
        leaves = jax.tree.leaves(model)
        return self.joined([leaves[i] for i in self._trained])

    def model(self, point: Points) -> HMM:
        leaves = [x.view() if isinstance(x, np.ndarray) else x for x in self._leaves]
        for i, part in zip(self._trained, self.split(point), strict=True):
            leaves[i] = part
        return jax.tree.unflatten(self._tree, leaves)

    def natural(self, point: Points) -> Points:
        """Return the constrained value of each entry, such as a probability for its logarithm."""
        return self.joined([p.value for p in parameters(self.model(point))])

    def references(self, natural: Points) -> EntryMask:
        """Mark the largest free entry in each row of probabilities, which the others determine."""
        xp, found = namespace(natural), []
        for p, value in zip(self.parameters, self.split(natural), strict=True):
            marks = xp.zeros(value.shape, bool)
            if isinstance(p, Simplex):
                width = p.raw.size if p.joint else p.raw.shape[-1]
                largest = xp.where(p.free, value, -1).reshape(-1, width).argmax(-1)
                marks = (largest[:, None] == np.arange(width)).reshape(value.shape)
            found.append(marks)
        return self.joined(found)

    def scales(self, spread: Columns, term_spread: Columns, term_mean: Columns) -> Scales:
        """Compute the scales from the responses' spreads, and the spreads and means of `terms`."""
        xp = namespace(spread)
        numerator, denominator, lower, upper = map(np.copy, self._dimensions(spread.shape[-1]))
        one = xp.ones_like(spread[..., :1])
        sizes = xp.concatenate([one, spread, term_spread], -1)
        mean = xp.concatenate([0 * one, 0 * spread, term_mean], -1)[..., denominator]
        is_own = self.free & ~self.is_shared
        centre = xp.where(is_own & is_own[self._intercepts], mean, 0)
        unit = sizes[..., numerator] / xp.hypot(sizes[..., denominator], mean - centre)
        floor = lower + xp.log(sizes)[..., numerator * (numerator == denominator)]
        parts = unit, centre, floor, xp.broadcast_to(upper, unit.shape)
        return Scales(*(part.astype(spread.dtype) for part in parts))

    def to_standard(self, scales: Scales, point: Points) -> Points:
        return (point + self._at_centre(scales, point)) / scales.unit

    def from_standard(self, scales: Scales, standard: Points) -> Points:
        scaled = standard * scales.unit
        return scaled - self._at_centre(scales, scaled)

    def standard_gradient(self, scales: Scales, gradient: Points) -> Points:
        """Convert a gradient with respect to a point into one with respect to its standard form."""
        return (gradient - scales.centre * gradient[..., self._intercepts]) * scales.unit

    def _at_centre(self, scales: Scales, point: Points) -> Points:
        """Return what the slopes add to each intercept when the covariates are at their means."""
        if not self.is_slope.any():
            return 0
        xp, slopes = namespace(scales, point), np.flatnonzero(self.is_slope)
        effects = xp.where(scales.centre == 0, 0, scales.centre * point)
        place, total = (..., self._intercepts[slopes]), xp.zeros_like(effects)
        if xp is not np:
            return total.at[place].add(effects[..., slopes])
        np.add.at(total, place, effects[..., slopes])  # type: ignore[arg-type]
        return total

    @cached_property
    def _intercepts(self) -> np.ndarray:
        """For each slope, the index of its intercept. Any other entry has its own index.

        The intercepts of a `Logit` come first on its last axis.
        """
        places = self.split(np.arange(self.size, dtype=np.int32))
        named = {p.name: own for p, own in zip(self.parameters, places, strict=True)}
        for p, own in zip(self.parameters, places, strict=True):
            if p.is_intercept and f"{p.name}_coefficients" not in named:
                declared = own
            elif TERM in p.axes and (
                name := p.name.removesuffix("_coefficients")
            ) in named.keys() - {p.name}:
                own[...] = named[name][..., None]
            elif TERM in p.axes:
                own[...] = own[..., :1] if isinstance(p, Logit) else declared[..., None]
        return self.joined(places)

    def _find_dimensions(self, responses: int) -> tuple[np.ndarray, ...]:
        """Return each entry's unit of measurement as a ratio, and its bounds for spreads of 1.

        The four arrays are the numerator, the denominator, the lower bound and the upper bound. The
        first two are indices into [1, *spreads of responses, *spreads of terms].
        """

        def places(p: Parameter) -> tuple[Alike, Alike]:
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

    @cached_property
    def collapses_at_limit(self) -> np.ndarray:
        """A mask of the entries at whose upper limit the density is a spike."""
        return self.per_entry(lambda p: isinstance(p, PositiveParameter) and p.collapses_at_limit)


def _along(parameter: Parameter, role: str, values: object, otherwise: object) -> np.ndarray:
    """Shape `values` to broadcast along the parameter's first axis with this role.

    If the parameter has no such axis, return `otherwise`.
    """
    if role not in parameter.axes:
        return np.array(otherwise)
    later = len(parameter.axes) - parameter.axes.index(role) - 1
    return np.array(values).reshape(-1, *[1] * later)


def _description(leaf: Alike) -> Hashable:
    """Return what a leaf adds to a layout's key: its shape if it is trained, or else its value."""
    if eqx.is_inexact_array(leaf):
        return leaf.shape
    return (leaf.shape, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else leaf
