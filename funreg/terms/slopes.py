"""`(x | g)`: random effects whose columns are those of ordinary terms or of curves, and may be correlated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from funreg._typing import Array
from funreg.errors import FunregError
from funreg.terms.base import Axis, Term
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.random import random_levels
from funreg.terms.smooth import axis_name

_COLLINEAR = 1e-11  # the share of a column's length that is left once the earlier ones are projected out


@dataclass(eq=False, kw_only=True)
class RandomSlopes(Term):
    """Each level has an effect for each column of `parts`, and these have any covariance matrix.

    A level's effects are `basis` times its coefficients. Learning makes the coefficients' columns orthonormal, so that
    the units and origins of the variables do not matter, and fitting turns them until the coefficients are independent.
    """

    levels: list[Any]
    name: str
    parts: list[Term]
    basis: Array

    saved: ClassVar[dict[str, str]] = {
        "levels": "list[label, n]",
        "name": "text",
        "parts": "list[Parametric | Concurrent]",
        "basis": "float[size, size]",
    }

    @property
    def grouping(self) -> tuple[Variable, list[Any]]:
        return self.variables[0], self.levels

    @property
    def variates(self) -> list[str]:
        return _names(self.parts)

    @property
    def varies(self) -> bool:
        return any(part.varies for part in self.parts)

    def grids(self) -> list[tuple[Variable, Array]]:
        return [pair for part in self.parts for pair in part.grids()]

    def column_sets(self) -> Array:
        return np.eye(self.size)

    @property
    def loadings(self) -> Array:
        return self.basis

    def turned(self, axes: Array) -> Self:
        return replace(self, basis=self.basis @ axes)

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return _columns(frame, self.parts, points) @ self.basis

    def axes(self) -> list[Axis]:
        return [Axis(self.name, self.levels), *[Axis(self._coefficient, self.variates)] * (self.size > 1)]

    @property
    def _coefficient(self) -> str:
        """The name of the second coordinate, which must differ from the first's."""
        return "coefficient" + "_" * (self.name == "coefficient")

    def multipliers(self) -> list[str]:
        return self.parts[0].multipliers() if self.size == 1 else []

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return self.basis[where[self._coefficient] if self.size > 1 else np.zeros(len(where[self.name]), dtype=int)]


def learn_slopes(table: Table, label: str, g: Variable, parts: list[Term], is_constant: bool) -> Term:
    """The random effect of some ordinary terms. A lone slope is `re(g, by=x)`, and has that label."""
    names = _names(parts)
    grid = table.response_grid if any(part.varies for part in parts) else None
    basis = np.eye(len(names))
    if len(names) == 1:
        label = f"c(re({g.name})):{names[0]}" if is_constant else f"re({g.name}):{names[0]}"
    else:
        triangle = table.frames.merge(_merged_triangles, _triangle, parts, grid)
        sizes = np.pad(np.abs(triangle.diagonal()), (0, len(names) - len(triangle)))
        if (is_spanned := sizes <= _COLLINEAR * np.linalg.norm(triangle, axis=0)).any():
            raise FunregError(
                f"{names[is_spanned.argmax()]} is constant or collinear with the earlier columns before the bar. "
                "Leave it out."
            )
        basis = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]) * np.sqrt(
            table.size * (1 if grid is None else len(grid))
        )
    return RandomSlopes(
        label=label,
        penalties=np.eye(len(names)),
        variables=[g, *dict.fromkeys(variable for part in parts for variable in part.variables)],
        levels=random_levels(table, g),
        name=axis_name(table, g),
        parts=parts,
        basis=basis,
    )


def _names(parts: list[Term]) -> list[str]:
    return [name for part in parts for name in part.column_names or [part.label]]


def _columns(frame: Frame, parts: list[Term], points: Points | None) -> Array:
    """The parts' columns side by side: for each row, or for each point if one of them changes along the curve."""
    columns = [part.columns(frame, points) for part in parts]
    if points is not None and any(part.varies for part in parts):
        shape = np.broadcast_shapes(points.rows.shape, points.t.shape)
        columns = [own if part.varies else own[points.rows] for part, own in zip(parts, columns, strict=True)]
        columns = [np.broadcast_to(own, (*shape, own.shape[-1])) for own in columns]
    return np.concatenate(columns, axis=-1)


def _triangle(frame: Frame, parts: list[Term], grid: Array | None) -> Array:
    """R of the columns' QR decomposition, over the points of the grid if there is one."""
    columns = _columns(frame, parts, None if grid is None else Points.on_grid(len(frame), grid))
    return np.asarray(np.linalg.qr(columns.reshape(-1, columns.shape[-1]), mode="r"))


def _merged_triangles(first: Array, second: Array) -> Array:
    return np.asarray(np.linalg.qr(np.vstack([first, second]), mode="r"))
