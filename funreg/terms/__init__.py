"""The terms of a formula, one file each. Every file here is imported, which registers its term."""

import pkgutil
from importlib import import_module

from funreg.terms.base import RECIPES, TERMS, Axis, Recipe, Term, register
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.levels import check_levels, level_codes
from funreg.terms.parametric import Parametric
from funreg.terms.response import LEFT_HAND, Response
from funreg.terms.survival import Survival

for module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{module.name}")
