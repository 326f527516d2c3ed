"""Terms in the joint principal component scores of several curves, as `fpc(X, W)` makes them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from funreg._typing import Array
from funreg.decompose.columns import jointly_expected
from funreg.decompose.joint import JointFPCA, processes_of, score_functions
from funreg.decompose.process import MARGIN
from funreg.terms.base import Axis, Term
from funreg.terms.frame import Frame, Points, Variable
from funreg.terms.scores import MORE, ScoreSmooths, functions_at, integrals

_SAVED = {
    "variables": "list[Variable, columns]",
    "filled_grids": "list[grid[_], columns] | None",
    "is_automatic": "bool",
}


@dataclass(eq=False, kw_only=True)
class JointScores(Term):
    """The scores of the curves as observed, or integrals of them as filled on `filled_grids`."""

    fpca: JointFPCA
    filled_grids: list[Array] | None = None
    is_automatic: bool = False  # whether the share of variance chose the number of components

    def standard_scores(self, frame: Frame) -> Array:
        return self.scores(frame) / np.sqrt(self.fpca.eigenvalues)

    def scores(self, frame: Frame) -> Array:
        columns = [frame[X] for X in self.variables]
        if self.filled_grids is None:
            return self.fpca.transform(dict(zip(self.fpca.columns, columns, strict=True)))
        pieces = columns, self.filled_grids, processes_of(self.fpca), score_functions(self.fpca)
        return np.sum([integrals(*piece) for piece in zip(*pieces, strict=True)], axis=0)

    def grids(self) -> list[tuple[Variable, Array]]:
        return list(zip(self.variables, self.filled_grids or [], strict=False))

    def chosen_components(self) -> int:
        return self.fpca.n_components * self.is_automatic

    def leading_scores(self, frame: Frame) -> Array:
        columns = [frame[replace(X, kind="observed")] for X in self.variables]
        return jointly_expected(columns, processes_of(self.fpca))[:, : self.fpca.n_components + MORE]


@dataclass(eq=False, kw_only=True)
class JointLinearScores(JointScores):
    """Σ bₖ ξₖ, unpenalized. Its effect is each variable's coefficient function, in that variable's own units.

    Variables on different domains have no position in common, so theirs is then a `share` of each one's domain.
    """

    along: str

    saved = {**_SAVED, "fpca": "JointFPCA(k=size, columns=columns)", "along": "'s' | 't'"}  # noqa: RUF012

    @property
    def _domain(self) -> tuple[float, float] | None:
        """The one that the variables have in common."""
        ends = np.array([process.grid[[0, -1]] for process in processes_of(self.fpca)])
        is_common = np.ptp(ends, axis=0).max() <= MARGIN * np.ptp(ends)
        return (ends.min(), ends.max()) if is_common else None

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return self.scores(frame)

    def axes(self) -> list[Axis]:
        grids = [process.grid for process in processes_of(self.fpca)]
        variable = Axis("variable", self.fpca.columns)
        if self._domain is None:
            return [variable, Axis("share", np.linspace(0, 1, 101), "share of each variable's domain")]
        if all(np.array_equal(grid, grids[0]) for grid in grids):
            return [variable, Axis(self.along, grids[0], variable=self.variables[0])]
        return [variable, Axis(self.along, np.linspace(*self._domain, 101), variable=self.variables[0])]

    def multipliers(self) -> list[str]:
        return ["the variable"] if self._domain else ["the variable", "its position"]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        rows = np.zeros((len(where["variable"]), self.size))
        name = self.along if self._domain else "share"
        for j, (process, functions) in enumerate(zip(processes_of(self.fpca), score_functions(self.fpca), strict=True)):
            grid = process.grid if self._domain else (process.grid - process.grid[0]) / np.ptp(process.grid)
            is_chosen = where["variable"] == j
            rows[is_chosen] = functions_at(grid, functions.T, where[name][is_chosen], deriv[1])
        return rows


@dataclass(eq=False, kw_only=True)
class JointSmoothScores(JointScores, ScoreSmooths):
    """Σ fₖ(ξₖ), as for one curve."""

    saved = {**_SAVED, "fpca": "JointFPCA(k=k, columns=columns)", "bases": "list[Basis, k]"}  # noqa: RUF012
