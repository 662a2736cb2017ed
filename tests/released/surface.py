"""Describes the public surface, and finds what a later one has broken.

At a release, run `python -m tests.released.surface > tests/released/<commit>.json`.

A surface maps each name to None, or for a callable, a command or a tuple to its arguments, each as
`[name, kind, position, default]`. A default is its repr, and None if the argument is required.
"""

import inspect
import json
import sys
from collections.abc import Sequence
from pathlib import PurePath
from unittest import mock

import numpy as np
import typer

import jaxhmm
from jaxhmm.cli import main

MODULES = [jaxhmm, jaxhmm.inference, jaxhmm.data, jaxhmm.plots]
PROTOCOLS = {"__call__", "__getitem__", "__iter__", "__len__"}
STANDARD_BASES = (Sequence, UserWarning, str, tuple)
# Users receive these and do not build them, so their constructors may need private arguments.
RECEIVED = {"Data", "Fit", "Forecast", "Selection", "Stream"}
WITHOUT_CONSTRUCTOR = {"Fits"}
PASSING_ON = {"select", "fit_many"}
# Changes of kind that every earlier call survives.
WIDENINGS = {
    ("keyword_only", "positional_or_keyword"),
    ("positional_only", "positional_or_keyword"),
    ("option", "repeated option"),
}


def surface():
    found = commands(application()) | passed_on()
    for module in MODULES:
        found |= names(module)
    return found


def broken(old, new):
    """A line for each use of the old surface that the new one refuses or reads differently."""
    found = []
    for name, before in old.items():
        if name not in new:
            found.append(f"{name} is gone")
        elif (before is None) != (new[name] is None):
            found.append(f"{name} is {'now' if before is None else 'no longer'} callable")
        elif before is not None:
            found += [f"{name}: {change}" for change in _changes(before, new[name])]
    return found


def _changes(before, after):
    now = {name: rest for name, *rest in after}
    for name, kind, position, default in before:
        if name.startswith("_"):
            continue
        if name not in now:
            yield f"{name} is gone"
            continue
        new_kind, new_position, new_default = now[name]
        if new_kind != kind and (kind, new_kind) not in WIDENINGS:
            yield f"{name} was {kind} and is {new_kind}"
        elif position not in (None, new_position):
            yield f"{name} has moved from {position} to {new_position}"
        if default not in (None, new_default):
            yield f"{name} defaulted to {default}, and now to {new_default or 'nothing'}"
    known = {name for name, *_ in before}
    for name, (_, _, default) in now.items():
        if name not in known and default is None:
            yield f"{name} is new and required"


def names(module):
    found = {}
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.isclass(value):
            found |= _members(path, value) | _constructor(path, name, value)
        elif callable(value):
            found |= _function(path, value)
            if name in PASSING_ON:  # `passed_on` spells out what their ** stands for.
                found[path] = [argument for argument in found[path] if argument[0] != "**"]
        else:
            found[path] = None
    return found


def _arguments(parameters):
    found = []
    for position, p in enumerate(parameters):
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind)
        default = "()" if stars else None if p.default is p.empty else repr(p.default)
        place = position if p.kind <= p.VAR_POSITIONAL else None
        found.append([stars or p.name, p.kind.name.lower(), place, default])
    return found


def _is_ours(cls):
    return cls.__module__.split(".")[0] == "jaxhmm"


def _is_exported(cls):
    return any(cls is getattr(module, name) for module in MODULES for name in module.__all__)


def _function(path, function):
    """With the members of its result, if that is of a class which has no public name."""
    signature = inspect.signature(function)
    found, result = {path: _arguments(signature.parameters.values())}, signature.return_annotation
    if isinstance(result, str):
        result = vars(sys.modules[function.__module__]).get(result)
    if inspect.isclass(result) and _is_ours(result) and not _is_exported(result):
        found |= _members(f"{path}()", result)
    return found


def _constructor(path, name, cls):
    if name in WITHOUT_CONSTRUCTOR or issubclass(cls, Exception):
        return {path: []}
    parameters = inspect.signature(cls).parameters.values()
    counted = [p for p in parameters if not (name in RECEIVED and p.name.startswith("_"))]
    return {path: _arguments(counted)}


def _members(path, cls):
    found, declared = {}, []
    for base in cls.__mro__:
        if _is_ours(base):
            declared += [*vars(base), *inspect.get_annotations(base)]
        if base is not cls and (base in STANDARD_BASES or _is_exported(base)):
            found[f"{path} as a subclass of {base.__name__}"] = None
    for name in declared:
        if name in PROTOCOLS:
            found[f"{path}.{name}"] = None
        elif not name.startswith("_"):
            value = getattr(cls, name, None)
            found |= (
                _function(f"{path}.{name}", value) if callable(value) else {f"{path}.{name}": None}
            )
    if issubclass(cls, tuple):
        found[f"{path} as a tuple"] = [[n, "item", i, "()"] for i, n in enumerate(cls._fields)]
    return found


def passed_on():
    """The keywords of `fit` that `select` and `fit_many` take, found by trying each."""
    y, found = np.array([0.0, 1.0, 3.0, 2.0]), {}
    keywords = inspect.signature(jaxhmm.fit).parameters.values()
    for name, data in [("select", y), ("fit_many", y[None])]:
        function = getattr(jaxhmm, name)
        function(data, 1, 0)  # So that an error below is the keyword's doing.
        for keyword in (p for p in keywords if p.kind is p.KEYWORD_ONLY):
            try:
                function(data, 1, 0, **{keyword.name: keyword.default})
            except (TypeError, ValueError):
                continue
            found[f"jaxhmm.{name}({keyword.name}=)"] = None
    return found


def application():
    """The Typer application that `main` runs."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call:
        main(["--help"])
    return call.call_args.args[0]


def commands(app):
    return _command("$ jaxhmm", typer.main.get_command(app), None)


def _command(path, command, parent):
    context = command.context_class(command, parent=parent, **command.context_settings)
    arguments, position = [], 0
    for p in command.get_params(context):
        value = str(p.default) if isinstance(p.default, PurePath) else p.default
        # --help has no value, and its default depends on the release of Click.
        default = None if p.required else repr(value if p.expose_value else None)
        if p.param_type_name == "argument":
            arguments.append([p.name, "argument", position, default])
            position += 1
        else:
            kind = "flag" if p.is_flag else "repeated option" if p.multiple else "option"
            arguments += [[flag, kind, None, default] for flag in sorted(p.opts + p.secondary_opts)]
    if context.allow_extra_args and parent is not None:
        arguments.append(["*", "argument", position, "()"])
    found = {path: arguments}
    for name, child in getattr(command, "commands", {}).items():
        found |= _command(f"{path} {name}", child, context)
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(v)}" for name, v in sorted(surface().items())]
    print("{\n" + ",\n".join(lines) + "\n}")
