"""Builds models from the parameters of dynamax and hmmlearn, without importing either library."""

from jaxhmm.converters._dynamax import from_dynamax
from jaxhmm.converters._hmmlearn import from_hmmlearn

__all__ = ["from_dynamax", "from_hmmlearn"]
