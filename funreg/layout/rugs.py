"""Where the training rows lie along the axes of each smooth."""

import numpy as np

from funreg._typing import Array
from funreg.layout.block import Block
from funreg.terms import Frame, Table, Variable

CELLS = 500  # along an axis, which is more than a printed rug can tell apart

Wanted = tuple[Variable, tuple[float, float], tuple[Variable, object] | None]  # with its range, and any level


def learn_rugs(blocks: list[Block], table: Table) -> None:
    """Give each block the marks of its axes that measure a number. However many the rows, no gap is lost."""
    axes = [(block, axis) for block in blocks for axis in block.term.axes() if axis.measures_number]
    wanted = [(axis.variable, (axis.values[0], axis.values[-1]), block.term.by_level) for block, axis in axes]
    parts = table.frames.collect(_marks, wanted) if wanted else []
    for (block, axis), pieces in zip(axes, zip(*parts, strict=True), strict=True):
        block.rugs = block.rugs | {axis.name: thinned_rug(np.concatenate(pieces), axis.values[0], axis.values[-1])}


def thinned_rug(values: Array, low: float, high: float) -> Array:
    """The least value in each cell of the range, and the greatest of all. Thinning in stages gives the same."""
    cells = np.clip((values - low) * (CELLS / (high - low or 1)), 0, CELLS - 1).astype(int)
    least = np.full(CELLS, np.inf)
    np.minimum.at(least, cells, values)
    marks = np.append(least, values.max(initial=-np.inf))
    return np.unique(marks[np.isfinite(marks)])


def _marks(frame: Frame, wanted: list[Wanted]) -> list[Array]:
    marks = []
    for variable, ends, by_level in wanted:
        values = frame[variable]
        if by_level:
            factor, level = by_level
            values = values[frame[factor].isin([level])]
        marks.append(thinned_rug(values, *ends))
    return marks
