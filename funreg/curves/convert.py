"""Recognising curves in the containers that users pass."""

from typing import Any

import numpy as np
import pandas as pd

from funreg.curves.array import Curves, CurvesDtype
from funreg.curves.curve import Curve
from funreg.curves.dask_types import refuse_dask
from funreg.curves.foreign import is_foreign, is_foreign_column
from funreg.curves.frames import read_column, restore_curves
from funreg.curves.tables import read_cells
from funreg.errors import FunregTypeError


def as_curves(x: Any) -> Curves:
    """`x` as Curves, without a copy where possible.

    It may be Curves, a Series of curves, a 2-D array, or a pandas, Arrow or Polars column or a list whose
    cells are curves or arrays of equal length. Arrays are put on the default grid.

    Examples
    --------
    >>> as_curves(pd.Series([[1, 2, 3], None])).to_matrix()
    array([[ 1.,  2.,  3.],
           [nan, nan, nan]])
    """
    if isinstance(x, Curves):
        return x
    refuse_dask(x)
    if is_foreign_column(x):
        x = read_column(x)
    elif isinstance(x, pd.Series):
        x = restore_curves(x)
    if isinstance(getattr(x, "dtype", None), CurvesDtype):
        return x.array
    if isinstance(x, Curve):
        return Curves(read_cells([x]))
    if isinstance(x, pd.DataFrame) or is_foreign(x):
        raise FunregTypeError(
            "Expected curves, not a DataFrame. Pass one column, or build them with Curves.from_wide or from_long."
        )
    cells = x.to_numpy() if hasattr(x, "to_numpy") else x
    if getattr(cells, "ndim", 1) == 2:
        return Curves(cells)
    if isinstance(cells, list | tuple) or (isinstance(cells, np.ndarray) and cells.dtype == object and cells.ndim):
        curves = Curves(read_cells(cells))
        if len(curves.grid):
            return curves
    found = f"{type(x).__name__} of {x.dtype}" if hasattr(x, "dtype") else type(x).__name__
    raise FunregTypeError(
        f"Expected curves, not {found}. Build them with Curves(values, grid), Curves.from_wide or from_long."
    )
