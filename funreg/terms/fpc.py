"""`fpc`: regression on a curve's principal component scores."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from funreg._typing import Array
from funreg.bases import Basis
from funreg.curves import Curves, quadrature_weights
from funreg.decompose import FPCA, fit_fpca, process_of
from funreg.decompose.sample import interpolate
from funreg.errors import FunregError, check_choice
from funreg.terms.base import Axis, Term, margin_specs, register
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.smooth import centred

_MORE = 12  # components that are tried beyond those that were kept


@dataclass(eq=False, kw_only=True)
class Scores(Term):
    """A term of principal component scores: of the curves as observed, or integrals of them as filled on `grid`."""

    fpca: FPCA
    grid: Array | None = None
    is_automatic: bool = False  # whether the share of variance chose the number of components

    def scores(self, frame: Frame) -> Array:
        return _scores(frame, self.variables[0], self.fpca, self.grid)

    def grids(self) -> list[tuple[Variable, Array]]:
        return [] if self.grid is None else [(self.variables[0], self.grid)]

    def chosen_components(self) -> int:
        return self.fpca.n_components * self.is_automatic

    def leading_scores(self, frame: Frame) -> Array:
        return leading_scores(self.fpca, frame[replace(self.variables[0], kind="observed")])


def leading_scores(fpca: FPCA, curves: Curves) -> Array:
    """Standardised, on the components that were kept and on the next few."""
    return process_of(fpca).expected(curves)[:, : fpca.n_components + _MORE]


@dataclass(eq=False, kw_only=True)
class LinearScores(Scores):
    """Σ bₖ ξₖ, unpenalized. Its effect is the coefficient function Σ bₖ φₖ(t)."""

    along: str

    def columns(self, frame: Frame, points: Points | None) -> Array:
        return self.scores(frame)

    def axes(self) -> list[Axis]:
        return [Axis(self.along, self.fpca.grid)]

    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Array:
        grid = self.fpca.grid
        functions = self.fpca.eigenfunctions.to_matrix()
        for _ in range(deriv[0]):
            functions = np.gradient(functions, grid, axis=1)
        return np.column_stack([np.interp(where[self.along], grid, function) for function in functions])


@dataclass(eq=False, kw_only=True)
class SmoothScores(Scores):
    """Σ fₖ(ξₖ), with a smoothing parameter for each. Its effect is fₖ against the score in standard deviations."""

    bases: list[Basis]

    def columns(self, frame: Frame, points: Points | None) -> Array:
        scores = self.scores(frame) / np.sqrt(self.fpca.eigenvalues)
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


def _scores(frame: Frame, X: Variable, fpca: FPCA, grid: Array | None) -> Array:
    if grid is None:
        return fpca.transform(frame[X])
    functions = interpolate(fpca.grid, fpca.eigenfunctions.to_matrix().T, grid)
    return (frame[X] - process_of(fpca).at(grid)[0]) @ (quadrature_weights(grid)[:, None] * functions)


def _standard_scores(frame: Frame, X: Variable, fpca: FPCA, grid: Array | None) -> Array:
    return _scores(frame, X, fpca, grid) / np.sqrt(fpca.eigenvalues)


def _basis_sums(scores: Array, column: int, basis: Basis) -> Array:
    return basis(scores[:, column]).sum(axis=0)


@register("fpc", X="curves")
def fpc(
    table: Table,
    label: str,
    X: Variable,
    *,
    n_components: Any = None,
    pve: float = 0.99,
    effect: str = "linear",
    method: str = "auto",
    k: int | None = None,
    bs: str = "tp",
    noise: bool = False,
) -> list[Term]:
    """Σ bₖ ξₖ, or with `effect="smooth"` Σ fₖ(ξₖ), where `k` and `bs` describe each fₖ."""
    check_choice("effect", effect, ("linear", "smooth"))
    observed = replace(X, kind="observed")
    method = "spline" if noise and method == "auto" else method
    curves = table.frames.map(Frame.__getitem__, observed)
    fpca = fit_fpca(curves, method=method, n_components=n_components, pve=pve, with_scores=False)
    count = fpca.n_components
    # The components' own scores serve, unless the filled curves know more: the covariates, or that there is noise.
    is_filled = noise or table.fillers[X.expression].has_covariates
    X = X if is_filled else observed
    grid = table.grid(X) if is_filled else None
    shared: dict[str, Any] = {"label": label, "variables": [X], "fpca": fpca, "grid": grid}
    shared["is_automatic"] = n_components is None
    if effect == "linear":
        if k is not None:
            raise FunregError("k= sizes the smooths of effect='smooth'. Use n_components= for the components.")
        return [LinearScores(**shared, penalties=np.empty((0, count)), along=table.along)]
    (spec,) = margin_specs(1, 10, k=k, bs=bs)
    bases = []
    kept: Any = table.frames.map(_standard_scores, X, fpca, grid).kept()
    scores = replace(table, frames=kept)
    for j, mean in enumerate(scores.average(np.sum, 0)):
        basis = spec.build(scores.distinct(np.take, j, 1), f"a score of {X.name}", table.is_along_response, mean)
        bases.append(centred(basis, scores.average(_basis_sums, j, basis)))
    penalties = block_diag(*(basis.penalty for basis in bases))
    return [SmoothScores(**shared, penalties=penalties, bases=bases)]
