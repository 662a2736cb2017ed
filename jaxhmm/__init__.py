"""Hidden Markov models of any order in JAX."""
