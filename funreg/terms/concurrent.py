"""`concurrent`: a curve's effect on a functional response at the same position, X(t) β(t) or F(X(t), t)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.curves import grid_tolerance
from funreg.errors import FunregError, check_choice
from funreg.terms.base import Axis, Term, margin_specs, register
from funreg.terms.by import split_by
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.smooth import centred


@dataclass(eq=False, kw_only=True)
class Concurrent(Term):
    """One column, X(t)."""

    grid: Array

    @property
    def varies(self) -> bool:
        return True

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return values_at(frame, self.variables[0], self.grid, points)[..., None]

    def axes(self) -> list[Axis]:
        return []

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return np.ones((1, 1))

    def multipliers(self) -> list[str]:
        return [self.variables[0].name]

    def grids(self) -> list[tuple[Variable, Array]]:
        return [(self.variables[0], self.grid)]


@dataclass(eq=False, kw_only=True)
class SmoothConcurrent(Concurrent):
    """f(X(t)), centred over all training values. The basis along t makes it F(X(t), t)."""

    basis: Basis
    extremes: Array  # the least and the greatest training value at each position

    saved: ClassVar[dict[str, str]] = {
        "variables": "list[Variable, 1]",
        "grid": "grid[j]",
        "basis": "Basis(k=size)",
        "extremes": "float[2, j]",
    }

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return self.basis(values_at(frame, self.variables[0], self.grid, points))

    def axes(self) -> list[Axis]:
        return [Axis.over("x", self.basis, self.variables[0].name)]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return self.basis(where["x"], deriv[0])

    def multipliers(self) -> list[str]:
        return []

    def supports(self, where: Mapping[str, Array], **options: Any) -> Array | bool:
        if "t" not in where:
            return True
        low, high = (np.interp(where["t"], self.grid, extreme) for extreme in self.extremes)
        margin = np.ptp(self.extremes) / 50
        return (where["x"] >= low - margin) & (where["x"] <= high + margin)

    def ranges(self) -> list[tuple[Variable, float, float]]:
        return [(self.variables[0], *self.basis.domain)]

    @property
    def is_centred(self) -> bool:
        return True

    def margin_sizes(self) -> list[int]:
        return [self.size + 1]

    def curved_bases(self) -> list[Basis]:
        return [self.basis]


def values_at(frame: Frame, X: Variable, grid: Array, points: Points | None) -> Array:
    """X(t) as measured where it was, and elsewhere interpolated from the filled curve."""
    if points is None:
        raise FunregError(f"The effect of {X.name} is at each position by itself. Read it with effect().")
    place = np.interp(points.t, grid, np.arange(len(grid)))
    left = np.minimum(place.astype(int), len(grid) - 2)
    values = frame[X][points.rows, left] * (1 - place + left) + frame[X][points.rows, left + 1] * (place - left)
    if len(frame) and (observed := frame[replace(X, kind="observed")]).grid.shape != grid.shape:
        rows, t, measured = observed.storage.points()
        keys = rows + 1j * t
        wanted = points.rows + 1j * points.t  # complex numbers sort by row, then t
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        values = np.where(keys[found] == wanted, measured[found], values)
    return values


def _extremes(frame: Frame, X: Variable) -> Array:
    return np.array([frame[X].min(axis=0), frame[X].max(axis=0)], dtype=float)


def _sums(frame: Frame, X: Variable, basis: Basis) -> Array:
    return basis.contract(frame[X], np.empty((frame[X].shape[1], 0)))[1].mean(axis=0)


def _smooth(table: Table, label: str, X: Variable, spec: BasisSpec) -> Term:
    values = table.distinct(Frame.__getitem__, X, only_range=spec.bs == "ps")
    basis = spec.build(values, X.name, margin=table.is_along_response)
    basis = centred(basis, table.average(_sums, X, basis))
    lows, highs = np.swapaxes(table.frames.collect(_extremes, X), 0, 1)
    extremes = np.array([lows.min(axis=0), highs.max(axis=0)])
    return SmoothConcurrent(
        label=label, penalties=basis.penalty[None], variables=[X], grid=table.grid(X), basis=basis, extremes=extremes
    )


@register("concurrent", X="curves", by="either")
def concurrent(
    table: Table,
    label: str,
    X: Variable,
    *,
    by: Variable | None = None,
    effect: str = "linear",
    k: int | None = None,
    bs: str = "ps",
) -> list[Term]:
    """X(t) β(t), or with `effect="smooth"` F(X(t), t), where `k` and `bs` describe the basis in x."""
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
    if check_choice("effect", effect, ("linear", "smooth")) == "smooth":
        return split_by(table, _smooth(table, label, X, *margin_specs(1, 6, k=k, bs=bs)), by)
    if k is not None:
        raise FunregError("k= sizes the smooth of effect='smooth'. Use k_response= for the basis along t.")
    return split_by(table, Concurrent(label=label, penalties=np.empty((0, 1)), variables=[X], grid=grid), by)
