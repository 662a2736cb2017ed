"""One driver, and everything that is done with it."""
