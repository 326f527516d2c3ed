"""The functions of a formula that learn from the training rows.

Each takes `_state`, a dict that is empty the first time. It stores there what it learns, and replays that afterwards.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.bases.catalogue import whole_step
from funreg.curves import Coverage, Curve, Curves, CurvesDtype, as_positions
from funreg.decompose import fpca
from funreg.decompose.smoothing import CurveSmoother
from funreg.errors import FunregError, check_integer, warn
from funreg.formula.new_curves import check_positions
from funreg.formula.operators import passing_missing

F = TypeVar("F", bound=Callable[..., Any])
State = dict[Any, Any]

MOST_COLUMNS = 1000  # of a spline or a polynomial


def learner(function: F) -> F:
    """Mark a function as taking `_state`, in the way that formulaic's `stateful_transform` does."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def learns(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False) is True


def _numbers(x: Any) -> Array:
    is_time = isinstance(x, pd.Series) and x.dtype.kind in "mM"
    if is_time:
        return as_positions(x)
    return x.to_numpy(dtype=float, na_value=np.nan) if isinstance(x, pd.Series) else np.asarray(x, dtype=float)


@learner
def center(x: Any, *, _state: State) -> Any:
    """x less its training mean. Curves are centred at each position."""
    return scale(x, scale=False, _state=_state)


@learner
def scale(x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, _state: State) -> Any:
    """R's scale(): x less its mean, over the root mean square of that. Either may be given as a number instead."""
    return _standardized(x, center, scale, ddof, _state, about_mean=False)


@learner
def standardize(x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, *, _state: State) -> Any:
    """patsy's standardize(), which divides by the standard deviation whether or not it centres."""
    return _standardized(x, center, rescale, ddof, _state, about_mean=True)


def _standardized(x: Any, center: Any, scale: Any, ddof: float, state: State, about_mean: bool) -> Any:
    if isinstance(x, dict):  # the columns of a spline
        return {
            key: _standardized(column, center, scale, ddof, state.setdefault(key, {}), about_mean)
            for key, column in x.items()
        }
    is_curves = isinstance(getattr(x, "dtype", None), CurvesDtype)
    if "center" not in state:
        if is_curves:
            state["grid"], mean, variance, count = _moments_of_curves(x.array)
        else:
            mean, variance, count = _moments(_numbers(x))
        state["center"] = _chosen(center, mean)
        offset = 0 if about_mean else mean - (0 if state["center"] is None else state["center"])
        spread = np.sqrt((variance + offset**2) * count / np.maximum(count - ddof, 1e-300))
        is_constant = ~(spread > 1e-14 * np.abs(mean))
        if scale is True and np.all(is_constant):
            raise FunregError("It is the same in every row, so it cannot be scaled.")
        state["scale"] = _chosen(scale, np.where(is_constant, 1.0, spread))
    shift = 0.0 if state["center"] is None else state["center"]
    divisor = 1.0 if state["scale"] is None else state["scale"]
    if not is_curves:
        return (_numbers(x) - shift) / divisor
    return (x - _along(x.array, state["grid"], shift)) / _along(x.array, state["grid"], divisor)


def _chosen(option: Any, estimate: Array) -> Array | None:
    """The estimate for True, nothing for False, or the user's own numbers."""
    if isinstance(option, bool | np.bool_):
        return np.asarray(estimate) if option else None
    return np.array(option, dtype=float)


def _moments(values: Array) -> tuple[Array, Array, Array]:
    """The mean, the mean square about it, and the count, of the observed values in each column."""
    count = (~np.isnan(values)).sum(axis=0)
    mean = np.nansum(values, axis=0, dtype=float) / count
    return mean, np.nansum((values - mean) ** 2, axis=0) / count, count


def _moments_of_curves(curves: Curves) -> tuple[Array, Array, Array, Array]:
    """Positions, and the moments there. Sparse curves have too few values at any one, so their FPCA pools them."""
    if not Coverage.of(curves).is_sparse:
        mean, variance, count = _moments(curves.to_matrix())
        is_seen = count > 0
        return curves.grid[is_seen], mean[is_seen], variance[is_seen] * (count[is_seen] > 1), count[is_seen]
    components = fpca(curves, pve=1)
    variance = components.eigenvalues @ components.eigenfunctions.to_matrix() ** 2 + components.noise_variance
    return components.grid, components.mean.to_matrix()[0], variance, np.array(len(curves))


def _along(curves: Curves, grid: Array, values: Any) -> Curve:
    """A function on `grid`, or a constant, read off at the curves' positions."""
    return Curve(np.interp(curves.grid, grid, np.broadcast_to(values, grid.shape)), curves.grid)


@learner
def smooth(X: pd.Series, *, _state: State, **options: Any) -> pd.Series:
    """`X.curves.smooth()`, with the basis and the smoothing parameter of the training curves."""
    return derivative(X, 0, _state=_state, **options)


