"""An expression's result in the form that a term asks for: numbers, a factor or curves."""

from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves, CurvesDtype, as_curves, as_positions, check_finite, is_complete
from funreg.errors import FunregError, FunregTypeError, plural
from funreg.formula.data import refuse_numeric_text, without_mask
from funreg.formula.result import Result
from funreg.terms import Variable

_TIMES = ("date", "datetime", "timedelta", "time", "period")  # as pandas infers them from Python's objects


def convert(result: Result, variable: Variable, was_factor: bool = False) -> Any:
    """The values in the form of the variable's kind. What `was_factor` in training is one again, whatever its type."""
    name = variable.name
    kind = variable.kind
    if result.is_matrix and kind == "ordinary":  # as from poly() or bs()
        return _finite(result.values.astype(float, copy=False), name)
    is_one_column = result.is_matrix and result.values.shape[1] == 1
    if (result.is_matrix and not is_one_column) or isinstance(result.values.dtype, CurvesDtype):
        return _curves(result, variable)
    if kind == "observed":
        raise FunregTypeError(f"{name} holds single values, not curves. Build curves with fr.Curves.")
    column = pd.Series(result.values[:, 0]) if is_one_column else without_mask(result.values)
    if kind == "number" and result.coding.is_factor:
        raise _not_numbers(name, column.iloc[0])
    if kind == "factor" or result.coding.is_factor or was_factor:
        return pd.Categorical(column)
    if (numbers := _numbers(column, name)) is not None:
        return numbers if kind == "ordinary" and numbers.dtype == bool else _finite(numbers.astype(float), name)
    factor = pd.Categorical(column)
    if kind != "number":
        return factor
    if _are_times(factor.categories):
        return as_positions(column, name)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        refuse_numeric_text(factor.categories, name)
    if factor.categories.dtype.kind not in "biuf":
        raise _not_numbers(name, factor[0])
    return _finite(np.asarray(factor, dtype=float), name)


def is_text(result: Result, variable: Variable) -> bool:
    """Whether a factor is one only because it holds text, with nothing to declare it."""
    is_declared = variable.kind == "factor" or result.coding.is_factor
    return not is_declared and not isinstance(result.values.dtype, pd.CategoricalDtype)


def _numbers(column: pd.Series, name: str) -> Array | None:
    """A column of numbers or booleans as an array, and times as days; None for anything else."""
    if column.dtype.kind in "biuf":
        return column.to_numpy() if column.dtype == bool else column.to_numpy(dtype=float)
    contents = pd.api.types.infer_dtype(column) if column.dtype == object else ""
    if column.dtype.kind in "mM" or contents in _TIMES or isinstance(column.dtype, pd.PeriodDtype):
        return as_positions(column, name)
    if contents in ("boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        return column.to_numpy(dtype=bool if contents == "boolean" else float)
    return None


def _are_times(levels: pd.Index) -> bool:
    """Whether the levels of a factor are periods, dates or time spans, which a smooth can take as days."""
    return levels.dtype.kind in "mM" or pd.api.types.infer_dtype(levels) in _TIMES


def _not_numbers(name: str, level: Any) -> FunregError:
    level = level.item() if isinstance(level, np.generic) else level
    return FunregTypeError(
        f"{name} holds labels such as {level!r}, not numbers. Write {name} == {level!r} for the indicator of one "
        "level, or enter the factor as a term of its own."
    )


def _curves(result: Result, variable: Variable) -> Curves:
    name = variable.name
    if variable.kind not in ("observed", "any"):
        raise FunregTypeError(f"{name} holds curves, not numbers. Use a term such as lf({name}) or af({name}).")
    curves = as_curves(result.values)
    if not is_complete(curves):
        check_finite(curves.storage.values, f"The curves {name}")
    return curves


def _finite(values: Array, name: str) -> Array:
    if not np.isfinite(values).all():
        what = "infinite" if np.isinf(values).any() else "undefined"
        raise FunregError(
            f"{name} is {what} in {plural(int((~np.isfinite(values)).sum()), 'place')}. Correct those values, or set "
            "them to NaN in data to drop their rows."
        )
    return values
