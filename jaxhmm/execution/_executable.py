"""A compiled program for one signature of arguments, and its serialization."""

import functools
import logging
import pickle
from collections.abc import Callable
from typing import NamedTuple

import jax

_log = logging.getLogger("jaxhmm")


class Executable(NamedTuple):
    function: Callable
    calls_lapack: bool


def serialized(executable: Executable) -> bytes | None:
    """Return the bytes of a compiled program, or None if JAX's experimental interface fails."""
    try:
        from jax.experimental.serialize_executable import serialize

        parts = serialize(executable.function)  # type: ignore[arg-type]
        content = pickle.dumps((parts, executable.calls_lapack))
        # The structure of some pytrees, such as Equinox's modules, does not survive pickling.
        return content if pickle.loads(content)[0] == parts else None
    except Exception:
        _log.debug("a program could not be serialized", exc_info=True)
        return None


def deserialized(content: bytes, device: jax.Device) -> Executable | None:
    """Load a compiled program onto a device, or return None if JAX cannot."""
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        parts, calls_lapack = pickle.loads(content)
        if calls_lapack or device.platform != "cpu":
            _load_linear_algebra(device)
        function = deserialize_and_load(*parts, backend=device.client, execution_devices=[device])  # type: ignore[misc]
    except Exception:
        _log.debug("a stored program could not be loaded", exc_info=True)
        return None
    return Executable(function, calls_lapack)


@functools.cache
def _load_linear_algebra(device: jax.Device) -> None:
    """Make JAX load LAPACK, without which a stored program that calls it would crash.

    JAX loads LAPACK when it first lowers a call to it.
    """
    place = jax.sharding.SingleDeviceSharding(device)
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32", sharding=place))
