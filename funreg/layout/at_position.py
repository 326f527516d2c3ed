"""The model of a response curve at one position, as a model of a scalar response."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.engine import Chunk
from funreg.layout.block import Block
from funreg.layout.layout import Layout
from funreg.terms import Frame, Points, Variable


@dataclass(eq=False)
class BlockAt(Block):
    """A term without its basis along t. One that changes along the curve has its columns at `position`."""

    position: float = field(kw_only=True)

    @property
    def is_coded(self) -> bool:
        return super().is_coded and not self.term.varies

    def covariates(self, frame: Frame, points: Points | None) -> Array:
        if not self.term.varies:
            return super().covariates(frame, None)
        return super().covariates(frame, self._points(frame))[:, 0]

    def level_columns(self, frame: Frame) -> Array:
        if not self.term.varies:
            return super().level_columns(frame)
        return self.term.columns(frame, self._points(frame))[:, 0]

    def _points(self, frame: Frame) -> Points:
        return Points.on_grid(len(frame), np.array([self.position]))


@dataclass(eq=False)
class LayoutAt(Layout):
    """The layout of the curves' values at `position`. A curve that was not observed there has weight zero.

    A curve with its own times gives the value that is nearest to the position, within `reach`. What the fixed terms
    change between the two, by the coefficients `fixed` of the whole curves' fit, is part of its offset.
    """

    whole: Layout
    fixed: Array
    position: float
    reach: tuple[float, float]

    @classmethod
    def of(cls, layout: Layout, coef: Array, position: float, reach: tuple[float, float]) -> Self:
        blocks: list[Block] = [BlockAt(block.term, prefix=block.prefix, position=position) for block in layout.blocks]
        response = replace(layout.response, grid=None, is_ragged=False, positions=None, spec=None)
        fixed = coef * (~layout.is_random & (layout.owners == 0))
        return cls(layout.reader, response, blocks, layout.offsets, layout, fixed, position, reach)

    def chunk(self, frame: Frame, weights: Variable | None = None) -> Chunk:
        here = Points.on_grid(len(frame), np.array([self.position]))
        if self.whole.response.is_ragged:
            y, offset = self._nearest(frame, here)
        else:
            y = frame[self.response.variables[0]].storage.interpolate(here.t[0], max_gap=0.0)[:, 0].astype(float)
            offset = self.whole.offset(frame, here) + np.zeros(len(y))
        is_seen = ~np.isnan(y)
        prior = is_seen * (1.0 if weights is None else frame[weights])
        y[~is_seen] = y[is_seen][0] if is_seen.any() else 0.5  # any value that the family allows
        return Chunk(self.design(frame, None), y, prior, offset)

    def _nearest(self, frame: Frame, here: Points) -> tuple[Array, Array]:
        """Each curve's nearest value within reach, or NaN, and its offset."""
        whole = self.whole
        values, _, points = whole.response.observe(frame)
        assert points
        within = np.flatnonzero((points.t > self.reach[0]) & (points.t <= self.reach[1]))
        within = within[np.argsort(np.abs(points.t[within] - self.position), kind="stable")]
        rows, first = np.unique(points.rows[within], return_index=True)
        chosen = within[first]
        y, offset = np.full(len(frame), np.nan), np.zeros(len(frame))
        if len(chosen):
            there = Points(rows, points.t[chosen])
            y[rows] = values[chosen]
            offset[rows] = whole.design(frame, there).dot(self.fixed) + whole.offset(frame, there)
            offset[rows] -= whole.design(frame, here).dot(self.fixed)[rows]
        return y, offset
