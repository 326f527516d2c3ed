"""The words and the ticks on an axis."""

import textwrap
from typing import Any

import numpy as np

from funreg.curves import Ruler
from funreg.plotting.layout import text

_WIDTH = 36  # the characters that fit along the side of a panel


def wrapped(label: object, width: int = _WIDTH) -> str:
    """A literal label, with its long lines broken at spaces."""
    lines = str(label).split("\n")
    return text("\n".join(textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False) for line in lines))


def position_label(ruler: Ruler, default: str = "t") -> str:
    """The name of some positions, with their unit or time zone if they are times."""
    name = ruler.name or {"date": "date", "span": "time", "clock": "time of day"}.get(ruler.kind, default)
    unit = "days" if ruler.kind == "span" else ruler.zone
    return f"{name} ({unit})" if unit else name


def position_text(ruler: Ruler, position: Any) -> str:
    """One position, for a title or a legend."""
    if ruler.kind == "number" or ruler.kind == "span":
        return f"{position:.4g}" if isinstance(position, float) else str(position)
    (time,) = Ruler(kind="date", zone=ruler.zone).restored([position])
    if ruler.kind == "clock":
        return f"{time:%H:%M}"
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def label_axis(axis: Any, ruler: Ruler, default: str = "t") -> None:
    """Name an axis of positions, and give it the ticks that suit them."""
    axis.set_label_text(text(position_label(ruler, default)))
    show_times(axis, ruler)


def show_times(axis: Any, ruler: Ruler) -> None:
    """Mark an axis that counts days with dates or times of day, if that is what they were."""
    from matplotlib import dates, ticker

    if ruler.kind not in ("date", "clock"):
        return
    if dates.date2num(np.datetime64(0, "s")):  # the user has moved matplotlib's day zero from funreg's
        axis.set_major_locator(ticker.MaxNLocator(3))
        axis.set_major_formatter(lambda position, _: position_text(ruler, position))
        return
    zone = ruler.restored([0]).tz if ruler.kind == "date" else None
    zone = zone or dates.UTC
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=8)
    if ruler.kind == "date":
        axis.axis_date(zone)
    axis.set_major_locator(locator)
    is_clock = ruler.kind == "clock"
    axis.set_major_formatter(
        dates.DateFormatter("%H:%M", zone) if is_clock else dates.ConciseDateFormatter(locator, zone)
    )