@learner
def derivative(X: pd.Series, order: int = 1, *, _state: State, grid: Any = None, **options: Any) -> pd.Series:
    """`X.curves.derivative()`, likewise."""
    curves = X.array
    order = check_integer("order", order, 0)
    if not _state:
        _state["smoother"] = CurveSmoother.learn(curves, order, **options)
    smoother = _state["smoother"]
    check_positions(str(X.name or ""), curves, *smoother.basis.domain)
    return pd.Series(smoother(curves, order, grid), index=X.index, copy=False)


@learner
def cut(x: Any, bins: Any, *args: Any, _state: State, **options: Any) -> Any:
    """`pd.cut`. A number of bins divides the training range."""
    if np.ndim(bins) == 0 and not isinstance(bins, pd.IntervalIndex):
        if not _state:
            _state["bins"] = pd.cut(x, _size("bins", bins), *args, **options, retbins=True)[1]
        bins = _state["bins"]
    return pd.cut(x, bins, *args, **options)


@learner
def qcut(x: Any, q: Any, labels: Any = None, *, _state: State, **options: Any) -> Any:
    """`pd.qcut`, at the quantiles of the training values."""
    if not _state:
        _state["bins"] = pd.qcut(x, q if np.ndim(q) else _size("q", q), labels, **options, retbins=True)[1]
    return pd.cut(x, _state["bins"], labels=labels, include_lowest=True, **options)


@learner
def time_as_type(times: pd.Series, *args: Any, _state: State, **options: Any) -> pd.Series:
    """`t.astype("int64")`, in the training column's unit."""
    return passing_missing(
        pd.Series.astype, times.dt.as_unit(_state.setdefault("unit", times.dt.unit)), *args, **options
    )


def _size(option: str, value: Any, minimum: int = 1) -> int:
    if check_integer(option, value, minimum) > MOST_COLUMNS:
        raise FunregError(f"{option} must be at most {MOST_COLUMNS:,}.")
    return int(value)


@learner
def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: State) -> Any:
    """R's orthogonal polynomials, or with `raw=True` the plain powers."""
    from formulaic import transforms

    if np.ndim(degree):
        raise FunregError("poly() takes one variable and a degree. For two, write poly(a, 2) * poly(b, 2).")
    values = _numbers(x)
    degree = _size("degree", degree)
    if not raw and not _state and degree >= len(np.unique(values[~np.isnan(values)])):
        raise FunregError("The degree must be below the number of distinct values.")
    return transforms.poly(values, degree, raw, _state=_state)


@learner
def bs(x: Any, df: Any = None, knots: Any = None, degree: int = 3, *args: Any, _state: State, **options: Any) -> Any:
    """B-splines, as in patsy and R."""
    from formulaic.transforms import basis_spline

    if check_integer("degree", degree, 0) > 20:
        raise FunregError("degree must be at most 20.")
    return _spline(basis_spline, _numbers(x), df, knots, degree, *args, _state=_state, **options)


@learner
def cr(x: Any, df: Any = None, knots: Any = None, *args: Any, _state: State, **options: Any) -> Any:
    """Natural cubic splines, as in patsy."""
    from formulaic.transforms import natural_cubic_spline

    return _spline(natural_cubic_spline, _numbers(x), df, knots, *args, _state=_state, **options)


@learner
def cc(x: Any, df: Any = None, knots: Any = None, *args: Any, _state: State, **options: Any) -> Any:
    """Cyclic cubic splines, as in patsy."""
    from formulaic.transforms import cyclic_cubic_spline

    values = _numbers(x)
    if not _state and not args and not {"lower_bound", "upper_bound"} & set(options):
        distinct = np.unique(values[~np.isnan(values)])
        if step := whole_step(distinct):
            warn(
                f"cc() joins {distinct[-1]:g} to {distinct[0]:g}, as if they were one point of the cycle. If they are "
                f"a step apart, add upper_bound={distinct[-1] + step:g}, or use s(x, bs='cc', period=...)."
            )
    return _spline(cyclic_cubic_spline, values, df, knots, *args, _state=_state, **options)


def _spline(basis: Callable[..., Any], x: Array, df: Any, knots: Any, *args: Any, _state: State, **options: Any) -> Any:
    """One of formulaic's bases, learned from the observed values and missing where x is."""
    size = _size("df", df) if df is not None else 0
    size = max(size, _size("The number of knots", np.size(_state.get("knots", knots)), 0))
    check_memory("The spline", size, 4.0 * size * x.size)
    is_missing = np.isnan(x)
    columns = basis(x[~is_missing] if is_missing.any() else x, df, knots, *args, _state=_state, **options)
    for key in list(columns) if is_missing.any() else []:
        column = np.full(len(x), np.nan)
        column[~is_missing] = columns[key]
        columns[key] = column
    return columns
