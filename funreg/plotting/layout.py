"""Figures, labels and colours shared by all plots."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from funreg._latex import as_latex
from funreg._typing import Axes, Figure
from funreg.errors import FunregError, FunregTypeError, plural

_DEFAULT_POINTS = 10  # matplotlib's font size, for which the panels are sized


def panels(n: int, ax: Any = None, *, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """A Figure and `n` Axes: a new grid, or the first `n` of the user's `ax`, one Axes or several.

    Examples
    --------
    >>> figure, axes = panels(5)
    >>> len(figure.axes)
    5
    """
    import matplotlib.pyplot as plt

    if n < 1:
        raise FunregError("There is nothing to plot.")
    if ax is not None:
        axes = list(np.ravel(ax))
        if not all(isinstance(one, plt.Axes) for one in axes):
            raise FunregTypeError(f"ax must be a matplotlib Axes or a list of them, not {type(ax).__name__}.")
        if len(axes) < n:
            raise FunregError(f"This plot has {plural(n, 'panel')}, but ax has {len(axes)}. Pass {n} Axes, or none.")
        return axes[0].figure.figure, axes[:n]  # a subfigure's figure is the whole one
    columns = columns or (2 if n == 4 else min(n, 3 if n <= 9 else 4))
    rows = math.ceil(n / columns)
    size = np.array((5.6, 4.0) if n == 1 else (4.2 * columns, 3.3 * rows))
    figure = plt.figure(figsize=tuple(size * text_scale()), layout="constrained")
    layout = figure.add_gridspec(rows, columns, wspace=0.05, hspace=0.05)
    return figure, [figure.add_subplot(layout[i]) for i in range(n)]


def text_scale() -> float:
    """The factor by which panels grow under a style with large type: enough for the labels, which still look larger."""
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties

    sizes = (rcParams[name] for name in ("font.size", "axes.labelsize", "xtick.labelsize"))
    return max(1.0, *(FontProperties(size=size).get_size_in_points() / _DEFAULT_POINTS for size in sizes)) ** 0.5


@contextmanager
def open_panels(n: int, ax: Any = None, *, columns: int | None = None) -> Iterator[tuple[Figure, list[Axes]]]:
    """The `panels` to draw on in a `with` block. If drawing fails, a new Figure is closed; the user's stays open."""
    import matplotlib.pyplot as plt

    figure, axes = panels(n, ax, columns=columns)
    try:
        yield figure, axes
    except BaseException:
        if ax is None:
            plt.close(figure)
        raise


def text(label: object) -> str:
    r"""A name or level that matplotlib shows as it is: `$` starts no formula, and `_` hides no legend entry.

    Under `text.usetex` it is spelled for LaTeX, so every label with a sign such as % or ± must pass through here, once.

    Examples
    --------
    >>> print(text("cost in $ or US$"))
    cost in \$ or US\$
    """
    from matplotlib import rcParams

    if rcParams["text.usetex"]:
        return "\n".join(map(as_latex, str(label).split("\n")))
    literal = str(label).replace("$", r"\$") if rcParams["text.parse_math"] else str(label)
    return "\N{ZERO WIDTH SPACE}" + literal if literal.startswith("_") else literal
