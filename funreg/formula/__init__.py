"""From a formula's text to a checked tree, and one evaluator of that tree."""

from funreg.formula.data import UserData, as_table, by_position, plain_columns
from funreg.formula.parse import SIGMA, Call, Formula, parse_formula
from funreg.formula.scope import Scope
