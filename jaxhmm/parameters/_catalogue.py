"""Everything that is done to all the parameters of a model at once."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxhmm._arguments import require
from jaxhmm._tracing import namespace
from jaxhmm.parameters._covariance import Covariance
from jaxhmm.parameters._parameter import (
    INDEX,
    LABEL,
    RESPONSE,
    STATE,
    TERM,
    Parameter,
    PositiveParameter,
    RealParameter,
    Values,
    replace,
)

T = TypeVar("T")

SCALE_FLOOR = 1e-6
"""No fitted standard deviation goes below this fraction of its response's own."""


def map_parameters(
    function: Callable[[Parameter], Parameter], tree: T, states: int | None = None
) -> T:
    """Apply a function to each parameter. A user's plain array is shown to it as a real one."""

    def visit(path: tuple, node: PyTree) -> PyTree:
        if isinstance(node, Parameter):
            return function(node)
        if not eqx.is_inexact_array(node):
            return node
        name = jax.tree_util.keystr(path, simple=True, separator=".").removeprefix("emission.")
        axes = tuple(STATE if (i, n) == (0, states) else INDEX for i, n in enumerate(node.shape))
        result = function(RealParameter(node, name, axes))
        if result.held is not None:
            raise ValueError(f"{name} is a plain array; to hold it, make it a static field")
        return result.raw

    return jax.tree.map_with_path(visit, tree, is_leaf=lambda node: isinstance(node, Parameter))


def parameters(tree: PyTree, states: int | None = None) -> list[Parameter]:
    """In the order of the tree's leaves."""
    found: list[Parameter] = []

    def note(parameter: Parameter) -> Parameter:
        found.append(parameter)
        return parameter

    map_parameters(note, tree, states)
    return found


def natural(tree: PyTree) -> Float[Values, " entries"]:
    """All natural values as one vector."""
    return namespace(tree).concatenate([p.value.ravel() for p in parameters(tree)])


def are_plain(tree: PyTree) -> list[bool]:
    """For each of `parameters`, whether it is a user's array."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Parameter))
    return [
        eqx.is_inexact_array(n)
        for n in nodes
        if isinstance(n, Parameter) or eqx.is_inexact_array(n)
    ]


def entry_names(parameter: Parameter, responses: Sequence[str]) -> np.ndarray:
    """Such as `transition[0,1]` or `coefficients[1,age]`, in the parameter's shape."""
    named = {LABEL: parameter.labels, TERM: parameter.labels, RESPONSE: responses}
    if parameter.column is not None:
        named[RESPONSE] = [responses[parameter.column]]
    ticks = [
        named[a] if len(named.get(a, ())) == n else range(n)
        for a, n in zip(parameter.axes, parameter.shape, strict=True)
    ]
    names = [
        f"{parameter.name}[{','.join(map(str, index))}]" if index else parameter.name
        for index in itertools.product(*ticks)
    ]
    return np.array(names, object).reshape(parameter.shape)


def with_fixed(tree: T, names: Sequence[str], responses: Sequence[str]) -> T:
    def matches(name: str, parameter: Parameter) -> np.ndarray:
        spelled = re.escape(re.sub(r",\s+", ",", name))
        pattern = re.compile(re.sub(r"(?<=[\[,]):(?=,|\\\])", "[^,]+", spelled) + r"(\[.*\])?")
        entries = entry_names(parameter, responses)
        return np.array([bool(pattern.fullmatch(e)) for e in entries.flat]).reshape(entries.shape)

    for name in names:
        if not any(matches(name, p).any() for p in parameters(tree)):
            require(
                name,
                (e for p in parameters(tree) for e in entry_names(p, responses).flat),
                "parameter",
            )
    if not names:
        return tree
    return map_parameters(lambda p: p.hold(np.any([matches(n, p) for n in names], 0)), tree)


def response_units(parameter: Parameter, spread: Float[Values, " response"]) -> Values:
    """The spread of the response that each entry is measured in; 1 if it has no units."""
    xp, shape = namespace(spread), parameter.raw.shape
    if not parameter.in_response_units:
        return xp.ones(shape)
    sizes = dict(zip(parameter.axes, shape, strict=True))
    if sizes.get(RESPONSE) != len(spread) or parameter.column is not None:
        return xp.broadcast_to(spread[parameter.column or 0], shape)
    axis = parameter.axes.index(RESPONSE)
    return xp.broadcast_to(
        spread.reshape([-1 if i == axis else 1 for i in range(len(shape))]), shape
    )


def bounds(parameter: Parameter, spread: Float[Values, " response"]) -> tuple[Values, Values]:
    """The range of raw values within which fitting stays."""
    xp, shape = namespace(spread), parameter.raw.shape
    lower, upper = xp.full(shape, -np.inf), np.full(shape, np.inf)
    if parameter.in_response_units and not isinstance(parameter, RealParameter):
        lower = xp.log(SCALE_FLOOR * response_units(parameter, spread))
    if isinstance(parameter, Covariance):
        lower = xp.where(np.eye(shape[-1], dtype=bool), lower, -np.inf)
    if isinstance(parameter, PositiveParameter):
        upper = np.full(shape, np.log(parameter.limit))
    return lower, upper


def within_bounds(new: T, old: T, spread: Float[Values, " response"]) -> T:
    """A value that began out of bounds is not forced in, which could lower the likelihood."""
    before = iter(parameters(old))

    def clip(parameter: Parameter) -> Parameter:
        xp, start = namespace(parameter.raw), next(before).raw
        lower, upper = bounds(parameter, spread)
        raw = xp.clip(parameter.raw, xp.minimum(lower, start), xp.maximum(upper, start))
        return replace(parameter, raw=raw.astype(start.dtype))

    return map_parameters(clip, new)
