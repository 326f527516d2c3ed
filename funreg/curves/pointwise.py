"""Arithmetic and ufuncs that work position by position."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from funreg._quiet import quiet
from funreg._typing import Array
from funreg.curves.coerce import as_numbers, same_grid, tolerance
from funreg.curves.storage import Dense, Ragged, Storage, row_blocks
from funreg.errors import FunregError, plural

# Conditions on curves are curves of 0 and 1, held as floats.
_LOGICAL: dict[np.ufunc, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        return self.__array_ufunc__(ufunc, "__call__", *((other, self) if reflected else (self, other)))

    return method


class Arithmetic:
    """Operators in terms of `__array_ufunc__`. None works in place, and `==` compares whole curves."""

    __add__ = _operator(np.add)
    __radd__ = _operator(np.add, True)
    __sub__ = _operator(np.subtract)
    __rsub__ = _operator(np.subtract, True)
    __mul__ = _operator(np.multiply)
    __rmul__ = _operator(np.multiply, True)
    __truediv__ = _operator(np.divide)
    __rtruediv__ = _operator(np.divide, True)
    __floordiv__ = _operator(np.floor_divide)
    __rfloordiv__ = _operator(np.floor_divide, True)
    __mod__ = _operator(np.remainder)
    __rmod__ = _operator(np.remainder, True)
    __pow__ = _operator(np.power)
    __rpow__ = _operator(np.power, True)

    def __neg__(self: Any) -> Any:
        return np.negative(self)

    def __pos__(self: Any) -> Any:
        return np.positive(self)

    def __abs__(self: Any) -> Any:
        return np.absolute(self)


class Conditions:
    """Comparisons that give curves of 1 where they hold and 0 elsewhere, and the operators that combine those."""

    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __and__ = _operator(np.logical_and)
    __rand__ = _operator(np.logical_and, True)
    __or__ = _operator(np.logical_or)
    __ror__ = _operator(np.logical_or, True)

    def __invert__(self: Any) -> Any:
        return np.logical_not(self)


def is_pointwise(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> bool:
    """Whether a ufunc call maps curves to curves, and is not for pandas to unwrap first."""
    return (
        method == "__call__"
        and not options
        and ufunc.nout == 1
        and ufunc.signature is None
        and ufunc not in (np.isnan, np.isfinite, np.isinf)
        and not any(isinstance(x, pd.Series | pd.DataFrame | pd.Index) for x in inputs)
    )


@quiet
def apply(ufunc: np.ufunc, operands: Sequence[Any], layout: Storage) -> Storage:
    """Apply a ufunc to storages and numbers, at the positions of `layout`, which is one of them."""
    ufunc = _LOGICAL.get(ufunc, ufunc)
    arrays = [aligned(operand, layout) for operand in operands]
    dtype = np.result_type(*(operand.values for operand in operands if isinstance(operand, Dense | Ragged)))
    values = np.empty(layout.values.shape, dtype)
    undefined = 0
    for block in row_blocks(len(values), values[:1].size):
        parts = [np.broadcast_to(array, values.shape)[block] for array in arrays]
        gaps = np.logical_or.reduce([np.isnan(part) for part in parts])
        values[block] = np.where(gaps, np.nan, ufunc(*parts))
        undefined += int((~np.isfinite(values[block]) & ~gaps).sum())
    if undefined:
        raise FunregError(
            f"{ufunc.__name__} is infinite or undefined at {plural(undefined, 'point')} of the curves. "
            "Shift or bound the values first, as in log(X + 1) or np.maximum(X, 0.01)."
        )
    return with_values(layout, values, dtype)


@quiet
def with_values(layout: Storage, values: Array, dtype: Any = None) -> Storage:
    """Other values at the positions of `layout`, by default in its precision. Ragged curves lose the points at NaN."""
    values = np.asarray(values, layout.values.dtype if dtype is None else dtype)
    if isinstance(layout, Dense) or not (gaps := np.isnan(values)).any():
        return replace(layout, values=values)
    kept = np.concatenate([[0], np.cumsum(~gaps)])
    return Ragged(kept[layout.offsets], layout.times[~gaps], values[~gaps], layout.ruler)


def aligned(operand: Any, layout: Storage) -> Array:
    """An operand as an array that broadcasts against `layout.values`."""
    if operand is layout:
        return layout.values
    if isinstance(operand, Dense | Ragged):
        return _aligned_curves(operand, layout)
    array = as_numbers(operand, "Values combined with curves")
    if array.ndim == 0:
        return array
    if array.shape in ((len(layout),), (len(layout), 1)):
        return array.reshape(-1, 1) if isinstance(layout, Dense) else np.repeat(array, layout.counts())
    if isinstance(layout, Dense) and array.shape in (layout.values.shape, (1, len(layout.grid))):
        return array
    raise FunregError(
        f"Cannot combine {plural(len(layout), 'curve')} with an array of shape {array.shape}. Give one "
        "number for each curve, or Curve(values, grid) for one number at each position."
    )


def _aligned_curves(other: Storage, layout: Storage) -> Array:
    if len(other) not in (1, len(layout)):
        raise FunregError(f"Cannot combine {plural(len(layout), 'curve')} with {len(other):,}.")
    if isinstance(other, Dense) and isinstance(layout, Dense) and same_grid(layout.grid, other.grid):
        return other.values
    if not other.values.size or not layout.values.size:
        return np.array(np.nan)
    if len(other) < len(layout):
        other = other.take(np.zeros(len(layout), dtype=int))
    (rows, times, _), (other_rows, other_times, values) = layout.points(), other.points()
    mine = ~other.isna()[rows]
    theirs = ~layout.isna()[other_rows]
    same_rows = np.array_equal(rows[mine], other_rows[theirs])
    if not same_rows or (np.abs(times[mine] - other_times[theirs]) > tolerance(times)).any():
        raise FunregError(
            "The curves are observed at different positions, so they cannot be combined pointwise. "
            "Put them on one grid first, for example with .curves.smooth(grid=...)."
        )
    flat = np.full(len(rows), np.nan)
    flat[mine] = values[theirs]
    if isinstance(layout, Ragged):
        return flat
    matrix = np.full(layout.values.shape, np.nan)
    matrix[~np.isnan(layout.values)] = flat
    return matrix


def read_off(curve: Dense, layout: Storage) -> Storage:
    """A single curve, such as a mean, interpolated wherever the curves in `layout` have positions."""
    if not layout.values.size:
        return layout
    positions = curve.grid
    wanted = layout.grid
    slack = tolerance(curve.grid)
    if not len(positions) or wanted[0] < positions[0] - slack or wanted[-1] > positions[-1] + slack:
        raise FunregError(
            f"The curves' positions, {wanted[0]:g} to {wanted[-1]:g}, reach beyond those of the single curve "
            "that they are combined with. Give it a grid that covers them."
        )
    if isinstance(layout, Ragged):
        return replace(layout, values=curve.interpolate(layout.times, None)[0])
    return Dense(curve.interpolate(wanted, None).astype(layout.values.dtype), wanted)
