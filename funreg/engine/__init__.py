"""The penalized likelihood engine: families, penalized IRLS, and the choice of smoothing parameters."""

from funreg.engine.families import Family, as_family
from funreg.engine.fit import Estimate, fit_penalized
from funreg.engine.likelihood import Chunk

__all__ = ["Chunk", "Estimate", "Family", "as_family", "fit_penalized"]
