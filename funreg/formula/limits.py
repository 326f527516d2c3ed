"""Bounds on what a few characters of an expression can make it allocate, open or overwrite."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from funreg.curves import Curves, CurvesDtype
from funreg.errors import FunregError

MOST_ITEMS = 1_000_000  # in a constant that a formula builds
_MOST_FOR_A_ROW = 100_000
_WIDEST_TYPE = 1024  # bytes


def check_size(size: float, n_rows: int) -> None:
    if size > 2 * MOST_ITEMS + _MOST_FOR_A_ROW * n_rows:
        raise FunregError("It would make arrays far larger than the data.")


def check_operands(operands: Iterable[Any], n_rows: int) -> None:
    """Refuse arrays that would broadcast to one far larger than the data."""
    shapes = [operand.shape for operand in operands if isinstance(operand, np.ndarray | pd.Series)]
    size = 0.0
    with suppress(ValueError):  # then they are not meant to broadcast
        size = np.prod(np.broadcast_shapes(*shapes), dtype=float)
    if all(size > np.prod(shape) for shape in shapes):
        check_size(size, n_rows)


def check_types(arguments: Iterable[Any], is_loaded: bool) -> None:
    """Refuse a dtype that makes each cell huge, such as "U1000000", or in a saved formula one that names a file."""
    for argument in arguments:
        if is_loaded and _names_a_file(argument):
            raise FunregError("A saved formula cannot name a time zone by its file. Use a name such as Europe/Paris.")
        width = 0
        with suppress(TypeError, ValueError, SyntaxError):  # it is no dtype, or is one of pandas'
            width = np.dtype(argument).itemsize
        if width > _WIDEST_TYPE:
            raise FunregError(f"The type {argument!r} is too wide.")


def _names_a_file(dtype: Any) -> bool:
    """pandas opens whatever path follows "dateutil/" in a time zone, also where a mapping gives the dtype."""
    if isinstance(dtype, dict | pd.Series):
        return any(_names_a_file(item) for _, item in dtype.items())
    return isinstance(dtype, str) and "dateutil/" in dtype


def read_only(column: pd.Series) -> pd.Series:
    """A column through which nothing can write to the caller's data. Only curves share their memory with it."""
    if not isinstance(column.dtype, CurvesDtype):
        return column
    storage = column.array.storage
    views = {name: part.view() for name, part in vars(replace(storage)).items() if isinstance(part, np.ndarray)}
    for view in views.values():
        view.flags.writeable = False
    return pd.Series(Curves(replace(storage, **views)), column.index, name=column.name, copy=False)
