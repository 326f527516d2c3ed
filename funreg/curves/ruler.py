"""What some positions are called, and whether they were times before they became numbers."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

_KIND_OF_CONTENTS = {
    **dict.fromkeys(["date", "datetime", "datetime64", "period", "string"], "date"),  # no other text is a position
    **dict.fromkeys(["timedelta", "timedelta64"], "span"),
    "time": "clock",
}


@dataclass(frozen=True)
class Ruler:
    """It labels axes and tables, and has no part in any estimate. Every kind but "number" counts in days."""

    name: str = ""
    kind: str = "number"  # or "date", a time "span", or the time of day by the "clock"
    zone: str | None = None  # in which dates are shown

    @classmethod
    def of(cls, positions: Any) -> Self:
        """That of anything that `as_positions` takes. A Series or an Index gives its name."""
        name = getattr(positions, "name", None)
        name = name if isinstance(name, str) else ""
        if positions is None or getattr(getattr(positions, "dtype", None), "kind", "O") in "biuf":
            return cls(name)
        cells = pd.Series(positions if np.ndim(positions) == 1 else np.ravel(positions))
        examples = cells.dropna().head(10).astype(object)
        kind = _KIND_OF_CONTENTS.get(pd.api.types.infer_dtype(examples), "number") if len(examples) else "number"
        return cls(name, kind, _zone(examples.iloc[0]) if kind == "date" else None)

    @classmethod
    def common(cls, rulers: Iterable["Ruler"]) -> Self:
        """What several have in common, leaving aside those that say nothing."""
        told = {ruler for ruler in rulers if ruler != cls()}
        names = {ruler.name for ruler in told}
        kinds = {ruler.kind for ruler in told}
        zones = {ruler.zone for ruler in told}
        if len(kinds) != 1:
            return cls()
        return cls(names.pop() if len(names) == 1 else "", kinds.pop(), zones.pop() if len(zones) == 1 else "UTC")

    def named(self, name: str) -> Self:
        return replace(self, name=name)

    def restored(self, positions: Any) -> Any:
        """Dates as dates again, to the second. Other positions stay numbers."""
        if self.kind != "date":
            return positions
        dates = pd.DatetimeIndex(np.round(86400 * np.asarray(positions, dtype=float)).astype("datetime64[s]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)


def _zone(time: Any) -> str | None:
    """The name of a time's zone, or else its offset."""
    stamp = pd.Timestamp(time) if isinstance(time, str) else time
    if not isinstance(stamp, dt.datetime) or stamp.tzinfo is None:
        return None
    offset = stamp.strftime("%z")
    unnamed = "UTC" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}"
    return getattr(stamp.tzinfo, "key", None) or getattr(stamp.tzinfo, "zone", None) or unnamed
