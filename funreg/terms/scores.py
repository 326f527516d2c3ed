"""Terms in the principal component scores of one curve, as `fpc` makes them."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis
from funreg.curves import Curves, quadrature_weights
from funreg.decompose import FPCA, process_of
from funreg.decompose.components import own_process
from funreg.decompose.process import Process
from funreg.decompose.sample import interpolate
from funreg.terms.base import Axis, Term
from funreg.terms.frame import Frame, Points, Variable

MORE = 12  # components that are tried beyond those that were kept


@dataclass(eq=False, kw_only=True)
class Scores(Term):
    """A term of principal component scores: of the curves as observed, or integrals of them as filled on `grid`."""

    fpca: FPCA
    grid: Array | None = None
    is_automatic: bool = False  # whether the share of variance chose the number of components

    def standard_scores(self, frame: Frame) -> Array:
        return self.scores(frame) / np.sqrt(self.fpca.eigenvalues)

    def scores(self, frame: Frame) -> Array:
        curves = frame[self.variables[0]]
        if self.grid is None:
            return self.fpca.transform(curves)
        return integrals(curves, self.grid, process_of(self.fpca), self.fpca.eigenfunctions.to_matrix().T)

    def grids(self) -> list[tuple[Variable, Array]]:
        return [] if self.grid is None else [(self.variables[0], self.grid)]

    def chosen_components(self) -> int:
        return self.fpca.n_components * self.is_automatic

    def level_components(self) -> int:
        return self.fpca.n_components * (own_process(self.fpca).size < process_of(self.fpca).size)

    def leading_scores(self, frame: Frame) -> Array:
        return leading_scores(self.fpca, frame[replace(self.variables[0], kind="observed")])


def leading_scores(fpca: FPCA, curves: Curves) -> Array:
    """Standardised, on the components that were kept and on the next few."""
    return process_of(fpca).expected(curves)[:, : min(fpca.n_components + MORE, own_process(fpca).size)]


@dataclass(eq=False, kw_only=True)
class LinearScores(Scores):
    """Σ bₖ ξₖ, unpenalized. Its effect is the coefficient function Σ bₖ φₖ(t)."""

    along: str

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return self.scores(frame)

    def axes(self) -> list[Axis]:
        return [Axis(self.along, self.fpca.grid, variable=self.variables[0])]

    def multipliers(self) -> list[str]:
        return [self.variables[0].name]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        return functions_at(self.fpca.grid, self.fpca.eigenfunctions.to_matrix(), where[self.along], deriv[0])


@dataclass(eq=False, kw_only=True)
class ScoreSmooths(Term):
    """Σ fₖ(ξₖ), with a smoothing parameter for each. Its effect is fₖ against the score in standard deviations."""

    bases: list[Basis]

    @abstractmethod
    def standard_scores(self, frame: Frame) -> Array:
        """Each row's scores, in standard deviations."""

    def columns(self, frame: Frame, points: Points | None) -> Array:
        scores = self.standard_scores(frame)
        return np.hstack([basis(score) for basis, score in zip(self.bases, scores.T, strict=True)])

    def axes(self) -> list[Axis]:
        low, high = min(basis.domain[0] for basis in self.bases), max(basis.domain[1] for basis in self.bases)
        components = Axis("component", list(range(1, len(self.bases) + 1)))
        return [components, Axis("score", np.linspace(low, high, 100), "score (standard deviations)")]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        chosen = where["component"][:, None]
        return np.hstack([basis(where["score"], deriv[1]) * (chosen == j) for j, basis in enumerate(self.bases)])

    def supports(self, where: Mapping[str, Array], **options: Any) -> Array | bool:
        low, high = np.array([basis.domain for basis in self.bases])[where["component"]].T
        return (where["score"] >= low) & (where["score"] <= high)

    def margin_sizes(self) -> list[int]:
        return [self.bases[0].size + 1]

    def curved_bases(self) -> list[Basis]:
        return self.bases


@dataclass(eq=False, kw_only=True)
class SmoothScores(Scores, ScoreSmooths):
    """Smooths of the scores of one curve."""


def integrals(filled: Array, grid: Array, process: Process, functions: Array) -> Array:
    """Of centred curves on `grid`, times each of some functions that are in columns on the process's grid."""
    weighted = quadrature_weights(grid)[:, None] * interpolate(process.grid, functions, grid)
    return (filled - process.at(grid)[0]) @ weighted


def functions_at(grid: Array, functions: Array, positions: Array, deriv: int) -> Array:
    """Positions x functions, or their derivatives, from a row for each function."""
    for _ in range(deriv):
        functions = np.gradient(functions, grid, axis=1)
    return np.column_stack([np.interp(positions, grid, function) for function in functions])
