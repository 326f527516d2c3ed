"""The values that JSON lacks. Each is written {tag: parts}, and is rebuilt only from parts of the right types."""

import datetime as dt
import decimal
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from funreg.curves import Curves, Ruler, with_ruler
from funreg.curves.storage import Dense, Ragged
from funreg.errors import FunregError

# pandas reads much more than these: "now" as a time, and "dateutil/" with any path as a zone.
_TIMESTAMP = re.compile(r"-?\d+-\d\d-\d\dT[\d:.+-]+|NaT", re.ASCII)
_ZONE = re.compile(r"(?!dateutil/)[\w+:-]+(/[\w+-]+){0,3}", re.ASCII)
_FREQUENCY = re.compile(r"\d{0,18}[A-Za-z]{1,3}(-[A-Z]{3})?", re.ASCII)
_DECIMAL = re.compile(r"-?([\d.]+(E[+-]\d{1,4})?|Infinity|NaN)", re.ASCII | re.IGNORECASE)


class Tag(NamedTuple):
    """A class, the type of the list of its parts, and the ways from a value to its parts and back."""

    kind: Any
    notation: str
    parts: Callable[[Any], list[Any]]
    build: Callable[..., Any]


def _spelled(text: str, pattern: re.Pattern[str], what: str) -> str:
    if len(text) > 1000 or not pattern.fullmatch(text):
        raise ValueError(f"{text!r:.60} is not {what}")
    return text


def _ufunc(name: str) -> np.ufunc:
    if not isinstance(function := vars(np).get(name), np.ufunc):
        raise ValueError(f"{name!r:.60} is not a NumPy ufunc")
    return function


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(_spelled(text, _TIMESTAMP, "a time"))
    return stamp if zone is None else stamp.tz_convert(_spelled(zone, _ZONE, "a time zone"))


def _period(ordinal: int, frequency: str) -> pd.Period:
    return pd.Period(ordinal=ordinal, freq=_spelled(frequency, _FREQUENCY, "a frequency"))


def _ruler(name: str, kind: str, zone: str | None) -> Ruler:
    _timestamp("1970-01-01T00:00:00+00:00", zone)  # refuses a zone that does not exist
    return Ruler(name, kind, zone)


def _parts_of_curves(curves: Curves) -> list[Any]:
    *arrays, ruler = (getattr(curves.storage, name) for name in curves.storage.__dataclass_fields__)
    return arrays if ruler == Ruler() else [*arrays, ruler]


def _curves(*parts: Any) -> Curves:
    if isinstance(parts[-1], Ruler):
        return with_ruler(_curves(*parts[:-1]), parts[-1])
    if len(parts) == 2:
        values, grid = parts
        if not (grid[1:] > grid[:-1]).all():
            raise ValueError("the positions of some curves do not increase")
        return Curves(Dense(values, grid))
    offsets, times, values = parts
    if offsets[0] != 0 or offsets[-1] != len(times) or (offsets[1:] < offsets[:-1]).any():
        raise ValueError("the offsets of some curves do not divide their points")
    return Curves(Ragged(offsets, times, values))


def _frame(index: pd.Index, names: pd.Index, *columns: Any) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(names, axis=1)


