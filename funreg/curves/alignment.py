"""Matching a Series with the rows of a table."""

import pandas as pd

from funreg.errors import warn


def aligned_with(values: pd.Series, index: pd.Index, name: str) -> pd.Series:
    """In the order of `index` if it has all those labels. Otherwise as it is, with a warning if its length fits."""
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    if len(values) == len(index):
        warn(
            f"The index of {name} is not that of the data, so its values were matched with the rows by position. "
            "Add it to data as a column, or pass its .to_numpy() if that is right."
        )
    return values
