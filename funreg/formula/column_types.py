"""New data's columns, made to mean what the training columns meant.

An expression such as `t.dt.hour` or `grade > 'B'` reads the column's time zone or the order of its categories, which
are no property of a row. So an example of each such training column is kept.
"""

from typing import Any

import pandas as pd

from funreg.errors import FunregTypeError


def examples_of(table: pd.DataFrame, in_expressions: list[str]) -> dict[str, Any]:
    """A time for each column of times; for a column in an expression, an empty Categorical, "" or 0."""
    examples: dict[str, Any] = {}
    for name, column in table.items():
        if column.dtype.kind == "M":
            examples[name] = pd.Timestamp(0, tz=column.dt.tz)
        elif name in in_expressions and isinstance(column.dtype, pd.CategoricalDtype):
            examples[name] = pd.Categorical([], dtype=column.dtype)
        elif name in in_expressions and _holds(column) in ("numbers", "text"):
            examples[name] = 0 if _holds(column) == "numbers" else ""
    return examples


def conformed(table: pd.DataFrame, examples: dict[str, Any]) -> pd.DataFrame:
    """The table with the training columns' time zones and categories."""
    changed = {name: _like(table[name], name, examples[name]) for name in table if name in examples}
    return pd.DataFrame({name: changed.get(name, table[name]) for name in table}, table.index, copy=False)


def _holds(values: Any) -> str:
    """ "numbers", "text", "times" or "other"; "nothing" if all are missing."""
    present = pd.Series(values).dropna()
    if isinstance(present.dtype, pd.CategoricalDtype):
        return _holds(present.dtype.categories)
    if not len(present):
        return "nothing"
    kind = pd.api.types.infer_dtype(present)
    if present.dtype.kind in "biuf" or kind == "integer":
        return "numbers"
    return "text" if kind == "string" else "times" if kind.startswith("date") else "other"


def _like(column: pd.Series, name: str, example: Any) -> pd.Series:
    found = _holds(column)
    if found == "nothing":
        return column
    wanted = _holds(example.categories if isinstance(example, pd.Categorical) else [example])
    if found != wanted and (wanted != "times" or found == "text"):
        raise FunregTypeError(f"{name} held {wanted} in the training data, but holds {found} here. Convert it.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if isinstance(example, pd.Categorical):
        unseen = [level for level in column.dropna().unique().tolist() if level not in example.categories]
        if unseen and example.ordered:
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
