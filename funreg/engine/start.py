"""Starting values for the coefficients and the smoothing parameters."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow, InverseRoot, Partitions
from funreg.engine.families import Family
from funreg.engine.identify import unexplained
from funreg.engine.likelihood import Chunk


def working_chunk(chunk: Chunk, family: Family, average: float) -> Chunk:
    """The weighted least-squares problem of the first IRLS step."""
    if family.is_linear:
        return chunk
    eta = family.start(chunk.y, chunk.weights, average)
    response = eta + (chunk.y - family.mean(eta)) / family.slope(eta)
    return Chunk(chunk.design, response, chunk.weights * family.weights(chunk.y, eta, expected=True)[0], chunk.offset)


@dataclass(eq=False)
class Working:
    """X'WX and X'Wz of a least-squares problem."""

    gram: Arrow
    target: Array

    @classmethod
    def of(cls, sample: Partitions[Chunk]) -> Self:
        return cls(*sample.sum(_cross_products))

    def solve(self, penalty: Array) -> Array:
        return InverseRoot.of(self.gram.plus_diagonal(penalty)).solve(self.target)


def _cross_products(chunk: Chunk) -> tuple[Arrow, Array]:
    return chunk.design.gram(chunk.weights), chunk.design.tdot(chunk.weights * (chunk.y - chunk.offset))


def feasible_start(sample: Partitions[Chunk], family: Family, average: float, working: Working, free: Array) -> Array:
    """The unpenalized coefficients that come closest to a constant mean, for when a step leaves the link's range."""
    coef = np.zeros(len(working.target))
    target = sample.sum(_constant_target, family, average)[free]
    coef[free] = InverseRoot.of(Arrow.dense(working.gram.head[np.ix_(free, free)])).solve(target)
    return coef


def _constant_target(chunk: Chunk, family: Family, average: float) -> Array:
    level = family.start(np.array([average]), np.array([1e6]), average)
    return chunk.design.tdot(working_chunk(chunk, family, average).weights * (level - chunk.offset))


def search_range(gram: Arrow, penalties: Array, free: Array) -> tuple[Array, Array, Array]:
    """A start for each log λ, where penalty and data weigh about the same, and bounds beyond which nothing changes."""
    information = gram.diagonal()
    floor = 1e-10 * information
    information[: len(gram.head)] = unexplained(gram.head, free)
    information = np.maximum(information, floor)
    start, upper = np.zeros(len(penalties)), np.zeros(len(penalties))
    for j, penalty in enumerate(penalties):
        if (own := information[penalty > 0]).any():
            start[j] = np.log(own.sum() / penalty.sum())
            upper[j] = np.log(own.sum() / penalty[penalty > 0].min())
    return start, start - 22, upper + 18
