"""Keeping Dask from summaries of curves that it would get wrong.

Dask sums each partition, and divides the total by the number of rows. That is pandas' mean only if every curve is
observed at every position. And curves at their own positions are interpolated before they are summed, which cannot be
done partition by partition. Dask has no way to hand such a summary over to a column type, so its own methods get a
check in front of them.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from funreg._typing import Array
from funreg.curves.array import CurvesDtype
from funreg.curves.coerce import same_grid
from funreg.errors import FunregTypeError

_COUNTING = {"mean", "std", "var"}  # these divide by the number of curves
_COMBINING = {"sum", "min", "max"}


def guard_summaries() -> None:
    """Put the check in front of Dask's summaries. Tables without curves pass it untouched."""
    import dask.dataframe as dd
    from dask.dataframe.api import GroupBy, SeriesGroupBy

    dd.pivot_table = _guarded(dd.pivot_table, "pivot_table")
    for kind in (dd.DataFrame, GroupBy, SeriesGroupBy):
        for name in (*_COUNTING, *_COMBINING, "agg", "aggregate", "pivot_table"):
            if hasattr(kind, name) and not hasattr(getattr(kind, name), "checks_curves"):
                setattr(kind, name, _guarded(getattr(kind, name), name))


def _guarded(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    @functools.wraps(method)
    def guarded(*args: Any, **options: Any) -> Any:
        result = method(*args, **options)
        owner, *rest = args or [options["df"]]
        if _curve_columns(result) or name == "pivot_table":  # whose result Dask declares to be floats
            table = owner if hasattr(owner, "map_partitions") else owner.obj
            for column in _curve_columns(table):
                _check(table[column] if table.ndim == 2 else table, _asked(name, column, rest, options))
        return result

    guarded.checks_curves = True  # type: ignore[attr-defined]
    return guarded


def _curve_columns(data: Any) -> list[Any]:
    dtypes = data.dtypes.items() if getattr(data, "ndim", 0) == 2 else [(None, getattr(data, "dtype", None))]
    return [name for name, dtype in dtypes if isinstance(dtype, CurvesDtype)]


def _asked(method: str, column: Any, args: list[Any], options: dict[str, Any]) -> set[str]:
    """The names of the summaries that a call takes of one column, with "min_count" if it counts in another way."""
    if method == "pivot_table":
        given = dict(zip(("index", "columns", "values", "aggfunc"), args, strict=False)) | options
        return {given.get("aggfunc", "mean")} if column in _names(given.get("values"), column) else set()
    if method in ("agg", "aggregate"):
        named = [value[1:] * (value[0] == column) if isinstance(value, tuple) else value for value in options.values()]
        return {str(name).removeprefix("nan").removeprefix("a") for name in _names([args[:1], named], column)}
    if options.get("axis", args[0] if args else 0) in (1, "columns"):
        return set()
    return {method, "min_count"} if options.get("min_count") else {method}


def _names(spec: Any, column: Any) -> Iterator[Any]:
    """The names in an argument of `agg`: a name, a function, a list of those, or a dict of them by column."""
    if isinstance(spec, Mapping):
        yield from _names(spec.get(column, []) if column is not None else list(spec.values()), column)
    elif isinstance(spec, list | tuple):
        for item in spec:
            yield from _names(item, column)
    else:
        yield getattr(spec, "__name__", spec)


def _check(curves: Any, asked: set[str]) -> None:
    """Read a Dask Series of curves, and refuse the summaries that its gaps or its positions would make wrong."""
    import dask

    if not (risky := asked & (_COUNTING | _COMBINING)):
        return
    parts = [part for part in dask.compute(*map(dask.delayed(_layout), curves.to_delayed())) if part]
    if not all(grid is not None and same_grid(grid, parts[0][0]) for grid, _ in parts):
        problem = "share no grid"
    elif (asked & _COUNTING or "min_count" in asked) and any(has_gaps for _, has_gaps in parts):
        problem = "have gaps"
    else:
        return
    name = min(asked & _COUNTING or risky)
    raise FunregTypeError(
        f"Dask would get the {name} of the curves {curves.name} wrong, because they {problem}. Call .compute() first, "
        f"or let pandas take each whole group, as in .groupby(g)[{curves.name!r}].apply(lambda X: X.{name}())."
    )


def _layout(curves: pd.Series) -> tuple[Array | None, bool] | None:
    """A partition's grid, or None for ragged curves, and whether any curve has gaps. Nothing if it has no curves."""
    storage = curves.array.storage
    counts = storage.counts()
    if not counts.any():
        return None
    return (None, True) if storage.is_ragged else (storage.grid, bool((counts[counts > 0] < len(storage.grid)).any()))
