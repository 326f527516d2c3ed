"""The Series that `from_long` returns, which warns when pandas matches its ids with a table's row labels.

`table["X"] = curves` aligns on the index. If ids and row labels are both whole numbers, subjects get each other's
curves. Only the table can show whether that happened, and pandas passes it to no method of the Series. So when pandas
reads the index in order to align it, the table is looked up among the callers. That changes no result: if pandas
renames these functions, only the warning is lost.
"""

import sys
import warnings
from collections.abc import Mapping
from types import FrameType
from typing import Any

import pandas as pd

from funreg.errors import FunregWarning

_PLAIN_INDEX = pd.Series.__dict__["index"]


class CurvesById(pd.Series):
    """A Series of curves whose index holds ids. What is made from it is a plain Series, unless it holds curves."""

    @property
    def index(self) -> pd.Index:
        ids = _PLAIN_INDEX.__get__(self)
        caller = sys._getframe(1)
        if caller.f_code.co_name in ("_reindex_for_setitem", "_homogenize"):
            _check_alignment(ids, caller)
        return ids

    @index.setter
    def index(self, ids: Any) -> None:
        _PLAIN_INDEX.__set__(self, ids)

    @property
    def _constructor(self) -> Any:
        return _series

    def _constructor_from_mgr(self, mgr: Any, axes: Any) -> pd.Series:
        return _series(pd.Series._constructor_from_mgr(pd.Series(dtype=float), mgr, axes), copy=False)

    def __reduce_ex__(self, protocol: Any) -> Any:
        plain = pd.Series(self).__finalize__(self)
        return pd.Series, (), plain.__getstate__()


def _series(*args: Any, **options: Any) -> pd.Series:
    series = pd.Series(*args, **options)
    return CurvesById(series) if series.dtype.name == "curves" else series


def _check_alignment(ids: pd.Index, caller: FrameType) -> None:
    """Warn, at the user's line, if the pandas call in progress matches `ids` with the wrong labels."""
    calls: dict[str, Mapping[str, Any]] = {}
    frame: FrameType | None = caller
    level = 3
    while frame and frame.f_globals.get("__name__", "").startswith("pandas."):
        calls.setdefault(frame.f_code.co_name, frame.f_locals)
        frame = frame.f_back
        level += 1
    table = _destination(calls)
    if table and None not in ids.names and _is_mismatched(ids, *table):
        key = ids.name if ids.nlevels == 1 else list(ids.names)
        message = (
            f"The curves are indexed by {key!r}, but pandas matched these ids with the table's row labels, so rows "
            f"may get the wrong curve or none. Write table.join(curves, on={key!r}), naming the table's ids in on=."
        )
        warnings.warn(message, FunregWarning, stacklevel=level)


def _destination(calls: Mapping[str, Mapping[str, Any]]) -> tuple[pd.Index, dict[Any, Any]] | None:
    """The row labels and the columns of the table that receives the curves, from the variables of pandas' calls."""
    if (table := _existing_table(calls)) is not None:
        return table.index, dict(table.items())
    built = calls.get("arrays_to_mgr", {})
    if not built.keys() >= {"index", "columns", "arrays"}:
        return None
    columns = dict(zip(built["columns"], built["arrays"], strict=False))
    labelled = {name: x for name, x in columns.items() if isinstance(x, pd.Series) and not isinstance(x, CurvesById)}
    if labelled:  # the new table's index is the union of theirs and the ids, which would hide a mismatch
        return next(iter(labelled.values())).index, labelled
    return built["index"], columns


def _existing_table(calls: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame | None:
    """The table that the curves are assigned to, joined to without `on=`, or put beside."""
    if "join" in calls and calls["join"].get("on") is None:
        candidates = [calls["join"].get("self")]
    elif "concat" in calls and calls["concat"].get("axis") in (1, "columns"):
        objects = calls["concat"].get("objs")
        candidates = list(objects) if isinstance(objects, list | tuple) else []
    else:
        candidates = [calls.get("_sanitize_column", {}).get("self")]
    return next((table for table in candidates if isinstance(table, pd.DataFrame)), None)


def _is_mismatched(ids: pd.Index, labels: pd.Index, columns: dict[Any, Any]) -> bool:
    """Whether a table's row labels seem to be something other than the ids."""
    if ids.nlevels > 1:
        return labels.nlevels == 1 and labels.name not in ids.names and not labels.empty
    named_ids = _by_label(columns.get(ids.name), labels)
    if labels is ids:  # a new table takes its index from the curves, and its lists by position
        return named_ids is not None and _differs(named_ids)
    if ids.name in labels.names or labels.empty:
        return False
    id_set = set(ids)
    label_set = set(labels)
    if named_ids is not None:
        # The ids that `to_long` writes are the row labels, whatever a column named "id" holds.
        are_row_labels = id_set == label_set and id_set != set(named_ids)
        return _differs(named_ids) and not are_row_labels
    if labels.name is not None:
        return id_set.isdisjoint(label_set)
    if not _are_nested(id_set, label_set):
        return True
    others = (_by_label(column, labels) for column in columns.values())
    return any(other is not None and _could_be_ids(other, id_set) and _differs(other) for other in others)


def _by_label(column: Any, labels: pd.Index) -> pd.Series | None:
    """A column as the table will hold it, or None if it is absent, a single value or curves."""
    if not pd.api.types.is_list_like(column) or str(getattr(column, "dtype", "")) == "curves":
        return None
    return pd.Series(column, index=labels)


def _could_be_ids(column: pd.Series, ids: set[Any]) -> bool:
    return column.dtype.kind in "iu" and column.is_unique and _are_nested(ids, set(column))


def _differs(column: pd.Series) -> bool:
    """Whether any row's value is not its label."""
    present = column.dropna()
    return present.tolist() != present.index.tolist()


def _are_nested(a: set[Any], b: set[Any]) -> bool:
    return a <= b or b <= a
