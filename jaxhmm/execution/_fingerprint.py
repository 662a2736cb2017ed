"""The key of a stored program, which is worked out without tracing the program.

A key covers all that decides the machine code: jaxhmm's source, the versions of the libraries, the
device, the settings, and what the program was built from. No key can cover a user's own code, so a
program that holds any has no key.
"""

import dataclasses
import functools
import hashlib
import os
import platform
import re
import sys
import time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import FunctionType

import jax
import numpy as np

from jaxhmm import _imported
from jaxhmm.execution._devices import cores
from jaxhmm.solvers import Layout

_PACKAGE = Path(_imported.__file__).parent
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "ml_dtypes")
_PLAIN = (type(None), bool, int, float, str, bytes)
_REPORTING_SETTINGS = re.compile("_log_|_logging_|_cache|_traceback")
"""Matches JAX's settings for logging and caching. Any other setting might change a program."""
_SETTINGS = sorted(name for name in jax.config.values if not _REPORTING_SETTINGS.search(name))


class _NoKey(Exception):
    """Raised if something that decides the program cannot be put into a key."""


def program_key(device: jax.Device, *parts: object) -> str | None:
    """Return the key of the program that `parts` describe, or None if it must not be stored."""
    settings = jax.config.values
    try:
        _check_source_is_loaded()
        facts = (
            _installation(),
            (device.id, device.platform, device.device_kind, device.client.platform_version),
            (cores(), os.environ.get("XLA_FLAGS"), os.environ.get("LIBTPU_INIT_ARGS")),
            [(name, settings[name]) for name in _SETTINGS],
            _as_plain_data(parts),
        )
    except (_NoKey, OSError, PackageNotFoundError):
        return None
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _as_plain_data(value: object) -> object:
    """Write a value as nested lists of plain data, whose `repr` is the same in every process."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.generic):
        return [value.dtype.str, value.tobytes()]
    if type(value) in (tuple, list):
        return [type(value).__name__, *map(_as_plain_data, value)]  # type: ignore[call-overload]
    if type(value) is dict:
        return ["dict", *map(_as_plain_data, value.items())]
    if isinstance(value, type | FunctionType):
        return [_own_name(value)]
    name = _own_name(type(value))
    if isinstance(value, Layout):
        return [name, _as_plain_data(value.form)]
    if isinstance(value, tuple):
        return [name, *map(_as_plain_data, value)]
    if dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value) if field.compare)
        return [name, *(_as_plain_data(getattr(value, field)) for field in fields)]
    raise _NoKey


def _own_name(value: type | FunctionType) -> str:
    """Name a class or function, if it is defined at the top level of a module that the key covers.

    Those are jaxhmm's, and Optax's, whose classes hold the state of L-BFGS.
    """
    module, name = value.__module__ or "", value.__qualname__
    is_covered = module.startswith(("jaxhmm.", "optax."))
    if not is_covered or getattr(sys.modules.get(module), name, None) is not value:
        raise _NoKey
    return f"{module}.{name}"


@functools.cache
def _source_files() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


def _check_source_is_loaded() -> None:
    """Raise `_NoKey` if jaxhmm's files changed after import, and so are not the running code."""
    found = [path.stat() for path in _source_files()]
    changes, now = [t for s in found for t in (s.st_mtime, s.st_ctime)], time.time()
    if not found or any(_imported.IMPORTED_AT < change <= now for change in changes):
        raise _NoKey


@functools.cache
def _installation() -> tuple:
    """Return a hash of jaxhmm's source, the versions of Python and libraries, and the processor."""
    source = hashlib.sha256()
    for path in _source_files():
        source.update(path.relative_to(_PACKAGE).as_posix().encode() + b"\0" + path.read_bytes())
    versions = [__import__(name).__version__ for name in _LIBRARIES]
    # Optax's version is read without importing it, which is slow and which EM does not need.
    return source.hexdigest(), sys.version, versions, version("optax"), _processor()


def _processor() -> list[str]:
    """Describe the processor's instructions. Where the system does not list them, name the host."""
    info = Path("/proc/cpuinfo")
    first = info.read_text().partition("\n\n")[0] if info.exists() else ""
    features = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.MULTILINE)
    return [sys.platform, platform.machine(), *(features or [platform.node()])]
