"""From a formula and a table to terms, a response and a design."""

from funreg.formula.data import as_table
from funreg.formula.layout import Block, Layout
from funreg.formula.parse import Call, Formula, parse_formula
from funreg.formula.reader import Reader
from funreg.formula.response import Response
from funreg.formula.scope import Scope

__all__ = ["Block", "Call", "Formula", "Layout", "Reader", "Response", "Scope", "as_table", "parse_formula"]
