"""jaxhmm as a layer: in a network, under a loss of one's own, and in NumPyro."""
