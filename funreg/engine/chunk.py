"""A block of observations, as the engine takes it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from funreg._typing import Array
from funreg.designs import DenseDesign, Design
from funreg.designs.rows import stack
from funreg.families import Family

_LEAST_SPLIT = 2**20  # values of a design


@dataclass(eq=False)
class Chunk:
    """Observations with their design. A gap has weight zero and any valid `y`."""

    design: Design
    y: Array
    weights: Array
    offset: Array | float = 0.0
    times: Array | None = None  # of each observation, if response curves have their own; or its span at risk
    clusters: Array | None = None  # of each unit, for a working covariance that spans units
    whole: Design | None = None  # if response curves have their own times, their design at times common to all

    def predictor(self, coef: Array) -> Array:
        return self.design.dot(coef) + self.offset

    def weighted(self, values: Array) -> Array:
        """values x weights, and zero in the gaps whatever the values."""
        products = self.weights * values
        if len(self._gaps):
            products[..., self._gaps] = 0.0
        return products

    @cached_property
    def _gaps(self) -> Array:
        return np.flatnonzero(self.weights <= 0)

    def working(self, family: Family, average: float) -> "Chunk":
        """The weighted least-squares problem of the first IRLS step."""
        if family.is_linear:
            return self
        eta = family.predictor(family.starting_mean(self.y, self.weights, average))
        weights, errors = family.working(self.y, eta)
        return replace(self, y=eta + errors, weights=self.weights * weights)


def transformed_chunk(chunk: Chunk, change: Array) -> Chunk:
    return replace(chunk, design=chunk.design.transformed(change))


def halves(chunk: Chunk) -> list[Chunk]:
    """Views of a large matrix's rows, for two threads to share its many passes. Any other chunk stays whole."""
    design = chunk.design
    if not isinstance(design, DenseDesign) or design.counts is not None or design.matrix.size < _LEAST_SPLIT:
        return [chunk]
    offset = np.broadcast_to(chunk.offset, chunk.y.shape)
    spans = slice(len(chunk.y) // 2), slice(len(chunk.y) // 2, None)
    return [Chunk(DenseDesign(design.matrix[rows]), chunk.y[rows], chunk.weights[rows], offset[rows]) for rows in spans]


def joined_chunks(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    y, weights = np.concatenate([c.y for c in chunks]), np.concatenate([c.weights for c in chunks])
    offset = chunks[0].offset
    if any(np.ndim(c.offset) for c in chunks):
        offset = np.concatenate([np.broadcast_to(c.offset, c.y.shape) for c in chunks])
    times = None if chunks[0].times is None else np.concatenate([chunk.times for chunk in chunks])
    whole = None if chunks[0].whole is None else stack([chunk.whole for chunk in chunks])
    return Chunk(stack([chunk.design for chunk in chunks]), y, weights, offset, times, whole=whole)
