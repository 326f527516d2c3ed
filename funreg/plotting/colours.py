"""A colour of its own for each level, and the legend that names them."""

import colorsys
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from funreg._typing import Axes
from funreg.plotting.layout import text

MAX_BANDS = 10  # beyond this many levels, their bands would hide one another
MAX_LEGEND = 30
_APART = 0.22  # the least distance between two colours of a legend, in the unit cube of red, green and blue


def distinct_colours(n: int) -> list[str]:
    """The colours of the current style, and then as many others as it takes. The first do not depend on `n`.

    Examples
    --------
    >>> len(set(distinct_colours(500)))
    500
    """
    from matplotlib import colormaps, colors, rcParams

    cycle = rcParams["axes.prop_cycle"].by_key().get("color", [])
    chosen = dict.fromkeys(colors.to_hex(colour) for colour in cycle)
    listed: list[Any] = [colormaps[name].colors for name in ("tab10", "Dark2", "tab20b", "tab20")]  # type: ignore[attr-defined]
    for colour in np.vstack(listed) if len(chosen) < n else []:
        taken = colors.to_rgba_array([rcParams["axes.facecolor"], *chosen])[:, :3]
        if np.linalg.norm(taken - colour, axis=1).min() > _APART:
            chosen[colors.to_hex(colour)] = None
    further = _scattered_colours()
    while len(chosen) < n:
        chosen[colors.to_hex(next(further))] = None
    return list(chosen)[:n]


def ink(ax: Axes, strength: float = 1.0) -> str:
    """A grey that stands out from a panel's background: at full strength black on a light one, and white on a dark."""
    from matplotlib import colors

    backgrounds = (colors.to_rgba(face) for face in (ax.get_facecolor(), ax.figure.get_facecolor(), "white"))
    lightness = np.mean(next(face for face in backgrounds if face[3] > 0)[:3])
    return f"{lightness + strength * ((lightness < 0.5) - lightness):.3g}"


def _scattered_colours() -> Iterator[tuple[float, float, float]]:
    """Irrational steps in hue, saturation and brightness, which never come back to the same place."""
    for i in count(1):
        yield colorsys.hsv_to_rgb(i * 0.618034 % 1, 1 - 0.6 * (i * 2**0.5 % 1), 0.95 - 0.55 * (i * 3**0.5 % 1))


def legend(
    ax: Axes,
    levels: Sequence[object],
    title: object = None,
    colours: Sequence[Any] | None = None,
    makes_room: bool = False,
) -> None:
    """Name the colours after the levels, unless they are too many. A long legend stands beside the panel.

    matplotlib would put a short one on top of bands, so one that `makes_room` extends the panel upwards for itself.
    """
    from matplotlib.lines import Line2D

    if not 0 < len(levels) <= MAX_LEGEND:
        return
    pairs = zip(levels, colours or distinct_colours(len(levels)), strict=True)
    handles = [Line2D([], [], color=colour, label=text(level)) for level, colour in pairs]
    style: dict[str, Any] = {"fontsize": "small", "framealpha": 0.7}
    columns = max(40 // (max(len(str(level)) for level in levels) + 5), 1)
    rows = -(-len(levels) // columns)
    if makes_room and len(levels) <= 6 and rows <= 3:
        low, high = ax.get_ylim()
        ax.set_ylim(low, low + (high - low) / (0.9 - 0.07 * rows))
        style = {"fontsize": "small", "loc": "upper center", "ncols": -(-len(levels) // rows), "frameon": False}
        style |= {"labelspacing": 0.2, "handlelength": 1.2, "columnspacing": 0.8, "borderaxespad": 0.1}
    elif makes_room or len(levels) > 6:
        style = {"fontsize": "x-small", "loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        style |= {"ncols": -(-len(levels) // 15), "labelspacing": 0.25, "handlelength": 1.2, "columnspacing": 0.8}
    ax.legend(handles=handles, title=None if title is None else text(title), title_fontsize="small", **style)
