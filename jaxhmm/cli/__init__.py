"""The command line. JAX and pandas load only once a command runs, so that help is instant."""

from jaxhmm.cli._main import main

__all__ = ["main"]
