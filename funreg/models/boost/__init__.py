"""Component-wise boosting of the terms that `gam` takes."""

from funreg.models.boost.model import Boost, boost
from funreg.models.boost.results import BoostResults
from funreg.models.boost.selection import BoostCV, StabilitySelection

__all__ = ["Boost", "BoostCV", "BoostResults", "StabilitySelection", "boost"]
