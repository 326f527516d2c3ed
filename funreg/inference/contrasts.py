"""Linear combinations of a term's effect."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from funreg._typing import Array
from funreg.bases import row_kron
from funreg.errors import FunregError
from funreg.inference.effects import EffectGrid
from funreg.layout import Block, Layout, read_chosen
from funreg.terms import Frame, Points


@dataclass(eq=False)
class Contrasts(EffectGrid):
    """Given rows in place of a grid's. A simultaneous band covers all of them, and nothing else."""

    matrix: Array
    labels: pd.DataFrame

    @classmethod
    def from_rows(cls, block: Block, matrix: Array, labels: pd.DataFrame) -> Self:
        return cls(block, [], (), {}, matrix, labels)

    def rows(self) -> Array:
        return self.matrix

    def widened(self) -> Self:
        return self

    def table(self, estimate: Array, se: Any, lower: Any, upper: Any) -> pd.DataFrame:
        return self.labels.assign(estimate=estimate, se=se, lower=lower, upper=upper)


def weighted(grid: EffectGrid, weights: Any) -> Contrasts:
    """Sums over the points of a grid, one for each row of `weights`."""
    rows = grid.rows()
    names = None
    if isinstance(weights, dict):
        names, weights = list(weights), list(weights.values())
    elif isinstance(weights, pd.DataFrame):
        names = weights.index
    try:
        matrix = np.atleast_2d(np.asarray(weights, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.shape[1:] != rows.shape[:1] or not np.isfinite(matrix).all():
        raise FunregError(
            f"A contrast of {grid.block.label} needs a finite weight for each of the {rows.shape[0]:,} rows that "
            "effect() gives at the same coordinates."
        )
    labels = pd.DataFrame(index=pd.RangeIndex(len(matrix)) if names is None else names)
    return Contrasts.from_rows(grid.block, np.asarray(matrix @ rows), labels)


def between(layout: Layout, block: Block, first: Any, second: Any, integrate: bool) -> Contrasts:
    """The term at `first` less the term at `second`, or the same of its integrand."""
    frames = [read_chosen(layout, block, one, name)[0] for name, one in [("first", first), ("second", second)]]
    if any(len(frame) != 1 for frame in frames):
        raise FunregError("first and second must each be one curve or one row, such as data.iloc[[0]].")
    if not integrate:
        return _of_integrands(block, frames)
    t = block.grid
    points = None if t is None else Points.on_grid(1, t)
    spread = Block(block.term, block.along, block.grid)  # with a column for every level of a random effect
    rows = np.subtract(*(spread.covariates(frame, points)[0] for frame in frames), dtype=float)
    if t is None or block.along is None:
        return Contrasts.from_rows(block, rows[None], pd.DataFrame(index=[block.label]))
    rows = np.broadcast_to(rows, (len(t), rows.shape[-1]))
    return Contrasts.from_rows(block, row_kron([rows, block.along(t)]), pd.DataFrame({"t": t}))


def _of_integrands(block: Block, frames: list[Frame]) -> Contrasts:
    repeats = 1 if block.grid is None else len(block.grid)
    ends = []
    for frame in frames:
        integrand = block.term.integrand(frame)
        if integrand is None:
            raise FunregError(f"integrate=False applies to af() and plain lf(), not to {block.label}.")
        where = {name: np.repeat(values, repeats) for name, values in integrand.where.items()}
        positions = {integrand.along: where[integrand.along]}
        if block.grid is not None:
            positions["t"] = np.tile(block.grid, len(integrand.where[integrand.along]))
        rows = block.at(where | positions, (0,) * len(block.axes()))
        ends.append(rows * np.repeat(integrand.factor, repeats)[:, None])
    return Contrasts.from_rows(block, ends[0] - ends[1], pd.DataFrame(positions))
