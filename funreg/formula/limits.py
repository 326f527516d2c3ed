"""Bounds on what a few characters of an expression can make it allocate."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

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


def check_types(arguments: Iterable[Any]) -> None:
    """Refuse a dtype, such as "U1000000", that makes each cell huge."""
    for argument in arguments:
        width = 0
        with suppress(TypeError, ValueError, SyntaxError):  # it is no dtype, or is one of pandas'
            width = np.dtype(argument).itemsize
        if width > _WIDEST_TYPE:
            raise FunregError(f"The type {argument!r} is too wide.")
