"""The methods of a Series that pandas does not hand over to an extension array.

pandas would apply them to whole cells, so `X.round(1)` and `X.replace(-999, np.nan)` would change nothing and say
nothing. A Series of curves gets the versions below. Every other Series gets pandas' own method, not a wrapper of it.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import no_default
from pandas.api.types import is_list_like, is_number

from funreg.curves.array import CurvesDtype
from funreg.curves.tables import is_missing
from funreg.errors import FunregError


def clip(series: pd.Series, lower: Any = None, upper: Any = None, **options: Any) -> pd.Series:
    """Bound each observed value by a number, a Curve, or a number or curve for each row."""
    _check_options("clip", options)
    return _like(series, series.array.clip(_aligned(lower, series), _aligned(upper, series)))


def round(series: pd.Series, decimals: int = 0, **options: Any) -> pd.Series:
    """Round each observed value."""
    _check_options("round", options)
    return _like(series, series.array.round_values(decimals))


def replace(series: pd.Series, to_replace: Any = None, value: Any = no_default, **options: Any) -> Any:
    """Replace numbers among the values by other numbers or by NaN, or else whole curves by other curves."""
    pairs = _replacements(to_replace, value)
    if not pairs or not all(is_number(x) or is_missing(x) for pair in pairs for x in pair):
        return pd.Series.replace(series, to_replace, value, **options)
    _check_options("replace", options)
    return _like(series, series.array.replace_values(pairs))


def where(series: pd.Series, cond: Any, other: Any = no_default, **options: Any) -> Any:
    """Keep the values where a condition such as `X > 0` holds, or the whole curves where one on the rows does."""
    cond = cond(series) if callable(cond) else cond
    if not isinstance(getattr(cond, "dtype", None), CurvesDtype):
        return pd.Series.where(series, cond, np.nan if other is no_default else other, **options)
    _check_options("where", options)
    other = other(series) if callable(other) else other
    other = np.nan if other is no_default or is_missing(other) else other
    return _like(series, series.array.keep_values(_aligned(cond, series), _aligned(other, series)))


def mask(series: pd.Series, cond: Any, other: Any = no_default, **options: Any) -> Any:
    """The opposite of `where`."""
    cond = cond(series) if callable(cond) else cond
    if not isinstance(getattr(cond, "dtype", None), CurvesDtype):
        return pd.Series.mask(series, cond, other, **options)
    return where(series, ~cond, other, **options)


def _replacements(old: Any, new: Any) -> list[tuple[Any, Any]]:
    """The (old, new) pairs of a call of `replace`. There are none if it is malformed, which pandas then reports."""
    if isinstance(old, Mapping | pd.Series):
        return list(old.items()) if new is no_default else []
    if old is None or new is no_default:
        return []
    olds = list(old) if is_list_like(old) else [old]
    news = list(new) if is_list_like(new) else [new] * len(olds)
    return list(zip(olds, news, strict=True)) if len(olds) == len(news) else []


def _aligned(operand: Any, series: pd.Series) -> Any:
    """An operand in the order of the rows of `series`."""
    if not isinstance(operand, pd.Series):
        return operand
    if not operand.index.equals(series.index):
        operand = operand.reindex(series.index)
    return operand.array if isinstance(operand.dtype, CurvesDtype) else operand


def _like(series: pd.Series, curves: Any) -> pd.Series:
    return type(series)(curves, index=series.index, name=series.name, copy=False)


def _check_options(method: str, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if value is not None and value is not False and not (name == "axis" and value in (0, "index")):
            raise FunregError(f"{method} on curves does not take {name}={value!r}. Write X = X.{method}(...).")


class _MethodByDtype:
    """An attribute of Series that is one method for curves, and pandas' own for anything else."""

    def __init__(self, for_curves: Callable[..., Any]) -> None:
        self.for_curves = for_curves
        self.ordinary = getattr(pd.Series, for_curves.__name__)

    def __get__(self, series: pd.Series | None, owner: type | None = None) -> Any:
        holds_curves = series is not None and isinstance(series.dtype, CurvesDtype)
        method = self.for_curves if holds_curves else self.ordinary
        return method.__get__(series, owner)


def register() -> None:
    """Give these methods to every Series of curves."""
    for method in (clip, round, replace, where, mask):
        setattr(pd.Series, method.__name__, _MethodByDtype(method))
