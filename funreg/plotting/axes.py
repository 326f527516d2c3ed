"""The words and the ticks on an axis."""

import textwrap
from typing import Any

import numpy as np

from funreg.curves import Ruler
from funreg.plotting.layout import text

_WIDTH = 36  # the characters that fit along the side of a panel
_SMALL_WIDTH = 42

# By the unit of the ticks, in days. Two short lines keep neighbouring dates apart.
_CLOCK_FORMATS = {365: "%H:%M", 1 / 86400: "%H:%M:%S", 1 / 86400e6: "%M:%S.%f"}
_DATE_FORMATS = _CLOCK_FORMATS | {365: "%Y", 30: "%b\n%Y", 1: "%d %b\n%Y", 1 / 24: "%H:%M\n%d %b"}


def wrapped(label: object, width: int = _WIDTH) -> str:
    """A literal label, with its long lines broken at spaces."""
    return text("\n".join(_broken(line, width) for line in str(label).split("\n")))


def _broken(line: str, width: int) -> str:
    """As few lines as will fit, and those of about one length."""
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    count = len(textwrap.wrap(line, width, **options))
    while count > 1 and width > 1 and len(textwrap.wrap(line, width - 1, **options)) == count:
        width -= 1
    return line if count < 2 else textwrap.fill(line, width, **options)


def name_axis(axis: Any, label: object) -> None:
    """Label an axis. Several lines are set smaller, so that they leave room for the panel."""
    is_long = "\n" in wrapped(label)
    axis.set_label_text(wrapped(label, _SMALL_WIDTH), **({"fontsize": "small"} if is_long else {}))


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
    name_axis(axis, position_label(ruler, default))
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
    zone = (ruler.restored([0]).tz if ruler.kind == "date" else None) or dates.UTC
    locator = dates.AutoDateLocator(zone, minticks=2, maxticks=6)
    formatter = dates.AutoDateFormatter(locator, zone, usetex=False)  # its mathematics cannot span two lines
    formatter.scaled = _DATE_FORMATS if ruler.kind == "date" else _CLOCK_FORMATS
    axis.set_major_locator(locator)
    axis.set_major_formatter(formatter)
