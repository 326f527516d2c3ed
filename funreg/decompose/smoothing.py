"""Smoothing each curve by itself, with one smoothing parameter for all."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.curves import Curves, as_curves, as_positions, check_finite, curves_from_points, row_blocks, with_ruler
from funreg.curves.coerce import tolerance
from funreg.decompose.penalized import Pencil
from funreg.decompose.sample import batches, point_blocks, row_products
from funreg.engine import best_rung
from funreg.errors import FunregError, check_between, check_integer, plural, warn


def smooth_curves(
    curves: Any,
    deriv: int = 0,
    *,
    grid: Any = None,
    k: int | None = None,
    bs: str = "auto",
    m: int | None = None,
    period: float | None = None,
    penalty: str | None = None,
    sp: float | None = None,
) -> Curves:
    """Curves smoothed by penalized splines, or the derivatives of those.

    Each curve is fitted to its own points. Gaps are bridged, but no curve is extended beyond its first and
    last points unless the basis is cyclic. To borrow strength across sparse curves, use `fpca` instead.

    Parameters
    ----------
    curves : Curves, Series of curves or 2-D array
    deriv : int
        The order of the derivative, in the positions' units.
    grid : array, optional
        The positions of the result; by default the curves' own.
    k : int, optional
        The number of basis functions: by default a quarter of the longest curve's points, within 35 to 100,
        and no more than those points. Uneven times that differ between curves get up to 50.
    bs, period, penalty
        The basis, as for the terms of a formula. By default it is P-splines, or "cr" for very uneven positions.
    m : int, optional
        The order of the penalty: by default 2, and for P-splines of curves of ten points or more `deriv` + 2.
    sp : float, optional
        λ in Σ(y − f)² + λ x the basis's textbook penalty. By default it minimises GCV over all the curves.

    Examples
    --------
    >>> t = np.linspace(0, 2, 21)
    >>> smooth_curves(Curves([t**2], t), deriv=1, grid=[0.5, 1.5]).to_matrix().round(6)
    array([[1., 3.]])
    """
    curves = as_curves(curves)
    deriv = check_integer("deriv", deriv, 0)
    smoother = CurveSmoother.learn(curves, deriv, k=k, bs=bs, m=m, period=period, penalty=penalty, sp=sp)
    return smoother(curves, deriv, grid)


@dataclass(eq=False)
class CurveSmoother:
    """All that smoothing learns from a sample. After that, each curve's fit depends on its own points alone."""

    basis: Basis
    m: int
    sp: float  # on the scale of the basis's own penalty
    grid: Array | None  # of the results; None for each curve's own positions

    @classmethod
    def learn(
        cls,
        curves: Curves,
        deriv: int,
        *,
        k: int | None = None,
        bs: str = "auto",
        m: int | None = None,
        period: float | None = None,
        penalty: str | None = None,
        sp: float | None = None,
    ) -> Self:
        counts = curves.storage.counts()
        if deriv > 3 and bs != "fourier":
            raise FunregError("Cubic splines have three derivatives at most. Use bs='fourier' for more.")
        if counts.max(initial=0) < 2:
            raise FunregError("Smoothing needs a curve with at least two observed points.")
        positions = _observed_grid(curves)
        default_k = int(np.clip(counts.max() // 4, min(max(counts.max(), 10), 35), 100))
        spec = BasisSpec(bs, k, 2 if m is None else m, default_k, period, penalty).over_positions(
            positions, "the positions"
        )
        if spec.bs == "cr" and curves.storage.is_ragged:  # or a curve whose points miss the knots would swing
            spec = replace(spec, default_k=max(default_k, min(3 * counts.max(), 50)))
        if m is None and spec.bs == "ps" and np.median(counts[counts > 0]) >= 10:
            spec = replace(spec, m=min(deriv + 2, 4))
        basis = spec.build(positions, "the positions")
        with single_thread():
            scaled = _gcv_choice(curves, basis) if sp is None else check_between("sp", sp) * basis.unit
        return cls(basis, spec.m, scaled, None if curves.storage.is_ragged else curves.grid)

    def __call__(self, curves: Curves, deriv: int, grid: Any = None) -> Curves:
        basis = self.basis
        coef = np.full((len(curves), basis.size), np.nan)
        with single_thread():
            for fit in _fits(curves, basis):
                coef[fit.rows] = fit.coefficients(self.sp)
        counts = curves.storage.counts()
        if deriv and (short := (counts > 0) & (counts <= min(deriv, self.m - 1))).any():
            warn(f"The derivative of {plural(int(short.sum()), 'curve')} is missing, for want of points.")
            coef[short] = np.nan
        grid = self.grid if grid is None else np.atleast_1d(as_positions(grid))
        if grid is None:
            rows, times, _ = curves.storage.points()
            blocks = row_blocks(len(rows), basis.size)
            values = np.concatenate([(basis(times[b], deriv) * coef[rows[b]]).sum(axis=1) for b in blocks])
            return with_ruler(curves_from_points(len(curves), rows, times, values), curves.storage.ruler)
        result = coef @ basis(grid, deriv).T
        if not basis.cyclic:
            _trim(result, curves, grid)
        return with_ruler(Curves(result, grid), curves.storage.ruler)


def _observed_grid(curves: Curves) -> Array:
    return curves.grid if curves.storage.is_ragged else curves.grid[~np.isnan(np.fmax.reduce(curves.to_matrix()))]


def _trim(result: Array, curves: Curves, grid: Array) -> None:
    slack = tolerance(curves.grid)
    for block, rows, times, _ in point_blocks(curves, len(grid)):
        seen, first, counts = np.unique(rows, return_index=True, return_counts=True)
        outside = (grid < times[first, None] - slack) | (grid > times[first + counts - 1, None] + slack)
        result[block.start + seen] = np.where(outside, np.nan, result[block.start + seen])


class _Fits:
    """The fits of some curves for every λ, in coordinates that make X'X and the penalty diagonal."""

    def __init__(self, rows: Array, design: Array, values: Array, basis: Basis) -> None:
        self.rows = rows
        self.count = values.size
        self.levels = check_finite(values, "The curves' values").mean(axis=1, dtype=float)
        residuals = values - self.levels[:, None]
        self.constant = float(basis(np.array(basis.domain[:1]))[0, 0])
        # A curve with too few points gets the polynomial of lowest degree through them.
        free = np.flatnonzero(basis.penalty == 0)[values.shape[1] :]
        design = design * ~np.isin(np.arange(basis.size), free)
        gram = design.transpose(0, 2, 1) @ design
        self.unit = np.trace(gram, axis1=1, axis2=2)[:, None] / basis.penalty.sum()
        diagonal = basis.penalty * self.unit
        diagonal[:, free] = 1
        self.pencil = Pencil.of(gram, diagonal, 1e-14 * (gram.diagonal(axis1=1, axis2=2) + diagonal))
        self.cross = row_products(residuals, design @ self.pencil.axes) * (self.pencil.shares < 1)
        self.squares = np.vdot(residuals, residuals)

    def coefficients(self, sp: float) -> Array:
        coef = row_products(self.cross * self.pencil.gains(sp / self.unit), self.pencil.axes.transpose(0, 2, 1))
        coef[:, 0] += self.levels / self.constant
        return coef

    def criteria(self, ladder: Array) -> Array:
        """The residual sums of squares and the residual degrees of freedom."""
        gains = self.pencil.gains(ladder[:, None, None] / self.unit)
        hats = gains * (1 - self.pencil.shares)
        copies = len(self.rows) / len(self.unit)
        power = self.cross**2 if copies == 1 else (self.cross**2).sum(axis=0)
        residual_squares = np.maximum(
            self.squares - (gains * (2 - hats) * power).sum(axis=(1, 2)), 1e-13 * self.squares
        )
        return np.array([residual_squares, self.count - copies * hats.sum(axis=(1, 2))])


def _fits(curves: Curves, basis: Basis) -> Iterator[_Fits]:
    """Complete curves share one decomposition; the others have one each."""
    is_complete = (curves.storage.counts() == len(curves.grid)) & (not curves.storage.is_ragged)
    complete, others = np.flatnonzero(is_complete), np.flatnonzero(~is_complete)
    design = basis(curves.grid[: None if len(complete) else 0])[None]
    for block in row_blocks(len(complete), len(curves.grid) // 8):
        yield _Fits(complete[block], design, curves[complete[block]].to_matrix(), basis)
    for block, rows, times, values in point_blocks(curves[others]):
        for members, index in batches(rows, basis.size):
            yield _Fits(others[block][members], basis(times[index]), values[index], basis)


def _gcv_choice(curves: Curves, basis: Basis) -> float:
    positive = basis.penalty[basis.penalty > 0]
    level = np.mean(basis(np.linspace(*basis.domain, 200)) ** 2) * curves.storage.counts().max()
    ladder = level * np.geomspace(1e-5 / positive.max(), 1e4 / positive.min(), 120)
    squares, freedom = sum((fit.criteria(ladder) for fit in _fits(curves, basis)), np.zeros((2, 1)))
    # With under one degree of freedom left the criterion is 0 / 0, and would favour interpolation.
    scores = np.where(freedom >= 1, squares / np.maximum(freedom, 1) ** 2, np.inf)
    return float(ladder[best_rung(scores)])
