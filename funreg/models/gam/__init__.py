"""Generalized additive models by penalized likelihood, for scalar and functional responses."""

from funreg.models.gam.model import GAM, GAMResults, gam

__all__ = ["GAM", "GAMResults", "gam"]
