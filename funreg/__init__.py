"""Regression with curves as predictors or responses."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from funreg import accessor as accessor  # registers series.curves
from funreg import datasets as datasets
from funreg.curves import Curve as Curve
from funreg.curves import Curves as Curves
from funreg.decompose import cca as cca
from funreg.decompose import fpca as fpca
from funreg.errors import FunregError, FunregWarning

__version__ = "0.1.0"
from funreg.models.boost import boost as boost
from funreg.models.fam import fam as fam
from funreg.models.fame import fame as fame
from funreg.models.gam import gam as gam
from funreg.models.comparison import anova as anova
from funreg.models.kernel import kernel as kernel
from funreg.models.validation import cross_validate as cross_validate
