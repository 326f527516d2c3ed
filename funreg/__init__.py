"""Regression with curves as predictors or responses."""

from funreg import accessor as accessor  # registers series.curves
from funreg import datasets
from funreg.curves import Curve, Curves
from funreg.decompose import cca, fpca
from funreg.errors import FunregError, FunregWarning
from funreg.models.boost import boost
from funreg.models.comparison import anova
from funreg.models.fam import fam
from funreg.models.fame import fame
from funreg.models.gam import gam
from funreg.models.kernel import kernel
from funreg.models.validation import cross_validate
from funreg.saving import load

__version__ = "0.1.0"
__all__ = [
    "Curve",
    "Curves",
    "FunregError",
    "FunregWarning",
    "anova",
    "boost",
    "cca",
    "cross_validate",
    "datasets",
    "fam",
    "fame",
    "fpca",
    "gam",
    "kernel",
    "load",
]
