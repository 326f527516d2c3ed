"""`FPCA`: principal components once they are found."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funreg._saveable import Saveable
from funreg._typing import Array, Figure
from funreg.curves import (
    Curves,
    Ruler,
    as_curves,
    check_finite,
    is_dask,
    quadrature_weights,
    refuse_dask,
    row_blocks,
    same_grid,
    with_ruler,
)
from funreg.decompose.parts import in_parts
from funreg.decompose.plots import plot_components, variance_table
from funreg.decompose.process import Process, estimation_variances
from funreg.decompose.sample import cell_widths, place, point_blocks
from funreg.errors import FunregError, check_between, check_choice, plural, warn

_TOO_FEW = 5  # columns of a plain array, for anyone to have meant them as a curve over the whole domain


@dataclass(frozen=True, eq=False, repr=False)
class FPCA(Saveable):
    """Functional principal components, as `fpca` returns them: X(t) = μ(t) + Σ ξₖ φₖ(t).

    Attributes
    ----------
    method : str
        "svd", "spline" or "pace": the one that was used.
    eigenvalues : array of shape (K,)
        The variance of each score.
    variance_explained : array of shape (K,)
        Each eigenvalue's share of the variance of the noise-free curves.
    eigenfunctions : Curves
        φ₁, ..., φ_K on `grid`, orthonormal under the trapezoid rule, each positive on the whole.
    scores : array of shape (n, K)
        The scores ξ of the training curves; NaN for an empty one.
    noise_variance : float
        The variance of the measurement error. It is zero for "svd", which takes the curves as exact.
    bandwidth : tuple of float, or None
        For "pace", the bandwidths of the mean and the covariance.

    Examples
    --------
    >>> import funreg as fr
    >>> pc = fr.fpca(fr.Curves([[0, 0, 0], [1, 1, 1], [2, 2, 2]]))
    >>> pc.transform(fr.Curves([[4, np.nan, 4]])).round(3)
    array([[3.]])
    """

    method: str
    eigenvalues: Array
    variance_explained: Array
    eigenfunctions: Curves
    scores: Array
    noise_variance: float
    bandwidth: tuple[float, float] | None
    _process: Process  # with every component that helps to predict a curve
    _scoring: str
    _overlaps: Array | None = None  # `sample_overlaps` of the training curves; without them all counts as known
    _n_own: int | None = None  # for one of two levels, how many of the process's components come before the other's

    @property
    def grid(self) -> Array:
        """The positions at which the mean and the eigenfunctions are given."""
        return self._process.grid

    @property
    def mean(self) -> Curves:
        """The mean function, as one curve."""
        return _on_grid(self._process.mean[None], self)

    @property
    def n_components(self) -> int:
        """K, the number of components kept."""
        return len(self.eigenvalues)

    def transform(self, new: Any) -> Array:
        """The n x K scores of curves observed at any positions; NaN for an empty curve.

        Points well outside the training range are left out. The workers score a Dask Series.

        Examples
        --------
        >>> import funreg as fr
        >>> curves = fr.datasets.simulate_fam(50, seed=0)["X"]
        >>> pc = fr.fpca(curves, n_components=2)
        >>> pc.transform(curves.head(3)).shape
        (3, 2)
        """
        if is_dask(new):
            return np.vstack(in_parts(new).collect(replace(self, scores=self.scores[:0]).transform))
        curves = new_curves(new, self.n_components, self.grid)
        return checked_scores(score(curves, self), curves, self.grid)

    def reconstruct(self, new: Any) -> Curves:
        """The curves on `grid`, rebuilt from their K scores.

        `new` holds curves, or else scores: a plain array with a column for each of the first components.

        Examples
        --------
        >>> import funreg as fr
        >>> curves = fr.datasets.simulate_fam(50, seed=0)["X"]
        >>> pc = fr.fpca(curves, n_components=2)
        >>> len(pc.reconstruct(curves.head(3)))
        3
        """
        refuse_dask(new)
        is_own = isinstance(new, np.ndarray) and np.array_equal(new, self.scores)
        scores = new if is_own or are_scores(new, self.n_components, self.grid) else self.transform(new)
        return _on_grid(self._process.mean + scores @ self.eigenfunctions.to_matrix()[: scores.shape[1]], self)

    def bands(self, new: Any, alpha: float = 0.05, band: str = "pointwise") -> tuple[Curves, Curves]:
        """Lower and upper limits for the noise-free curves, around `reconstruct(new)`.

        They allow for the uncertainty in each curve's scores, for the components left out, and for the sampling
        error of the mean and the covariance.

        Parameters
        ----------
        new : Curves
        alpha : float
        band : {"pointwise", "simultaneous"}
            A simultaneous band holds the whole curve, by Scheffé's bound with K degrees of freedom.

        Examples
        --------
        >>> import funreg as fr
        >>> curves = fr.datasets.simulate_fam(50, seed=0)["X"]
        >>> pc = fr.fpca(curves, n_components=2)
        >>> lower, upper = pc.bands(curves.head(3))
        >>> bool((lower.to_matrix() < upper.to_matrix()).all())
        True
        """
        from scipy.special import chdtri

        check_choice("band", band, ("pointwise", "simultaneous"))
        if self._scoring == "integration":
            raise FunregError("Bands belong to conditional expectations. Fit with scores='conditional'.")
        process = self._process
        count = self.n_components
        loadings = process.loadings * (np.arange(process.size) < own_process(self).size)
        factor = chdtri(1 if band == "pointwise" else count, check_between("alpha", alpha, 0, 1))
        curves = new_curves(new, count, self.grid)
        centre = self.reconstruct(curves).to_matrix()
        squares = np.full(centre.shape, np.nan)
        for evidence in process.evidence(curves):
            z = evidence.expected(process.nugget)
            unknown = evidence.covariance(process.nugget)
            variance = np.sum(loadings @ unknown * loadings, axis=2)
            if self._overlaps is not None:
                errors = estimation_variances(self._overlaps, z)[..., None]
                variance = variance + ((loadings @ unknown) ** 2 @ errors)[..., 0]
            squares[evidence.rows] = np.maximum(variance, 0) + (z[:, count:] @ loadings[:, count:].T) ** 2
        reach = np.sqrt(factor * squares)
        return _on_grid(centre - reach, self), _on_grid(centre + reach, self)

    def plot(self, kind: str = "overview", n_components: int = 4, ax: Any = None) -> Figure:
        """Draw the components and return the Figure.

        Parameters
        ----------
        kind : {"overview", "mean", "eigenfunctions", "scree", "modes"}
            The overview has the next three side by side. The modes of variation are μ ± 2 √λₖ φₖ, a panel each.
        n_components : int
            The most eigenfunctions or modes to draw.
        ax : Axes or list of Axes, optional

        Examples
        --------
        >>> import funreg as fr
        >>> curves = fr.datasets.simulate_fam(50, seed=0)["X"]
        >>> pc = fr.fpca(curves, n_components=2)
        >>> len(pc.plot("modes").axes)
        2
        """
        return plot_components(own_process(self), self.variance_explained, ruler_of(self), kind, n_components, ax)

    def __repr__(self) -> str:
        title = (
            f"FPCA of {plural(int(np.isfinite(self.scores[:, 0]).sum()), 'curve')} on {self.grid[0]:g} to "
            f"{self.grid[-1]:g}, method {self.method!r}, noise variance {self.noise_variance:.3g}"
        )
        return "\n".join([title, *variance_table(self.eigenvalues, self.variance_explained)])


def process_of(pc: FPCA) -> Process:
    """The Gaussian process behind the components."""
    return pc._process


def ruler_of(pc: FPCA) -> Ruler:
    """That of the training curves' positions."""
    return pc.eigenfunctions.storage.ruler


