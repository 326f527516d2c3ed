"""New data's columns, made to mean what the training columns meant.

An expression such as `t.dt.hour` or `grade > 'B'` reads the column's time zone or the order of its categories, which
are no property of a row. So an example of each such training column is kept.
"""

import datetime as dt
from typing import Any

import pandas as pd

from funreg.errors import FunregTypeError, warn


def examples_of(table: pd.DataFrame, in_expressions: list[str]) -> dict[str, Any]:
    """A time or a time span for such a column, and None for plain numbers.

    A column in an expression may also get a Categorical, a date, "", False, or 0.0 for numbers. Files of formats 1
    and 2 have 0 for numbers and booleans alike.
    """
    examples: dict[str, Any] = {}
    for name, column in table.items():
        if column.dtype.kind == "M":
            examples[name] = pd.Timestamp(0, tz=column.dt.tz)
        elif column.dtype.kind == "m":
            examples[name] = pd.Timedelta(0)
        elif name not in in_expressions and column.dtype.kind in "iuf":
            examples[name] = None
        elif name in in_expressions and isinstance(column.dtype, pd.CategoricalDtype):
            examples[name] = pd.Categorical([], dtype=column.dtype)
        elif name in in_expressions and (contents := pd.api.types.infer_dtype(column)) in ("boolean", "date"):
            examples[name] = False if contents == "boolean" else dt.date(1970, 1, 1)
        elif name in in_expressions and _holds(column) in ("numbers", "text"):
            examples[name] = 0.0 if _holds(column) == "numbers" else ""
    return examples


def conformed(table: pd.DataFrame, examples: dict[str, Any], are_codes_read: bool) -> pd.DataFrame:
    """The table with the training columns' time zones and categories."""
    changed = {name: _like(table[name], name, examples[name], are_codes_read) for name in table if name in examples}
    return pd.DataFrame({name: changed.get(name, table[name]) for name in table}, table.index, copy=False)


def _holds(values: Any) -> str:
    """ "numbers", "text", "times", "time spans" or "other"; "nothing" if all are missing."""
    present = pd.Series(values).dropna()
    if isinstance(present.dtype, pd.CategoricalDtype):
        return _holds(present.dtype.categories)
    if not len(present):
        return "nothing"
    kind = pd.api.types.infer_dtype(present)
    if present.dtype.kind in "biuf" or kind == "integer":
        return "numbers"
    if kind.startswith("timedelta"):
        return "time spans"
    return "text" if kind == "string" else "times" if kind.startswith(("date", "period")) else "other"


def _like(column: pd.Series, name: str, example: Any, are_codes_read: bool) -> pd.Series:
    if example is None and column.dtype.kind in "biuf":
        return column
    found = _holds(column)
    wanted = "numbers" if example is None else _holds(getattr(example, "categories", [example]))
    message = f"{name} held {wanted} in the training data, but holds {found} here."
    if found != wanted and {found, wanted} <= {"numbers", "times", "time spans"}:
        warn(f"{message} Times and time spans count in days, so check the units.")
        return column
    if found == "nothing" or example is None:
        return column
    if found != wanted:
        raise FunregTypeError(f"{message} Convert it.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype) and isinstance(example, dt.date):
        column = column.dt.start_time
    if example is False and column.dtype.kind != "b" and column.dropna().isin([0, 1]).all():
        return column.astype("boolean")
    if isinstance(example, float) and column.dtype.kind == "b":
        return column.astype("Int64")
    if type(example) is dt.date:
        times = _in_zone(column, name, None)
        return times.dt.date if (times.dropna() == times.dropna().dt.normalize()).all() else times
    if isinstance(example, pd.Categorical):
        if wanted == "times" and example.categories.dtype.kind == "M":
            column = _in_zone(column, name, example.categories.tz)
        unseen = [level for level in column.dropna().unique().tolist() if level not in example.categories]
        if unseen and (example.ordered or are_codes_read):
            raise FunregTypeError(f"{name} has the level {unseen[0]!r}, whose place in the training order is unknown.")
        return column.astype(pd.CategoricalDtype([*example.categories, *unseen], example.ordered))
    return _in_zone(column, name, example.tz) if wanted == found == "times" else column


def _in_zone(column: pd.Series, name: str, zone: Any) -> pd.Series:
    is_zoned = getattr(column.dropna().iloc[0], "tzinfo", None) is not None
    if is_zoned and zone is None:
        raise FunregTypeError(
            f"{name} has a time zone, but had none in the training data. Convert it to the zone that those were in, "
            "and drop that with .dt.tz_localize(None)."
        )
    if zone is not None and not is_zoned:
        raise FunregTypeError(f"{name} has no time zone, but had {zone} in the training data. Use .dt.tz_localize().")
    return pd.to_datetime(column, utc=True).dt.tz_convert(zone) if is_zoned else pd.to_datetime(column)
