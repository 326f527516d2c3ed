"""`concurrent`: a curve's effect on a functional response at the same position, X(t) β(t)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from funreg._typing import Array
from funreg.curves import grid_tolerance
from funreg.errors import FunregError
from funreg.terms.base import Axis, Term, register
from funreg.terms.frame import Frame, Points, Table, Variable


@dataclass(eq=False, kw_only=True)
class Concurrent(Term):
    """One column, X(t): as measured where it was, and elsewhere interpolated from the filled curve."""

    grid: Array

    @property
    def varies(self) -> bool:
        return True

    def columns(self, frame: Frame, points: Points | None) -> Array:
        assert points is not None
        X = self.variables[0]
        place = np.interp(points.t, self.grid, np.arange(len(self.grid)))
        left = np.minimum(place.astype(int), len(self.grid) - 2)
        values = frame[X][points.rows, left] * (1 - place + left) + frame[X][points.rows, left + 1] * (place - left)
        if len(frame) and (observed := frame[replace(X, kind="observed")]).grid.shape != self.grid.shape:
            rows, t, measured = observed.storage.points()
            keys = rows + 1j * t
            wanted = points.rows + 1j * points.t  # complex numbers sort by row, then t
            found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            values = np.where(keys[found] == wanted, measured[found], values)
        return values[..., None]

    def axes(self) -> list[Axis]:
        return []

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return np.ones((1, 1))

    def grids(self) -> list[tuple[Variable, Array]]:
        return [(self.variables[0], self.grid)]


@register("concurrent", X="curves")
def concurrent(table: Table, label: str, X: Variable) -> list[Term]:
    """X(t) β(t)."""
    grid = table.grid(X)
    t = table.response_grid
    if t is None:
        raise FunregError(f"It needs a functional response. For a scalar one, use lf({X.name}).")
    slack = max(grid_tolerance(grid), 0.02 * (grid[-1] - grid[0]))
    if t[0] < grid[0] - slack or t[-1] > grid[-1] + slack:
        raise FunregError(
            f"{X.name} runs from {grid[0]:g} to {grid[-1]:g}, but the response from {t[0]:g} to {t[-1]:g}. "
            "Give both on the same scale, and cut the response to the predictor's range."
        )
    return [Concurrent(label=label, penalties=np.empty((0, 1)), variables=[X], grid=grid)]
