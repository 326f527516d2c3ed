"""The terms of a formula, one file each. Importing a file registers its term."""

from funreg.terms import af, concurrent, fpc, index, lf, random, smooth  # noqa: F401
from funreg.terms.base import RECIPES, Axis, Recipe, Term, register
from funreg.terms.frame import Frame, Points, Table, Variable

__all__ = ["RECIPES", "Axis", "Frame", "Points", "Recipe", "Table", "Term", "Variable", "register"]
