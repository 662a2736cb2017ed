"""From objects to JSON and arrays, and back. A file can name only what the tables here list."""

import dataclasses
import datetime
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxhmm.storage._tables import TABLES
from jaxhmm.storage._vocabulary import RECORDS

_WORDS = {cls: word for word, (cls, _) in RECORDS.items()}


class FamilyError(ValueError):
    """The file is sound, but needs a class of the user's."""


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return the JSON for a value, and add its arrays to `arrays` under their file names."""

    def node(word: str, /, **parts: Any) -> dict[str, Any]:
        return {"type": word} | {key: encode(part, arrays) for key, part in parts.items()}

    def filed(word: str, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.kind not in "biufcmMU":
            raise ValueError(f"an array of type {array.dtype} cannot be saved")
        arrays[name := f"arrays/{len(arrays)}.npy"] = array
        return node(word, file=name)

    if word := _WORDS.get(type(value)):
        return node(word, **{key: getattr(value, name) for key, name in RECORDS[word][1].items()})
    for word, (cls, take_apart, _) in TABLES.items():
        if isinstance(value, cls):
            return node(word, **take_apart(value))
    match value:
        case float() if not math.isfinite(value):
            return node("float", value=str(value))
        case None | int() | float() | str():
            return value
        case np.generic():
            return filed("scalar", np.asarray(value))
        case bytes():
            return filed("bytes", np.frombuffer(value, np.uint8))
        case tuple() if type(value) is tuple:
            return [encode(item, arrays) for item in value]
        case list():
            return node("list", value=tuple(value))
        case dict():
            return node("mapping", value=tuple(value.items()))
        case datetime.date():
            return node("date", value=value.isoformat())
        case eqx.Module():
            fields = tuple((name, getattr(value, name)) for name in _field_names(type(value)))
            return node("custom", name=type(value).__name__, fields=fields)
    if eqx.is_array(value):
        return filed("array", np.asarray(value))
    raise ValueError(
        f"a value of type {type(value).__name__} cannot be saved: "
        "fields and labels may hold only arrays, numbers, text, dates and containers of these"
    )


def decode(node: Any, arrays: Mapping[str, np.ndarray], families: Mapping[str, type]) -> Any:
    if isinstance(node, list):
        return tuple(decode(item, arrays, families) for item in node)
    if not isinstance(node, dict):
        return node
    parts = {key: decode(part, arrays, families) for key, part in node.items()}
    match word := parts["type"]:
        case "array":
            return arrays[parts["file"]]
        case "scalar":
            return arrays[parts["file"]][()]
        case "bytes":
            return arrays[parts["file"]].tobytes()
        case "float":
            return float(parts["value"])
        case "list":
            return list(parts["value"])
        case "mapping":
            return dict(parts["value"])
        case "date":
            kind = datetime.datetime if "T" in parts["value"] else datetime.date
            return kind.fromisoformat(parts["value"])
        case "custom":
            return _custom(parts["name"], dict(parts["fields"]), families)
    if word in TABLES:
        return TABLES[word][2](parts)
    cls, names = RECORDS[word]
    return _assemble(cls, {name: parts[key] for key, name in names.items()})


def _field_names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


def _custom(name: str, fields: dict[str, Any], families: Mapping[str, type]) -> Any:
    if name not in families:
        raise FamilyError(
            f"it uses a class of your own, {name!r}; in Python, pass that class to "
            "jaxhmm.load(path, families=[...])"
        )
    if set(fields) != set(expected := _field_names(families[name])):
        raise FamilyError(f"{name!r} was saved with fields {list(fields)}, but has {expected}")
    return _assemble(families[name], fields)


def _assemble(cls: type, fields: dict[str, Any]) -> Any:
    """Build an instance without its constructor, whose transforms would change the last bits."""
    if issubclass(cls, tuple):
        return cls(**fields)
    instance: Any = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance
