"""The names that every formula knows."""

import builtins
import datetime as dt
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from funreg.errors import FunregError, check_integer
from funreg.formula import learners
from funreg.formula.limits import MOST_ITEMS
from funreg.formula.operators import calculate, is_column, passing_missing, select, where
from funreg.formula.result import Coding, Result

CONTRASTS = ("contr", "Treatment", "Poly", "Sum", "Helmert", "Diff")
_FROM_NUMPY = "log10 log2 exp exp2 sqrt sin cos tan tanh log1p expm1 sign floor ceil pi inf"


def identity(x: Any) -> Any:
    """`I()`, which keeps arithmetic from being read as the operators of a formula."""
    return x


def factor(x: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Result:
    """`C()`: x as a factor, with its contrasts and the order of its levels."""
    values = x.values if isinstance(x, Result) else x
    if not pd.api.types.is_list_like(values) or np.ndim(values) != 1 or getattr(values, "dtype", None) == "curves":
        raise FunregError("C() takes a column of single values.")
    values = pd.Series(values)
    if levels is not None:
        levels = list(levels)
        others = values[values.notna() & ~values.isin(levels)]
        if len(others):
            raise FunregError(f"{others.tolist()[0]!r} is outside of the nominated levels, {levels}.")
        values = values.astype(object).astype(pd.CategoricalDtype(levels))
    return Result(values, Coding(True, contrasts, levels, spans_intercept=spans_intercept))


def interaction(*factors: Any) -> Result:
    """A factor with a level such as "a:1" for each combination of the factors' levels."""
    columns = [factor(x).values for x in factors]
    if len(columns) < 2:
        raise FunregError("interaction() takes two or more factors.")
    labels = None
    for column in columns:
        codes, levels = pd.factorize(column)
        spelled = [_as_text(level).replace(":", "\\:") for level in levels]  # a bare colon ends a level
        texts = pd.Series(np.array([*spelled, None], dtype=object)[codes], column.index)
        labels = texts if labels is None else labels + ":" + texts
    return factor(labels)


def _as_text(level: Any) -> str:
    """The same for 1 and 1.0."""
    is_whole = isinstance(level, float) and level.is_integer()
    return str(int(level) if is_whole else level)


@learners.learner
def hashed(
    x: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, _state: learners.State
) -> Result:
    """x as a factor of `levels` levels, by a hash of each value's text, which is the same in any dtype."""
    from formulaic import transforms

    count = len(_bounded_range(check_integer("levels", levels)))
    if _state.setdefault("is_by_value", True):
        codes, distinct = pd.factorize(factor(x).values, use_na_sentinel=False)
        x = np.array([_as_text(_plainest(level)) for level in distinct.tolist()], dtype=object)[codes]
    codes = transforms.hashed(x, count).__wrapped__
    return factor(codes, contrasts, levels=range(count), spans_intercept=spans_intercept)


def _plainest(level: Any) -> Any:
    """One form for equal values: True is 1, a date is its midnight, and a time with a zone is in UTC."""
    if isinstance(level, dt.date):
        stamp = pd.Timestamp(level)
        return stamp if stamp.tz is None else stamp.tz_convert("UTC")
    if isinstance(level, dt.timedelta):
        return pd.Timedelta(level)
    return int(level) if isinstance(level, bool) else level


def log(x: Any, base: Any = None) -> Any:
    """The natural logarithm, or R's to another base."""
    return calculate(np.log, x) if base is None else calculate(np.log, x) / calculate(np.log, base)


def exp10(x: Any) -> Any:
    return calculate(np.power, 10.0, x)


def lag(x: Any, k: int = 1, *, offset: int | None = None) -> Any:
    """The value k rows earlier."""
    return pd.Series(x).shift(k if offset is None else offset)


def _power(base: Any, exponent: Any) -> Any:
    return calculate(np.power, base, exponent)


def _extreme(function: Callable[..., Any], elementwise: str) -> Callable[..., Any]:
    def extreme(*args: Any, **options: Any) -> Any:
        if len(args) > 1 and any(map(is_column, args)):
            raise FunregError(f"To compare row by row, write np.{elementwise}(a, b).")
        if len(args) == 1 and is_column(args[0]) and not options:
            return getattr(pd.Series(args[0]), function.__name__)()
        return function(*args, **options)

    return extreme


def _bounded_range(*args: int) -> range:
    numbers = range(*args)
    if numbers[MOST_ITEMS:]:
        raise FunregError(f"The range has over {MOST_ITEMS:,} numbers.")
    return numbers


def _linspace(start: Any, stop: Any, num: int = 50, *args: Any, **options: Any) -> Any:
    _bounded_range(num * np.broadcast(start, stop).size)
    return np.linspace(start, stop, num, *args, **options)


def _round(x: Any, ndigits: int | None = None) -> Any:
    if ndigits is not None and abs(ndigits) > 400:
        raise FunregError("No number has that many digits.")
    return np.round(x, ndigits or 0) if is_column(x) else round(x, ndigits)


def _nan_to_num(x: Any, *args: Any, **options: Any) -> Any:
    if getattr(x, "dtype", None) == "curves":
        raise FunregError("To fill the gaps in curves, write X.fillna(0).")
    return np.nan_to_num(x, *args, **options)


def _sum_contrasts(omit: Any = None) -> Any:
    from formulaic.transforms.contrasts import SumContrasts

    if omit is not None:
        raise FunregError("Sum leaves out the last level. To choose it, write C(g, Sum, levels=[...]).")
    return SumContrasts()


_NAMES: dict[str, Any] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    **{name: getattr(learners, name) for name in ("center", "scale", "standardize", "poly", "bs", "cr", "cc")},
    "cs": learners.cr,
    "np": np,
    "I": identity,
    "C": factor,
    "hashed": hashed,
    "interaction": interaction,
    "log": log,
    "exp10": exp10,
    "lag": lag,
}
BUILT_IN = frozenset([*_NAMES, *CONTRASTS, "Q"])

# Functions of Python, NumPy and pandas that a formula calls through a stand-in, under whatever name it has for them.
_STAND_INS: dict[Any, Callable[..., Any]] = {
    builtins.max: _extreme(max, "maximum"),
    builtins.min: _extreme(min, "minimum"),
    builtins.pow: _power,
    builtins.range: _bounded_range,
    builtins.round: _round,
    np.digitize: partial(passing_missing, np.digitize),
    np.isin: partial(passing_missing, np.isin),
    np.linspace: _linspace,
    np.nan_to_num: _nan_to_num,
    np.select: select,
    np.where: where,
    pd.cut: learners.cut,
    pd.qcut: learners.qcut,
}


def stand_in(function: Any) -> Any:
    """What a formula calls in place of a function; usually the function itself."""
    return next((ours for theirs, ours in _STAND_INS.items() if function is theirs), function)


def built_in(name: str) -> Any:
    """What a name means if neither the data nor the caller has it."""
    if name in CONTRASTS:
        return _contrasts()[name]
    return _NAMES[name] if name in _NAMES else getattr(builtins, name)


@cache
def _contrasts() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {name: TRANSFORMS[name] for name in CONTRASTS} | {"Sum": _sum_contrasts}
