"""Changing the values of curves one by one. An operand is whatever arithmetic takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from funreg.curves.pointwise import aligned, with_values
from funreg.curves.storage import Dense, Storage
from funreg.errors import FunregError, warn


def clip(storage: Storage, lower: Any, upper: Any) -> Storage:
    """Bound the values. As in pandas, a missing bound is no bound, and two numbers may come in either order."""
    lower = aligned(np.nan if lower is None else lower, storage)
    upper = aligned(np.nan if upper is None else upper, storage)
    if lower.ndim == upper.ndim == 0 and lower > upper:
        lower, upper = upper, lower
    bounded = np.fmin(np.fmax(storage.values, lower), upper)
    return with_values(storage, np.where(np.isnan(storage.values), np.nan, bounded))


def keep(storage: Storage, condition: Storage, other: Any) -> Storage:
    """Put `other` where the curves in `condition` are 0. A gap in the values or in the condition stays a gap."""
    holds = aligned(condition, storage)
    chosen = np.where(holds != 0, storage.values, aligned(other, storage))
    return with_values(storage, np.where(np.isnan(storage.values) | np.isnan(holds), np.nan, chosen))


def replace(storage: Storage, pairs: Sequence[tuple[Any, Any]]) -> Storage:
    """Replace the first number of each pair by the second, all at once. A missing value stands for a gap."""
    values = np.array(storage.values)
    filler = np.nan
    for old, new in pairs:
        if pd.isna(old):
            filler = np.nan if pd.isna(new) else new
        else:
            values[storage.values == float(old)] = np.nan if pd.isna(new) else new
    if not np.isnan(filler):
        values = np.where(np.isnan(storage.values), fill(storage, filler).values, values)
    return with_values(storage, values)


def fill(storage: Storage, numbers: Any) -> Storage:
    """Put a number, or one for each curve, in every gap, and all along a missing curve."""
    if isinstance(storage, Dense) and len(storage.grid):
        return with_values(storage, np.where(np.isnan(storage.values), aligned(numbers, storage), storage.values))
    remedy = (
        "Put them on a grid first, as with .curves.smooth(grid=...) or Curves(X.curves.to_matrix(), X.curves.grid)."
    )
    if storage.isna().any():
        raise FunregError(f"A number cannot fill a missing curve, because the curves share no grid. {remedy}")
    if len(storage):
        warn(f"Curves at their own positions have no gaps to fill, and were left as they are. {remedy}")
    return storage
