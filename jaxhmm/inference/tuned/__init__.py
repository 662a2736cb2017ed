"""Fast forms of the recursions, which are tested against the exact forms in the folder above."""
