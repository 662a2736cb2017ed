"""Operations on all the parameters of a model, or of any other pytree, at once."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxhmm._arguments import check_choice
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
    Simplex,
    Values,
    replace,
)

T = TypeVar("T")

SCALE_FLOOR = 1e-6
"""No fitted standard deviation goes below this fraction of its response's own."""


def map_parameters(
    function: Callable[[Parameter], Parameter], tree: T, states: int | None = None
) -> T:
    """Apply a function to each parameter of a pytree.

    A user's plain float array is passed to the function as a `RealParameter`, and unwrapped again.
    Its first axis counts as the state axis if its length is `states`.
    """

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
    """Return the parameters of a pytree, in the order of its leaves."""
    found: list[Parameter] = []

    def note(parameter: Parameter) -> Parameter:
        found.append(parameter)
        return parameter

    map_parameters(note, tree, states)
    return found


def log_prior_of(tree: PyTree) -> Values | float:
    return sum(p.log_prior for p in parameters(tree) if isinstance(p, Simplex) and p.pseudocount)


def are_plain_arrays(tree: PyTree) -> list[bool]:
    """Return, for each of `parameters(tree)`, whether it is a user's plain array."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Parameter))
    return [
        eqx.is_inexact_array(n)
        for n in nodes
        if isinstance(n, Parameter) or eqx.is_inexact_array(n)
    ]


def entry_names(parameter: Parameter, responses: Sequence[str]) -> np.ndarray:
    """Name each entry, as in `transition[0,1]` or `coefficients[1,age]`.

    The result is an array of the parameter's shape.
    """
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


def shown_names(parameter: Parameter, responses: Sequence[str]) -> np.ndarray:
    """Return `entry_names`, with a colon in place of the state for each shared entry."""
    names, start = entry_names(parameter, responses), len(parameter.name) + 1
    shared = parameter.is_shared
    names[shared] = [name[:start] + re.sub(r"^\d+", ":", name[start:]) for name in names[shared]]
    return names


def _change_named_entries(
    change: Callable[[Parameter, np.ndarray], Parameter],
    tree: T,
    names: Sequence[str],
    responses: Sequence[str],
) -> T:
    """Apply `change(parameter, mask)` to each parameter, with a mask of the entries named.

    A colon in a name matches every index on its axis. A name without its column or class prefix
    matches in every column or class: `scale` matches `step.scale`.
    """

    def matches(pattern: str, parameter: Parameter) -> np.ndarray:
        entries = entry_names(parameter, responses)
        return np.array([bool(re.fullmatch(pattern, e)) for e in entries.flat]).reshape(
            entries.shape
        )

    def pattern_of(name: str) -> str:
        spelled = re.escape(re.sub(r",\s+", ",", str(name)))
        exact = re.sub(r"(?<=[\[,]):(?=,|\\\])", "[^,]+", spelled) + r"(\[.*\])?"
        for pattern in (exact, r".+\." + exact):
            if any(matches(pattern, p).any() for p in parameters(tree)):
                return pattern
        check_choice(
            name, (e for p in parameters(tree) for e in entry_names(p, responses).flat), "parameter"
        )
        return exact

    if not (patterns := list(map(pattern_of, names))):
        return tree
    return map_parameters(lambda p: change(p, np.any([matches(n, p) for n in patterns], 0)), tree)


def with_fixed(tree: T, names: Sequence[str], responses: Sequence[str]) -> T:
    """Return a copy of a pytree in which the named entries are held at their present values."""
    return _change_named_entries(lambda p, mask: p.hold(mask), tree, names, responses)


def with_shared(tree: T, names: Sequence[str], responses: Sequence[str]) -> T:
    """Return a copy of a pytree in which all states share the named entries."""
    return _change_named_entries(lambda p, mask: p.share(mask), tree, names, responses)


def with_name_prefix(tree: T, prefix: str, **changes: object) -> T:
    """Prefix each parameter's name, so that the pytree can be one part of a larger model.

    `changes` sets other fields of every parameter.
    """
    return map_parameters(lambda p: replace(p, name=prefix + p.name, **changes), tree)


def without_name_prefix(tree: T, prefix: str, **changes: object) -> T:
    """Undo `with_name_prefix`. `changes` sets other fields of every parameter."""
    return map_parameters(lambda p: replace(p, name=p.name.removeprefix(prefix), **changes), tree)


def response_units(parameter: Parameter, spread: Float[Values, " response"]) -> Values:
    """Return, for each entry, the spread of the response it is measured in, or 1 if unitless."""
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
    """Return the lower and upper bounds on `parameter.raw` within which fitting stays."""
    xp, shape = namespace(spread), parameter.raw.shape
    lower, upper = xp.full(shape, -np.inf), np.full(shape, np.inf)
    if parameter.in_response_units and not isinstance(parameter, RealParameter):
        lower = xp.log(SCALE_FLOOR * response_units(parameter, spread))
    if isinstance(parameter, Covariance):
        lower = xp.where(np.eye(shape[-1], dtype=bool), lower, -np.inf)
    if isinstance(parameter, PositiveParameter):
        upper = np.full(shape, np.log(parameter.limit))
        lower = xp.full(shape, np.log(parameter.floor)) if parameter.floor else lower
    return lower, upper


def clip_to_bounds(new: T, old: T, spread: Float[Values, " response"]) -> T:
    """Clip the parameters of `new` to their bounds, widened to include the values in `old`.

    A value that began out of bounds is not forced in, because that could lower the likelihood.
    """
    before = iter(parameters(old))

    def clip(parameter: Parameter) -> Parameter:
        xp, start = namespace(parameter.raw), next(before).raw
        lower, upper = bounds(parameter, spread)
        raw = xp.clip(parameter.raw, xp.minimum(lower, start), xp.maximum(upper, start))
        return replace(parameter, raw=raw.astype(start.dtype))

    return map_parameters(clip, new)


def permute_parts(parts: Sequence[T], order: Values) -> tuple[T, ...]:
    """Permute the values among pytrees of the same structure.

    Part i takes the values of part `order[i]`, and keeps its own names.
    """
    xp = namespace(parts, order)
    stacks = [xp.stack([p.raw for p in same]) for same in zip(*map(parameters, parts), strict=True)]

    def with_new_values(part: T, i: int) -> T:
        values = (stack[order[i]] for stack in stacks)
        return map_parameters(lambda p: replace(p, raw=next(values)), part)

    return tuple(with_new_values(part, i) for i, part in enumerate(parts))
