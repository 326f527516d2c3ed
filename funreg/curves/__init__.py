"""The column type that holds curves, conversions to it, and quadrature."""

from funreg.curves import series_methods
from funreg.curves.array import Curves, CurvesDtype
from funreg.curves.coerce import as_positions
from funreg.curves.convert import as_curves
from funreg.curves.curve import Curve
from funreg.curves.quadrature import quadrature_weights

__all__ = ["Curve", "Curves", "CurvesDtype", "as_curves", "as_positions", "quadrature_weights"]

series_methods.register()
