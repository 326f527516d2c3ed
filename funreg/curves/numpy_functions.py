"""NumPy's functions, other than ufuncs, on curves.

Left alone, NumPy takes a curve for a single number, whose mean or cumulative sum is the curve itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from funreg._quiet import quiet
from funreg._typing import Array
from funreg.errors import FunregTypeError

# Functions that give numbers from the observed values of one curve. So do their versions that start with "nan".
REDUCTIONS = frozenset(
    {"mean", "average", "median", "sum", "prod", "std", "var"}
    | {"min", "amin", "max", "amax", "ptp", "quantile", "percentile"}
)

# Functions that only move or match whole cells, as pandas does with them.
REARRANGEMENTS = frozenset(
    {"ndim", "shape", "result_type", "iscomplexobj", "array_equal", "isin", "copy", "ravel", "reshape", "atleast_1d"}
    | {"where", "select", "put", "putmask", "place", "copyto", "full_like", "broadcast_to", "broadcast_arrays"}
    | {"append", "insert", "concatenate", "hstack", "repeat", "tile"}
)


def on_cells(function: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call a function as NumPy would by itself, with each curve as one object."""
    return np.empty(0).__array_function__(function, (np.ndarray,), args, options)


@quiet
def on_values(function: Callable[..., Any], values: Array, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call a reduction on the observed values of one curve."""
    if function.__name__.removeprefix("nan") not in REDUCTIONS:
        raise FunregTypeError(
            f"np.{function.__name__} does not take a Curve. Pass curve.values, whose positions are curve.grid."
        )
    observed = values[~np.isnan(values)].astype(float)
    return function(observed, *args, **options) if len(observed) else np.nan


def edits_each_value(function: Callable[..., Any]) -> bool:
    """Whether a function maps an array of numbers to another, value by value."""
    return function in (np.clip, np.round, np.around, np.nan_to_num)


def edit(function: Callable[..., Any], clip: Any, round: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call a function that `edits_each_value` through the methods that clip and round a Curve or Curves."""
    if function is np.nan_to_num:
        raise FunregTypeError("np.nan_to_num does not take curves. Use X.fillna(0) on their column.")
    if function is np.clip:
        names = {"a_min": "lower", "min": "lower", "a_max": "upper", "max": "upper"}
        return clip(*args, **{names.get(name, name): value for name, value in options.items()})
    return round(*args, **options)
