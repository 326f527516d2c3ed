"""Generalized additive models by penalized likelihood, for scalar and functional responses."""

from funreg.models.gam.model import GAM, gam
from funreg.models.gam.results import GAMResults
