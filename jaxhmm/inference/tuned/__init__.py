"""Fast forms of the recursions. The readable ones in the folder above are their tests."""
