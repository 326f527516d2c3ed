"""One curve: the value in a cell of a `Curves` column."""

from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.curves import pointwise
from funreg.curves.coerce import as_numbers, check_finite, sorted_grid
from funreg.curves.storage import Dense
from funreg.errors import FunregError


class Curve(pointwise.Arithmetic):
    """A single curve. Arithmetic and NumPy ufuncs work pointwise; `==` compares whole curves.

    Parameters
    ----------
    values : array of shape (J,)
        NaN marks a position that was not observed.
    grid : array of shape (J,), optional
        The positions; by default `linspace(0, 1, J)`.

    Attributes
    ----------
    grid, values : ndarray
        The positions in increasing order, and the values there.

    Examples
    --------
    >>> import funreg as fr
    >>> curve = fr.Curves([[1.0, 2.0, 4.0]], grid=[0, 5, 10])[0]
    >>> (2 * curve).values
    array([2., 4., 8.])
    """

    grid: Array
    values: Array

    def __init__(self, values: Any, grid: Any = None) -> None:
        values = check_finite(as_numbers(values, "The curve's values"), "The curve's values")
        if values.ndim != 1:
            raise FunregError(f"A Curve takes a 1-D array, not shape {values.shape}. Use Curves for several.")
        self.values, self.grid = sorted_grid(values, grid)

    @classmethod
    def _view(cls, values: Array, grid: Array) -> "Curve":
        """A curve over checked arrays, which it cannot write to."""
        curve = cls.__new__(cls)
        curve.values, curve.grid = np.asarray(values).view(), grid.view()
        curve.values.flags.writeable = curve.grid.flags.writeable = False
        return curve

    @property
    def _storage(self) -> Dense:
        return Dense(self.values[None], self.grid)

    def _key(self) -> tuple[bytes, bytes]:
        """The observed points, whatever the layout they came from. Adding zero turns -0.0 into 0.0."""
        observed = ~np.isnan(self.values)
        return (self.grid[observed] + 0.0).tobytes(), (self.values[observed].astype(float) + 0.0).tobytes()

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Curve) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.equal, np.not_equal) and method == "__call__":  # an array of cells against this one
            return ufunc(*(np.array(x, dtype=object) for x in inputs), **options)
        if not pointwise.is_pointwise(ufunc, method, inputs, options) or any(np.ndim(x) for x in inputs):
            return NotImplemented
        layout = self._storage
        operands = [layout if x is self else x._storage if isinstance(x, Curve) else x for x in inputs]
        return Curve._view(*pointwise.apply(ufunc, operands, layout).row(0))

    def _brief(self) -> str:
        observed = self.values[~np.isnan(self.values)]
        shown = [f"{value:.4g}" for value in (observed if len(observed) < 4 else observed[[0, 1, -1]])]
        if len(observed) < 4:
            return f"[{', '.join(shown)}]"
        return f"[{shown[0]}, {shown[1]}, ..., {shown[2]}] ({len(observed)})"

    def __repr__(self) -> str:
        times = self.grid[~np.isnan(self.values)]
        return f"Curve({self._brief()} on {times[0]:g} to {times[-1]:g})" if len(times) else "Curve([])"
