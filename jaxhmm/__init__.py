"""Hidden Markov models of any order in JAX.

Names load on first use, so that importing the package, and the command line's help, are instant.
"""

from lazy_loader import attach_stub

__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
