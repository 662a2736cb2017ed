"""Models from other libraries' parameters. Neither library is imported."""

from jaxhmm.converters._dynamax import from_dynamax
from jaxhmm.converters._hmmlearn import from_hmmlearn

__all__ = ["from_dynamax", "from_hmmlearn"]
