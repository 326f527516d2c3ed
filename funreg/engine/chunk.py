"""A block of observations, as the engine takes it."""

from dataclasses import dataclass, replace

import numpy as np

from funreg._typing import Array
from funreg.designs import Design
from funreg.designs.rows import stack
from funreg.families import Family


@dataclass(eq=False)
class Chunk:
    """Observations with their design. A gap has weight zero and any valid `y`."""

    design: Design
    y: Array
    weights: Array
    offset: Array | float = 0.0
    times: Array | None = None  # of each observation, if response curves have their own; or its span at risk
    clusters: Array | None = None  # of each unit, for a working covariance that spans units

    def predictor(self, coef: Array) -> Array:
        return self.design.dot(coef) + self.offset

    def weighted(self, values: Array) -> Array:
        """values x weights, and zero in the gaps whatever the values."""
        return np.where(self.weights > 0, self.weights * values, 0.0)

    def working(self, family: Family, average: float) -> "Chunk":
        """The weighted least-squares problem of the first IRLS step."""
        if family.is_linear:
            return self
        eta = family.predictor(family.starting_mean(self.y, self.weights, average))
        response = eta + family.working_residuals(self.y, eta)
        return replace(self, y=response, weights=self.weights * family.weights(self.y, eta, expected=True)[0])


def transformed_chunk(chunk: Chunk, change: Array) -> Chunk:
    return replace(chunk, design=chunk.design.transformed(change))


def joined_chunks(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    y, weights = np.concatenate([c.y for c in chunks]), np.concatenate([c.weights for c in chunks])
    offset = np.concatenate([c.offset for c in chunks]) if np.ndim(chunks[0].offset) else chunks[0].offset
    times = None if chunks[0].times is None else np.concatenate([chunk.times for chunk in chunks])
    return Chunk(stack([chunk.design for chunk in chunks]), y, weights, offset, times)
