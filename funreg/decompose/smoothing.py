"""Smoothing each curve by itself, with one smoothing parameter for all."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.bases.splines import thin, uneven_p_spline
from funreg.curves import Curves, as_curves, as_positions, check_finite, curves_from_points, row_blocks, with_ruler
from funreg.curves.coerce import tolerance
from funreg.decompose.penalized import Pencil
from funreg.decompose.sample import batches, point_blocks, row_products
from funreg.engine import best_rung
from funreg.errors import FunregError, check_between, check_integer, plural, warn

_MOST_FUNCTIONS = 1502  # whose decomposition takes a few seconds; it is a knot for each minute of a day, and more
_NEARLY_ALL = 0.7  # a basis with this share of the most functions costs about as much, and may swing between the points
_EXCESS_VARIANCE = 1.2  # over the noise's bound: beyond its sampling error with a few hundred points
_MOST_WORK = 2e9  # the sum of k³ over the curves that are decomposed one by one, which takes about two seconds
_FEWEST_CURVES = 5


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
        The number of basis functions. Without any of `k`, `bs`, `m` and `sp`, the basis has its knots among the
        positions, and as many as the curves need. With some of those but no `k`, it is a quarter of the longest
        curve's points, within 35 to 100, and no more than those points.
    bs, period, penalty
        The basis, as for the terms of a formula: P-splines, or "cr" for very uneven positions, unless given.
    m : int, optional
        The order of the penalty: by default `deriv` + 2, up to 4. It is 2 for curves of under ten points, and for
        bases other than P-splines.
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
        order = min(deriv + 2, 4) if np.median(counts[counts > 0]) >= 10 else 2
        grid = None if curves.storage.is_ragged else curves.grid
        spec = BasisSpec(bs, k, 2 if m is None else m, default_k, period, penalty)
        if bs == "auto" and k is m is sp is None:
            with single_thread():
                basis, scaled = _fine_enough(curves, positions, default_k, order)
            return cls(basis, order, scaled, grid)
        spec = spec.over_positions(positions, "the positions")
        if spec.bs == "cr" and curves.storage.is_ragged:  # or a curve whose points miss the knots would swing
            spec = replace(spec, default_k=max(default_k, min(3 * counts.max(), 50)))
        if m is None and spec.bs == "ps":
            spec = replace(spec, m=order)
        basis = spec.build(positions, "the positions")
        with single_thread():
            scaled = _gcv_choice(curves, basis).sp if sp is None else check_between("sp", sp) * basis.unit
        return cls(basis, spec.m, scaled, grid)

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
    """The normal equations of some curves, which have one design or one each."""

    def __init__(self, rows: Array, design: Array, values: Array, basis: Basis) -> None:
        self.rows = rows
        self.count = values.size
        self.levels = check_finite(values, "The curves' values").mean(axis=1, dtype=float)
        residuals = values - self.levels[:, None]
        self.constant = float(basis(np.array(basis.domain[:1]))[0, 0])
        # A curve with too few points gets the polynomial of lowest degree through them.
        free = np.flatnonzero(basis.penalty == 0)[values.shape[1] :]
        design = design * ~np.isin(np.arange(basis.size), free)
        self.gram = design.transpose(0, 2, 1) @ design
        self.unit = np.trace(self.gram, axis1=1, axis2=2)[:, None] / basis.penalty.sum()
        self.penalty = basis.penalty * self.unit
        self.penalty[:, free] = 1
        self.ridge = 1e-14 * self.gram.diagonal(axis1=1, axis2=2)
        self.cross = row_products(residuals, design)
        self.squares = np.vdot(residuals, residuals)

    def coefficients(self, sp: float) -> Array:
        """The penalized least squares estimates at one λ, as curves x functions."""
        diagonal = self.penalty * sp / self.unit + self.ridge
        matrices = self.gram + diagonal[:, :, None] * np.eye(diagonal.shape[1])
        targets = self.cross.reshape(len(matrices), -1, diagonal.shape[1]).transpose(0, 2, 1)
        coef = np.linalg.solve(matrices, targets).transpose(0, 2, 1).reshape(self.cross.shape)
        coef[:, 0] += self.levels / self.constant
        return coef

    def criteria(self, ladder: Array) -> Array:
        """The residual sums of squares and the residual degrees of freedom, for every λ from one decomposition."""
        pencil = Pencil.of(self.gram, self.penalty, self.ridge + 1e-14 * self.penalty)
        cross = row_products(self.cross, pencil.axes) * (pencil.shares < 1)
        gains = pencil.gains(ladder[:, None, None] / self.unit)
        hats = gains * (1 - pencil.shares)
        copies = len(self.rows) / len(self.unit)
        power = cross**2 if copies == 1 else (cross**2).sum(axis=0)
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


class _Choice(NamedTuple):
    sp: float
    edf: float  # of an average curve
    variance: float  # of the residuals


def _gcv_choice(curves: Curves, basis: Basis) -> _Choice:
    """The λ that minimises generalized cross-validation over all the curves."""
    positive = basis.penalty[basis.penalty > 0]
    counts = curves.storage.counts()
    level = np.mean(basis(np.linspace(*basis.domain, 200)) ** 2) * counts.max()
    ladder = level * np.geomspace(1e-5 / positive.max(), 1e4 / positive.min(), 120)
    squares, freedom = sum((fit.criteria(ladder) for fit in _fits(curves, basis)), np.zeros((2, 1)))
    # With under one degree of freedom left the criterion is 0 / 0, and would favour interpolation.
    best = best_rung(np.where(freedom >= 1, squares / np.maximum(freedom, 1) ** 2, np.inf))
    edf = (counts.sum() - freedom[best]) / np.count_nonzero(counts)
    return _Choice(float(ladder[best]), edf, squares[best] / max(freedom[best], 1))


def _fine_enough(curves: Curves, positions: Array, size: int, order: int) -> tuple[Basis, float]:
    """A basis that does not limit the fit, with its λ. Its size is doubled until the penalty alone smooths.

    That is so when the curves use under half of it, and leave residuals no larger than their noise can be.
    """
    counts = curves.storage.counts()
    largest = min(len(positions) + 2, 4 * counts.max(), _MOST_FUNCTIONS)
    noise = _noise_bound(curves)
    while True:
        size = largest if size > _NEARLY_ALL * largest else size
        basis = uneven_p_spline(positions, size, order)
        choice = _gcv_choice(_affordable(curves, size), basis)
        if size == largest or (2 * choice.edf < size and choice.variance < _EXCESS_VARIANCE * noise):
            return basis, choice.sp
        size *= 2


def _noise_bound(curves: Curves) -> float:
    """A sixth of the mean squared second difference. That is the variance of white noise, and a signal adds to it."""
    total, count = 0.0, 0
    for _, rows, _, values in point_blocks(curves):
        differences = np.diff(check_finite(values, "The curves' values"), 2)[rows[2:] == rows[:-2]]
        total += float(differences @ differences)
        count += len(differences)
    return total / (6 * count) if count else np.inf


def _affordable(curves: Curves, size: int) -> Curves:
    """The curves that choose λ: all the complete ones, and the others or an evenly spread sample of them."""
    counts = curves.storage.counts()
    is_own = (counts < len(curves.grid)) | curves.storage.is_ragged  # each needs its own decomposition
    others = np.flatnonzero(is_own & (counts > 0))
    most = max(int(_MOST_WORK / size**3), _FEWEST_CURVES)
    if len(others) <= most:
        return curves
    rows, _, values = curves[others].storage.points()
    in_order = others[np.lexsort((np.bincount(rows, values), counts[others]))]  # whatever the order of the rows
    return curves[np.sort(np.append(np.flatnonzero(~is_own), thin(in_order, most)))]
