"""Values as JSON. Anything but None, booleans, finite numbers, text and lists is an object {tag: content}."""

import datetime as dt
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.curves import Curves
from funreg.curves.storage import Dense, Ragged
from funreg.errors import FunregError
from funreg.saving import classes

# For each tag: the type, the value's parts, and how to rebuild it from them. Subclasses come before their bases.
_TAGS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "float": (float, lambda x: [str(float(x))], float),
    "tuple": (tuple, list, lambda *items: items),
    "set": (set | frozenset, list, lambda *items: frozenset(items)),
    "dict": (dict, lambda x: [list(item) for item in x.items()], lambda *items: dict(items)),
    "slice": (slice, lambda x: [x.start, x.stop, x.step], slice),
    "range": (range, lambda x: [x.start, x.stop, x.step], range),
    "ufunc": (np.ufunc, lambda x: [x.__name__], lambda name: _ufunc(name)),
    "decimal": (decimal.Decimal, lambda x: [str(x)], decimal.Decimal),
    "missing": (type(pd.NA) | type(pd.NaT), lambda x: [], lambda: np.nan),
    "timestamp": (
        dt.datetime | np.datetime64,
        lambda x: [pd.Timestamp(x).isoformat(), _zone(x)],
        lambda text, zone: pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone),
    ),
    "date": (dt.date, lambda x: [x.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda x: [x.isoformat()], dt.time.fromisoformat),
    "timedelta": (dt.timedelta | np.timedelta64, lambda x: [pd.Timedelta(x).value], pd.Timedelta),
    "period": (pd.Period, lambda x: [x.ordinal, x.freqstr], lambda n, freq: pd.Period(ordinal=n, freq=freq)),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "objects": (np.ndarray, lambda x: [x.tolist()], lambda items: pd.Series(items, dtype=object).to_numpy()),
    "curves": (
        Curves,
        lambda x: [getattr(x._storage, name) for name in x._storage.__dataclass_fields__],
        lambda *parts: Curves._wrap((Dense if len(parts) == 2 else Ragged)(*parts)),
    ),
    "categorical": (pd.Categorical, lambda x: [x.codes, x.categories, x.ordered], pd.Categorical.from_codes),
    "range_index": (
        pd.RangeIndex,
        lambda x: [x.start, x.stop, x.step, x.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "multi_index": (
        pd.MultiIndex,
        lambda x: [x.get_level_values(level) for level in range(x.nlevels)],
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    "index": (pd.Index, lambda x: [_cells(x), x.name], lambda v, name: pd.Index(v, name=name, tupleize_cols=False)),
    "series": (
        pd.Series,
        lambda x: [_cells(x), x.index, x.name],
        lambda v, index, name: pd.Series(v, index, name=name),
    ),
    "frame": (
        pd.DataFrame,
        lambda x: [x.index, x.columns, *(_cells(column) for _, column in x.items())],
        lambda index, names, *columns: pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1),
    ),
}


def _ufunc(name: str) -> np.ufunc:
    if not isinstance(function := vars(np)[name], np.ufunc):
        raise ValueError(f"{name} is not a NumPy ufunc")
    return function


def _zone(stamp: Any) -> str | None:
    """A time zone's name, if it has one; a plain offset is in the time's own text."""
    zone = getattr(stamp, "tzinfo", None)
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _cells(values: Any) -> Any:
    if isinstance(values.array, Curves | pd.Categorical):
        return values.array
    return values.to_numpy() if isinstance(values.dtype, np.dtype) and values.dtype != object else values.tolist()


class Encoder:
    """Collects the `arrays` and funreg's own `objects` apart, each once however often it is referred to."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.objects: list[dict[str, Any]] = []
        self._seen: dict[int, tuple[Any, Any]] = {}  # the value is held so that its id is not reused

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if isinstance(value, np.ndarray) and value.dtype.kind not in "OT":
            self.arrays.append(value)
            return self._remember(value, {"array": len(self.arrays) - 1})
        if name := classes.name_of(value):
            fields = {field: self.encode(item) for field, item in classes.fields_of(value).items()}
            self.objects.append({"class": name, "fields": fields})
            return self._remember(value, {"object": len(self.objects) - 1})
        for tag, (kind, parts, _) in _TAGS.items():
            if isinstance(value, kind):
                return {tag: self.encode(parts(value))}
        raise FunregError(
            f"This result holds a value of type {type(value).__name__}, which a saved file cannot. Use plain numbers, "
            "text or dates for levels and row labels, or use pickle."
        )

    def _remember(self, value: Any, reference: Any) -> Any:
        self._seen[id(value)] = value, reference
        return reference


class Decoder:
    """Rebuilds values. An object may refer only to those before it."""

    def __init__(self, objects: list[dict[str, Any]], read_array: Callable[[int], Array]) -> None:
        self._read_array, self._arrays = read_array, dict[int, Array]()
        self._objects: list[Any] = []
        for entry in objects:
            fields = {field: self.decode(item) for field, item in entry["fields"].items()}
            self._objects.append(classes.rebuild(entry["class"], fields))

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        if tag == "object":
            return self._objects[content]
        if tag == "array":
            if content not in self._arrays:
                self._arrays[content] = self._read_array(content)
            return self._arrays[content]
        return _TAGS[tag][2](*self.decode(content))
