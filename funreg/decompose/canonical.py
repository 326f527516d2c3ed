"""Smoothed canonical correlation between two sets of curves (Leurgans, Moyeed and Silverman 1993)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from funreg._blas import single_thread
from funreg._quiet import quiet
from funreg._saveable import Saveable
from funreg._typing import Array, Figure
from funreg.bases import BasisSpec
from funreg.bases.catalogue import CYCLIC
from funreg.curves import Curves, Ruler, as_curves, check_finite, is_complete, quadrature_weights, with_ruler
from funreg.curves.by_id import check_series_ids
from funreg.decompose.filling import filled
from funreg.engine import best_rung
from funreg.errors import FunregError, check_between, check_integer, plural, warn
from funreg.plotting import open_panels, text
from funreg.plotting.axes import label_axis
from funreg.plotting.colours import ink


@dataclass(frozen=True, eq=False, repr=False)
class CCA(Saveable):
    """Canonical correlations, as `cca` returns them. Each pair holds the first set, then the second.

    Attributes
    ----------
    correlations : array of shape (K,)
        The penalized correlations, in decreasing order. The scores' plain correlations are a little higher.
    weights : pair of Curves
        The K weight functions of each set, with ∫w² = 1.
    scores : pair of arrays of shape (n, K)
        ∫ w(t) (X(t) − mean(t)) dt; NaN in a row where either curve is empty.
    sp : pair of float
        The smoothing parameters.
    names : pair of str

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> result = cca(rng.normal(size=(30, 12)), rng.normal(size=(30, 15)), n_components=2, sp=1.0)
    >>> result.scores[0].shape, len(result.weights[1].grid)
    ((30, 2), 15)
    """

    correlations: Array
    weights: tuple[Curves, Curves]
    scores: tuple[Array, Array]
    sp: tuple[float, float]
    names: tuple[str, str]

    def plot(self, n_components: int = 2, ax: Any = None) -> Figure:
        """Draw the weight functions and the scores of the leading pairs, two panels each; return the Figure."""
        count = min(check_integer("n_components", n_components), len(self.correlations))
        with open_panels(2 * count, ax, columns=2) as (figure, axes):
            for k, (left, right) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
                left.axhline(0, color=ink(left, 0.4), linewidth=0.8)
                for weights, name, style in zip(self.weights, self.names, ("-", "--"), strict=True):
                    left.plot(weights.grid, weights.to_matrix()[k], style, label=text(name))
                left.legend(fontsize="small")
                left.set(ylabel="weight", title=f"weight functions {k + 1}")
                label_axis(left.xaxis, Ruler.common(weights.storage.ruler for weights in self.weights))
                right.plot(self.scores[0][:, k], self.scores[1][:, k], "o", markersize=4)
                right.set(xlabel=text(f"score of {self.names[0]}"), ylabel=text(f"score of {self.names[1]}"))
                right.set_title(f"scores {k + 1}, correlation {self.correlations[k]:.3f}")
        return figure

    def __repr__(self) -> str:
        values = ", ".join(f"{value:.4f}" for value in self.correlations)
        return f"Canonical correlations of {self.names[0]} and {self.names[1]}: {values}"


@quiet
def cca(
    a: Any,
    b: Any,
    n_components: int | None = None,
    *,
    sp: float | tuple[float, float] | None = None,
    bs: str = "auto",
    k: int | None = None,
    m: int = 2,
    period: float | None = None,
    penalty: str | None = None,
) -> CCA:
    """Find the weight functions u and v for which ∫ u a and ∫ v b are most correlated.

    Without smoothing, almost any curves can be perfectly correlated, so the quantity maximised is
    cov(∫ua, ∫vb) / √((var ∫ua + λ₁ J(u)) (var ∫vb + λ₂ J(v))), where J is the basis's roughness penalty.
    Variances have the divisor n.

    Parameters
    ----------
    a, b : Curves, Series of curves or 2-D array
        One curve of each for every subject; their grids may differ. Gaps are filled by `fpca`.
    n_components : int, optional
        The number of pairs: by default four, or as many as there are.
    sp : float or (float, float), optional
        λ₁ and λ₂. By default they maximise the first pair's cross-validated correlation, with at most n / 2
        degrees of freedom between the two weight functions.
    bs, k, m, period, penalty
        The basis of the weight functions, as for the terms of a formula; by default 20 P-splines, or "cr" for
        very uneven positions.

    Returns
    -------
    CCA

    Examples
    --------
    >>> import funreg as fr
    >>> rng, t = np.random.default_rng(0), np.linspace(0, 1, 30)
    >>> shared = rng.normal(size=(100, 1))
    >>> a, b = (shared * shape + rng.normal(0, 0.3, (100, 30)) for shape in (np.sin(3 * t), t))
    >>> bool(fr.cca(a, b).correlations[0] > 0.98)
    True
    """
    spec = BasisSpec(bs, k, m, 20, period, penalty)
    names = (str(getattr(a, "name", None) or "a"), str(getattr(b, "name", None) or "b"))
    first, second = as_curves(a), as_curves(b)
    if len(first) != len(second):
        raise FunregError(f"cca needs pairs of curves, but has {len(first):,} and {len(second):,}.")
    if isinstance(a, pd.Series) and isinstance(b, pd.Series) and not a.index.equals(b.index):
        raise FunregError("The two Series of curves have different indexes. Join them in one DataFrame first.")
    for name, given in zip(names, (a, b), strict=True):
        check_series_ids(given, name)
    kept = ~(first.isna() | second.isna())
    if kept.sum() < 4:
        raise FunregError(f"cca needs at least four pairs of observed curves, not {kept.sum()}.")
    if not kept.all():
        warn(f"cca left out {plural(int((~kept).sum()), 'row')} with an empty curve.")
    with single_thread():
        sides = _Side(first[kept], spec, names[0]), _Side(second[kept], spec, names[1])
        chosen = _cross_validated(*sides) if sp is None else _pair(sp)
        correlations, *coefs = _solve(*(side.problem(value) for side, value in zip(sides, chosen, strict=True)))
    available = int(np.sum(correlations > 1e-7))
    count = min(4, available) if n_components is None else check_integer("n_components", n_components)
    if not 0 < count <= available:
        raise FunregError(f"The curves have only {plural(available, 'canonical pair')}. Lower n_components.")
    signs = np.where(np.linspace(1, 1.01, len(sides[0].grid)) @ sides[0].functions @ coefs[0] < 0, -1, 1)
    u, v = (side.variates((coef * signs)[:, :count], kept) for side, coef in zip(sides, coefs, strict=True))
    return CCA(correlations[:count], (u[0], v[0]), (u[1], v[1]), chosen, names)


def _pair(sp: Any) -> tuple[float, float]:
    if np.shape(sp) not in ((), (2,)):
        raise FunregError("sp must be one number, or two: one for each set of curves.")
    first, second = (check_between("sp", value) for value in np.broadcast_to(sp, 2).tolist())
    return first, second


class _Side:
    """One set of curves, as its centred integrals against the basis."""

    def __init__(self, curves: Curves, spec: BasisSpec, name: str) -> None:
        check_finite(curves.storage.values, f"The values of {name}")
        self.ruler = curves.storage.ruler
        curves = curves if is_complete(curves) else filled(name, curves)
        self.grid = curves.grid
        values = curves.to_matrix()
        positions = f"the positions of {name}"
        basis = spec.over_positions(self.grid, positions).build(self.grid, positions)
        self.functions = basis(self.grid)
        self.penalty = basis.penalty * basis.unit
        self.weights = quadrature_weights(self.grid)
        if spec.bs in CYCLIC:  # the step from the last point round to the first
            period = spec.period or getattr(basis, "period", np.ptp(self.grid))
            self.weights[[0, -1]] += (period - np.ptp(self.grid)) / 2
        if not np.ptp(values, axis=0).any():
            raise FunregError(f"The curves of {name} are all the same, so they correlate with nothing.")
        self.integrals = (values - values.mean(axis=0, dtype=float)) @ (self.functions * self.weights[:, None])

    def problem(self, sp: float, rows: Any = slice(None)) -> tuple[Array, Array]:
        """The centred integrals times T, and T, which makes their penalized covariance the identity."""
        centred = self.integrals[rows] - self.integrals[rows].mean(axis=0)
        covariance = centred.T @ centred / len(centred)
        scale = 1 / np.sqrt(covariance.diagonal().max() + sp * self.penalty)
        values, vectors = np.linalg.eigh((covariance + np.diag(sp * self.penalty)) * np.outer(scale, scale))
        kept = values > 1e-12 * values[-1]
        white = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        return centred @ white, white

    def ladder(self) -> Array:
        """Smoothing parameters from one that barely touches the smoothest penalized function to one that kills it."""
        level = self.integrals.var(axis=0).sum() / self.penalty[self.penalty > 0].min()
        return level * np.geomspace(1e2, 1e-8, 21)

    def variates(self, coef: Array, kept: Array) -> tuple[Curves, Array]:
        coef = coef / np.sqrt(self.weights @ (self.functions @ coef) ** 2)
        scores = np.full((len(kept), coef.shape[1]), np.nan)
        scores[kept] = self.integrals @ coef
        return with_ruler(Curves((self.functions @ coef).T, self.grid), self.ruler), scores


def _solve(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    left, singular, right = np.linalg.svd(first[0].T @ second[0] / len(first[0]), full_matrices=False)
    return np.minimum(singular, 1), first[1] @ left, second[1] @ right.T


def _cross_validated(a: _Side, b: _Side) -> tuple[float, float]:
    """The rung of both ladders at which the first pair's scores agree best in ten folds left out."""
    folds = np.linalg.norm(a.integrals, axis=1).argsort().argsort() % 10  # the same in any order of rows
    rungs = list(zip(a.ladder().tolist(), b.ladder().tolist(), strict=True))
    agreement: list[float] = []
    for sp in rungs:
        # The curves' rank may be below their number, as for residuals, and then no fold is truly left out.
        freedom = sum(
            np.mean(side.problem(value)[0] ** 2, axis=0).sum() for side, value in zip((a, b), sp, strict=True)
        )
        if agreement and freedom > len(folds) / 2:
            break
        scores = np.empty((2, len(folds)))
        for fold in np.unique(folds):
            out = folds == fold
            _, *coefs = _solve(a.problem(sp[0], ~out), b.problem(sp[1], ~out))
            for held_out, side, coef in zip(scores, (a, b), coefs, strict=True):
                held_out[out] = (side.integrals[out] - side.integrals[~out].mean(axis=0)) @ coef[:, 0]
        agreement.append(scores[0] @ scores[1] / (np.linalg.norm(scores, axis=1).prod() or 1))
    return rungs[: len(agreement)][::-1][best_rung(-np.array(agreement[::-1]))]
