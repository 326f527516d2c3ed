"""Müller and Yao's functional additive model."""

from funreg.models.fam.model import FAM, fam
from funreg.models.fam.results import FAMResults

__all__ = ["FAM", "FAMResults", "fam"]
