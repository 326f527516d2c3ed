"""Options that hold a value for each curve: its subject, and its weight."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import is_dask
from funreg.curves.alignment import aligned_with
from funreg.curves.frames import is_foreign_column, read_column
from funreg.errors import FunregError, FunregTypeError, plural


def _by_row(values: Any, data: Any, size: int, name: str) -> pd.Series:
    """A Series is matched by its labels if the data have any. All else is taken by position."""
    if is_dask(values):
        raise FunregTypeError(f"{name} must be in memory. Call its .compute().")
    if is_foreign_column(values):
        values = read_column(values)
    elif isinstance(values, pd.Series) and isinstance(data, pd.Series | pd.DataFrame):
        values = aligned_with(values, data.index, name)
    is_column = pd.api.types.is_list_like(values) and getattr(values, "ndim", 1) == 1
    if not is_column or isinstance(values, set | dict) or len(values) != size:
        hint = f" Pass the column itself, as in data[{values!r}]." if isinstance(values, str) else ""
        raise FunregError(f"{name} must hold one value for each of the {size:,} rows.{hint}")
    return pd.Series(values.to_flat_index() if isinstance(values, pd.MultiIndex) else values)


def read_groups(groups: Any, data: Any, size: int) -> tuple[Array, list[Any]]:
    """The position of each row's subject among the subjects, and those in sorted or Categorical order."""
    column = _by_row(groups, data, size, "groups")
    if n_missing := int(column.isna().sum()):
        raise FunregError(
            f"groups is missing for {plural(n_missing, 'curve')}. Drop those rows, or give each a subject of its own."
        )
    codes, subjects = pd.factorize(column, sort=True)
    return codes, subjects.tolist()


def read_weights(weights: Any, data: Any, size: int) -> Array:
    """As shares of the largest."""
    column = _by_row(weights, data, size, "weights")
    try:
        values = column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise FunregTypeError(f"weights must be numbers, not {column.dtype}.") from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise FunregError("weights must be finite, and neither negative nor missing. A weight of 0 leaves a curve out.")
    if not values.any():
        raise FunregError("All the weights are zero, so no curve is left. Check them.")
    return values / values.max()
