"""Saving and loading models and fits. docs/cli.md describes the format."""

from jaxhmm.storage._archive import load, load_with_notes, save, save_with_notes

__all__ = ["load", "load_with_notes", "save", "save_with_notes"]