def _zone(stamp: Any) -> str | None:
    """A time zone's name, if it has one; a plain offset is in the time's own text. Any other zone is refused."""
    zone = getattr(stamp, "tzinfo", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if zone is not None and not name and zone.utcoffset(None) is None:
        raise FunregError(
            f"The time zone {zone!r:.80} has no name, so a saved file cannot keep its changes of the clock. Convert "
            "the times to a named zone before fitting, as with .dt.tz_convert('Europe/Paris'), or use pickle."
        )
    return name


def _parts_of_time(time: dt.time) -> list[Any]:
    if time.tzinfo is not None and time.utcoffset() is None:
        raise FunregError("A saved file cannot keep the time zone of a time of day. Drop the zone, or use pickle.")
    return [time.isoformat()]


def _parts_of_span(span: Any) -> list[Any]:
    try:
        return [pd.Timedelta(span).as_unit("ns").value]
    except (OverflowError, ValueError):
        raise FunregError("A saved file cannot keep a time span of over 292 years. Give it as a number.") from None


def _cells(values: Any) -> Any:
    if isinstance(values.array, Curves | pd.Categorical):
        return values.array
    return values.to_numpy() if isinstance(values.dtype, np.dtype) and values.dtype != object else values.tolist()


_STEPS = "integer, integer, integer"
_DENSE = "float[_, j_], float[j_]"
_RAGGED = "int[n], float[points_], float[points_]"

# Subclasses come before their bases.
TAGS = {
    "float": Tag(float, "tuple['nan' | 'inf' | '-inf']", lambda x: [str(float(x))], float),
    "tuple": Tag(tuple, "tuple[anything, ...]", list, lambda *items: items),
    "dict": Tag(
        dict, "tuple[list[anything, 2], ...]", lambda x: [list(item) for item in x.items()], lambda *pairs: dict(pairs)
    ),
    "set": Tag(set | frozenset, "tuple[label, ...]", list, lambda *items: frozenset(items)),
    "slice": Tag(slice, "tuple[label, label, label]", lambda x: [x.start, x.stop, x.step], slice),
    "range": Tag(range, f"tuple[{_STEPS}]", lambda x: [x.start, x.stop, x.step], range),
    "ufunc": Tag(np.ufunc, "tuple[text]", lambda x: [x.__name__], _ufunc),
    "decimal": Tag(
        decimal.Decimal,
        "tuple[text]",
        lambda x: [str(x)],
        lambda text: decimal.Decimal(_spelled(text, _DECIMAL, "a decimal")),
    ),
    "missing": Tag(type(pd.NA) | type(pd.NaT), "tuple[()]", lambda x: [], lambda: np.nan),
    "timestamp": Tag(
        dt.datetime | np.datetime64,
        "tuple[text, text | None]",
        lambda x: [pd.Timestamp(x).isoformat(), _zone(x)],
        _timestamp,
    ),
    "date": Tag(dt.date, "tuple[text]", lambda x: [x.isoformat()], dt.date.fromisoformat),
    "time": Tag(dt.time, "tuple[text]", _parts_of_time, dt.time.fromisoformat),
    "timedelta": Tag(dt.timedelta | np.timedelta64, "tuple[integer]", _parts_of_span, pd.Timedelta),
    "period": Tag(pd.Period, "tuple[integer, text]", lambda x: [x.ordinal, x.freqstr], _period),
    "interval": Tag(
        pd.Interval,
        "tuple[label, label, 'left' | 'right' | 'both' | 'neither']",
        lambda x: [x.left, x.right, x.closed],
        pd.Interval,
    ),
    "objects": Tag(
        np.ndarray,
        "tuple[list[data] | text | number]",
        lambda x: [x.tolist()],
        lambda items: pd.Series(items, dtype=object).to_numpy(),
    ),
    "ruler": Tag(
        Ruler,
        "tuple[text, 'number' | 'date' | 'span' | 'clock', text | None]",
        lambda x: [x.name, x.kind, x.zone],
        _ruler,
    ),
    "curves": Tag(
        Curves,
        f"tuple[{_DENSE}] | tuple[{_RAGGED}] | tuple[{_DENSE}, ruler] | tuple[{_RAGGED}, ruler]",
        _parts_of_curves,
        _curves,
    ),
    "categorical": Tag(
        pd.Categorical,
        "tuple[int[_], index[_], bool]",
        lambda x: [x.codes, x.categories, x.ordered],
        pd.Categorical.from_codes,
    ),
    "range_index": Tag(
        pd.RangeIndex,
        f"tuple[{_STEPS}, label]",
        lambda x: [x.start, x.stop, x.step, x.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "multi_index": Tag(
        pd.MultiIndex,
        "tuple[index[n_], ...]",
        lambda x: [x.get_level_values(level) for level in range(x.nlevels)],
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    "index": Tag(
        pd.Index,
        "tuple[cells[_], label]",
        lambda x: [_cells(x), x.name],
        lambda cells, name: pd.Index(cells, name=name, tupleize_cols=False),
    ),
    "series": Tag(
        pd.Series,
        "tuple[cells[n_], index[n_], label]",
        lambda x: [_cells(x), x.index, x.name],
        lambda cells, index, name: pd.Series(cells, index, name=name),
    ),
    "frame": Tag(
        pd.DataFrame,
        "tuple[index[n_], index[_], cells[n_], ...]",
        lambda x: [x.index, x.columns, *(_cells(column) for _, column in x.items())],
        _frame,
    ),
}