def _on_grid(values: Array, pc: FPCA) -> Curves:
    return with_ruler(Curves(values, pc.grid), ruler_of(pc))


def own_process(pc: FPCA) -> Process:
    """The same without the components of another level."""
    return replace(pc._process, loadings=pc._process.loadings[:, : pc._n_own])


def are_scores(new: Any, n_components: int, grid: Array) -> bool:
    """Whether `new` is a plain matrix with a column for each component, or for the first few, but not each position."""
    if not isinstance(new, np.ndarray) or new.ndim != 2 or new.dtype.kind not in "iuf" or new.shape[1] == len(grid):
        return False
    return new.shape[1] == n_components or 0 < new.shape[1] <= min(n_components, _TOO_FEW)


def new_curves(new: Any, n_components: int, grid: Array) -> Curves:
    """Curves to be scored, checked against the training grid."""
    if are_scores(new, n_components, grid):
        raise FunregError(
            f"This needs curves, but an array of {plural(new.shape[1], 'column')} looks like their scores. Pass the "
            "curves themselves; if these are curves, give their positions, as in Curves(values, grid)."
        )
    curves = as_curves(new)
    check_grid(curves, grid)
    return curves


def check_grid(curves: Curves, grid: Array) -> None:
    """Refuse new curves that seem to have lost their positions."""
    is_default = not curves.storage.is_ragged and same_grid(curves.grid, np.linspace(0, 1, len(curves.grid)))
    if (
        is_default
        and len(curves.grid) > _TOO_FEW
        and np.ptp(grid) > 2
        and not same_grid(curves.grid, grid[: len(curves.grid)])
    ):
        raise FunregError(
            f"The new curves are on the default grid from 0 to 1, but the training curves run from "
            f"{grid[0]:g} to {grid[-1]:g}. Give their positions, as in Curves(values, grid)."
        )


