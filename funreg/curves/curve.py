"""One curve: the value in a cell of a `Curves` column."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from funreg._typing import Array
from funreg.curves import edits, numpy_functions, pointwise
from funreg.curves.coerce import as_numbers, check_finite, sorted_grid
from funreg.curves.labels import implied_grid
from funreg.curves.storage import Dense
from funreg.errors import FunregError, FunregTypeError


def _summary(function: Callable[..., Any]) -> Callable[..., float]:
    def method(self: "Curve") -> float:
        return float(function(self))

    method.__doc__ = f"`np.{function.__name__}` of the observed values."
    return method


class Curve(pointwise.Arithmetic):
    """A single curve. Arithmetic and NumPy ufuncs work pointwise; `==` compares whole curves.

    `np.mean`, `np.max`, `np.std` and the like give a number from the observed values. Each value counts alike,
    however the positions are spaced.

    Parameters
    ----------
    values : array of shape (J,)
        NaN marks a position that was not observed.
    grid : array of shape (J,), optional
        The positions; by default `linspace(0, 1, J)`, or the index of a Series if that holds uneven positions.

    Attributes
    ----------
    grid, values : ndarray
        The positions in increasing order, and the values there. They are read-only in a curve from a column.

    Examples
    --------
    >>> import funreg as fr
    >>> curve = fr.Curves([[1.0, 2.0, 4.0]], grid=[0, 5, 10])[0]
    >>> (2 * curve).values
    array([2., 4., 8.])
    >>> float(np.median(curve))
    2.0
    """

    grid: Array
    values: Array

    def __init__(self, values: Any, grid: Any = None) -> None:
        if grid is None and isinstance(values, pd.Series) and (labelled := implied_grid(values.index)):
            grid = labelled[0]
        values = check_finite(as_numbers(values, "The curve's values"), "The curve's values")
        if values.ndim != 1:
            raise FunregError(f"A Curve takes a 1-D array, not shape {values.shape}. Use Curves for several.")
        self.values, self.grid = sorted_grid(np.array(values), grid)

    mean = _summary(np.mean)
    median = _summary(np.median)
    sum = _summary(np.sum)
    min = _summary(np.min)
    max = _summary(np.max)

    def std(self, ddof: int = 1) -> float:
        """The standard deviation of the observed values, with pandas' default divisor."""
        return float(np.sqrt(self.var(ddof)))

    def var(self, ddof: int = 1) -> float:
        """The variance of the observed values, with pandas' default divisor."""
        return float(pd.Series(self.values, dtype=float).var(ddof=ddof))

    def clip(self, lower: Any = None, upper: Any = None) -> "Curve":
        """The curve with each value bounded by numbers, or by curves at the same positions."""
        bounds = [bound.storage if isinstance(bound, Curve) else bound for bound in (lower, upper)]
        return Curve._view(*edits.clip(self.storage, *bounds).row(0))

    def round(self, decimals: int = 0) -> "Curve":
        """The curve with each value rounded."""
        return Curve(self.values.round(decimals), self.grid)

    __round__ = round

    @classmethod
    def _view(cls, values: Array, grid: Array) -> "Curve":
        """A curve over checked arrays, which it cannot write to."""
        curve = cls.__new__(cls)
        curve.values, curve.grid = np.asarray(values).view(), grid.view()
        curve.values.flags.writeable = curve.grid.flags.writeable = False
        return curve

    @property
    def storage(self) -> Dense:
        # What is built from this curve keeps the grid, and must not follow an edit of it.
        grid = self.grid.copy() if self.grid.flags.writeable else self.grid
        return Dense(self.values[None], grid)

    def _key(self) -> tuple[bytes, bytes]:
        """The observed points, whatever the layout they came from. Adding zero turns -0.0 into 0.0."""
        observed = ~np.isnan(self.values)
        return (self.grid[observed] + 0.0).tobytes(), (self.values[observed].astype(float) + 0.0).tobytes()

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Curve) else NotImplemented

    def __lt__(self, other: Any) -> Any:
        if is_list_like(other):  # a column of curves compares itself with this one
            return NotImplemented
        raise FunregTypeError(
            "Curves have no order. To sort or choose among them, use one number for each, such as X.apply(np.max). "
            "X.max(), X.median() and X.quantile() work position by position, and curve.values can be compared."
        )

    __le__ = __gt__ = __ge__ = __lt__

    def __bool__(self) -> bool:
        raise FunregTypeError("A curve is neither true nor false. Test curve.values with .any() or .all().")

    def __hash__(self) -> int:
        return hash(self._key())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.equal, np.not_equal) and method == "__call__":  # an array of cells against this one
            return ufunc(*(np.array(x, dtype=object) for x in inputs), **options)
        if not pointwise.is_pointwise(ufunc, method, inputs, options) or any(np.ndim(x) for x in inputs):
            return NotImplemented
        layout = self.storage
        operands = [layout if x is self else x.storage if isinstance(x, Curve) else x for x in inputs]
        return Curve._view(*pointwise.apply(ufunc, operands, layout).row(0))

    def __array_function__(self, function: Any, types: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if function.__name__ in numpy_functions.REARRANGEMENTS or not args or args[0] is not self:
            return numpy_functions.on_cells(function, args, options)
        if numpy_functions.edits_each_value(function):
            return numpy_functions.edit(function, self.clip, self.round, args[1:], options)
        return numpy_functions.on_values(function, self.values, args[1:], options)

    def _brief(self) -> str:
        observed = self.values[~np.isnan(self.values)]
        shown = [f"{value:.4g}" for value in (observed if len(observed) < 4 else observed[[0, 1, -1]])]
        if len(observed) < 4:
            return f"[{', '.join(shown)}]"
        return f"[{shown[0]}, {shown[1]}, ..., {shown[2]}] ({len(observed)})"

    def __repr__(self) -> str:
        times = self.grid[~np.isnan(self.values)]
        return f"Curve({self._brief()} on {times[0]:g} to {times[-1]:g})" if len(times) else "Curve([])"
