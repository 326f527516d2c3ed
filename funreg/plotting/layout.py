"""Figures, labels and colours shared by all plots."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from funreg._typing import Axes, Figure
from funreg.errors import FunregError, FunregTypeError, plural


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
    figure = plt.figure(figsize=(5.6, 4.0) if n == 1 else (4.2 * columns, 3.3 * rows), layout="constrained")
    layout = figure.add_gridspec(rows, columns, wspace=0.05, hspace=0.05)
    return figure, [figure.add_subplot(layout[i]) for i in range(n)]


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

    Examples
    --------
    >>> print(text("cost in $ or US$"))
    cost in \$ or US\$
    """
    literal = str(label).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + literal if literal.startswith("_") else literal
