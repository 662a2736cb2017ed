"""The public surface of each release. Never write a snapshot again."""