def leading(pc: FPCA, count: int) -> FPCA:
    """With at most that many components."""
    kept = {name: getattr(pc, name)[:count] for name in ("eigenvalues", "variance_explained", "eigenfunctions")}
    return replace(pc, **kept, scores=pc.scores[:, :count])


def checked_scores(scores: Array, curves: Curves, grid: Array) -> Array:
    """The scores, with a warning of the curves that have none."""
    unscored = np.flatnonzero(~np.isfinite(scores[:, 0]) & ~curves.isna())
    if len(unscored):
        check_finite(curves[unscored].storage.values, "The new curves")
        warn(
            f"No point of {plural(len(unscored), 'curve')} lies between {grid[0]:g} and {grid[-1]:g}, where "
            "the principal components were estimated, so the result is NaN. Check the positions' units."
        )
    return scores


def score(curves: Curves, pc: FPCA) -> Array:
    """The scores of any curves. Those of "svd" are integrals for complete curves, else expectations."""
    if pc._scoring == "integration":
        return _integrals_at_own_times(curves, pc)
    scores = np.full((len(curves), pc.n_components), np.nan)
    rest: slice | Array = slice(None)
    if pc._scoring == "exact":
        weighted = (pc.eigenfunctions.to_matrix() * quadrature_weights(pc.grid)).T
        is_direct = not curves.storage.is_ragged and same_grid(pc.grid, curves.grid)
        for rows in row_blocks(len(curves), len(pc.grid)):
            block = curves[rows].to_matrix() if is_direct else place(curves[rows], pc.grid)
            scores[rows] = (block - pc._process.mean) @ weighted
        rest = np.flatnonzero(np.isnan(scores[:, 0]))
    scores[rest] = pc._process.expected(curves[rest])[:, : pc.n_components] * np.sqrt(pc.eigenvalues)
    return scores


def _integrals_at_own_times(curves: Curves, pc: FPCA) -> Array:
    process = pc._process
    low, high = pc.grid[[0, -1]]
    scores = np.full((len(curves), pc.n_components), np.nan)
    for block, rows, times, values in point_blocks(curves):
        kept = process.covers(times)
        if not kept.any():
            continue
        rows = rows[kept]
        times = times[kept]
        values = values[kept]
        weighted = cell_widths(rows, times, low, high) * (values - np.interp(times, pc.grid, process.mean))
        seen, starts = np.unique(rows, return_index=True)
        for k, function in enumerate(pc.eigenfunctions.to_matrix()):
            scores[block.start + seen, k] = np.add.reduceat(weighted * np.interp(times, pc.grid, function), starts)
    return scores
