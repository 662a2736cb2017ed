"""Hidden Markov models of any order in JAX.

Names load on first use, so that importing the package, and the command line's help, are instant.
"""

from lazy_loader import attach_stub

from jaxhmm import _imported  # noqa: F401 (It notes the time.)

_load, _, _names = attach_stub(__name__, __file__)
# These two need an extra, and a star import of them would hide the libraries of the same names.
__all__ = [name for name in _names if name not in ("numpyro", "sklearn")]


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    return _load(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
