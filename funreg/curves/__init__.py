"""The column type that holds curves, conversions to it, and quadrature."""

from funreg.curves.array import Curves, CurvesDtype, concatenate_curves, curves_from_points, with_ruler
from funreg.curves.by_id import check_ids
from funreg.curves.coerce import as_positions, check_finite, grid_tolerance, same_grid
from funreg.curves.convert import as_curves
from funreg.curves.coverage import Coverage, is_complete
from funreg.curves.curve import Curve
from funreg.curves.dask_types import is_dask, refuse_dask
from funreg.curves.quadrature import quadrature_weights
from funreg.curves.ruler import Ruler
from funreg.curves.series_methods import register
from funreg.curves.storage import row_blocks

register()
