"""How a declaration such as `rate: Positive` becomes a field, a property and a constructor.

The field, `_rate`, holds the unconstrained parameter. The property, `rate`, is its natural value.
"""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

from jaxhmm._tracing import namespace
from jaxhmm.parameters import Declaration, Values, as_values


def install_declared(cls: type) -> dict[str, Declaration]:
    """Rewrite a class that is about to become a dataclass, and return its declarations."""
    annotations = inspect.get_annotations(cls)
    found = {
        name: Declaration.read(_evaluate_annotation(cls, note))
        for name, note in annotations.items()
    }
    declared = {name: declaration for name, declaration in found.items() if declaration}
    if not declared:
        return {}
    cls.__annotations__ = {f"_{n}" if n in declared else n: a for n, a in annotations.items()}
    for name in declared:
        if name in vars(cls):
            setattr(cls, f"_{name}", vars(cls)[name])  # Move the default value to the field.
        setattr(cls, name, property(lambda self, name=name: getattr(self, f"_{name}").value))  # type: ignore[misc]
    if "__init__" not in vars(cls):
        cls.__init__ = _constructor(cls, declared)  # type: ignore[misc]
    return declared


def _evaluate_annotation(cls: type, annotation: object) -> object:
    """Evaluate an annotation that is a string, as under `from __future__ import annotations`.

    Return None if it cannot be evaluated.
    """
    if not isinstance(annotation, str):
        return annotation
    try:
        return eval(annotation, vars(sys.modules[cls.__module__]))
    except (NameError, AttributeError, SyntaxError, KeyError, TypeError):
        return None


def _constructor(cls: Any, own: Mapping[str, Declaration]) -> Callable:
    """Build an `__init__` that takes each declared parameter under its name without underscore."""
    declared = {*cls._declarations, *own}
    defaults = {f.name: _default(f) for f in dataclasses.fields(cls)}
    for name, note in cls.__annotations__.items():
        if "ClassVar" not in str(note):
            defaults[name] = _default(vars(cls).get(name, dataclasses.MISSING))
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    arguments = [
        inspect.Parameter(name[1:] if name[1:] in declared else name, kind, default=default)
        for name, default in {"self": inspect.Parameter.empty, **defaults}.items()
    ]
    signature = inspect.Signature(sorted(arguments, key=lambda a: a.default is not a.empty))

    def __init__(self: Any, *values: object, **named: object) -> None:
        bound = signature.bind(self, *values, **named)
        bound.apply_defaults()
        given = dict(list(bound.arguments.items())[1:])
        self.declare_values(**{name: given.pop(name) for name in list(given) if name in declared})
        for name, value in given.items():
            setattr(self, name, value)

    __init__.__signature__ = signature  # type: ignore[attr-defined]
    return __init__


def _default(given: object) -> object:
    """Return a field's default value, or `inspect.Parameter.empty` if it has none."""
    if isinstance(given, dataclasses.Field):
        factory = given.default_factory
        given = given.default if factory is dataclasses.MISSING else factory()
    return inspect.Parameter.empty if given is dataclasses.MISSING else given


def required(cls: Any) -> list[str]:
    """Return the fields without a default, under the names that the constructor has for them."""
    names = [f.name for f in dataclasses.fields(cls) if _default(f) is inspect.Parameter.empty]
    return [name[1:] if name[1:] in cls._declarations else name for name in names]


def in_one_shape(values: Mapping[str, object], *, strict: bool) -> dict[str, Values]:
    """Convert values to arrays of one dtype, and expand scalars to the first array's shape.

    With `strict`, all arrays must have the same shape, of rank 1 or 2. Otherwise only their first
    axes must agree.
    """
    arrays = {name: as_values(value, name) for name, value in values.items()}
    full = [array for array in arrays.values() if array.ndim]
    shapes = {array.shape if strict else array.shape[:1] for array in full}
    if len(shapes) != 1 or (strict and full[0].ndim > 2) or 0 in full[0].shape:
        found = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        requirement = "one shape, (k,) or (k, d)" if strict else "a first axis of states"
        raise ValueError(f"parameters must share {requirement}, not {found}")
    xp = namespace(arrays)
    dtype = xp.result_type(*full)
    return {n: xp.full(a.shape or full[0].shape, a, dtype) for n, a in arrays.items()}
