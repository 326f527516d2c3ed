"""Results as one file of JSON and arrays. The format is described in docs/saving.md."""

from funreg.saving.archive import load, save

__all__ = ["load", "save"]
