"""Saving and loading models and fits. docs/cli.md describes the format."""

from jaxhmm.storage._archive import load, save

__all__ = ["load", "save"]
