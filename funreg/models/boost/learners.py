"""The blocks of a layout as base-learners, which compete on equal terms."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Design
from funreg.layout import Block
from funreg.layout.block import design_of
from funreg.models.boost.shrinkage import penalty_root, reciprocal, shrinkage, spectrum
from funreg.terms import Frame, Points
from funreg.terms.response import USUAL_SIZE


@dataclass(eq=False)
class Learner(Block):
    """A block with its training columns, from which the part that the intercept can fit is taken out.

    Otherwise a covariate far from zero would be little more than a second intercept. What is taken out goes back
    into the intercept's coefficients, so the layout predicts with them as they are.
    """

    columns: Array = field(default_factory=lambda: np.empty((0, 0)))  # less `means`
    level_of: Array | None = None  # each row, for a random effect
    means: Array | None = None
    projection: Array | None = None  # on the intercept, of a mean that no constant describes
    root: Array = field(default_factory=lambda: np.empty((0, 0)))

    def covariates(self, frame: Frame, points: Points | None) -> Array:
        return self.columns

    def take(self, units: Array, observations: Array) -> Self:
        """The learner on some rows, given as masks."""
        is_by_point = self.term.varies and self.columns.ndim == 2
        level_of = None if self.level_of is None else self.level_of[units]
        return replace(self, columns=self.columns[observations if is_by_point else units], level_of=level_of)

    def shift(self, coefs: Array) -> Array | None:
        """For each row of this block's coefficients, the change in the intercept's that goes with it."""
        shift = None if self.projection is None else -coefs @ self.projection.T
        if self.means is None:
            return shift
        by_column = coefs.reshape(len(coefs), len(self.means), self.size // len(self.means))
        return (0 if shift is None else shift) - self.means @ by_column


def evaluate(block: Block, frame: Frame, points: Points | None) -> tuple[Array, Array | None]:
    """A block's columns for some rows, and their levels if it is a random effect."""
    return block.term.columns(frame, points), block.codes(frame) if block.term.grouping else None


@dataclass(eq=False)
class Rows:
    """The training rows, as much of them as a design needs."""

    count: int
    points: Points | None
    weights: Array  # of the observations

    def design(self, learners: list[Learner]) -> Design:
        return design_of(list(learners), Frame(np.arange(self.count), {}), self.points)

    def take(self, units: Array, observations: Array) -> "Rows":
        """Some of the rows, given as masks."""
        count = int(units.sum())
        points = self.points
        if points is not None and points.is_grid:
            points = Points.on_grid(count, points.t[0])
        elif points is not None:
            points = Points(np.cumsum(units)[points.rows[observations]] - 1, points.t[observations])
        return Rows(count, points, self.weights[observations])

    @cached_property
    def has_gaps(self) -> bool:
        """Whether different rows are observed at different positions of a grid, so that a covariate's mean varies."""
        if self.points is None or not self.points.is_grid:
            return False
        is_seen = self.weights.reshape(self.count, -1) > 0
        return not np.array_equal(is_seen, np.outer(is_seen.any(axis=1), is_seen.any(axis=0)))

    @property
    def unit_weights(self) -> Array:
        if self.points is None or self.points.is_grid:
            return self.weights.reshape(self.count, -1).sum(axis=1)
        return np.bincount(self.points.rows, self.weights, self.count)


def make_learner(block: Block, columns: Array, levels: Array | None, intercept: Learner | None, rows: Rows) -> Learner:
    learner = Learner(block.term, block.along, block.grid, block.index, levels is not None, columns, levels)
    weights = rows.weights if block.term.varies else rows.unit_weights
    if intercept is not None and levels is None:
        ours, theirs = block.along, intercept.along
        has_same_basis = not (ours and theirs) or np.array_equal(ours.penalty, theirs.penalty)
        if has_same_basis:
            flat = columns.reshape(len(weights), -1)
            learner.means = weights @ flat / weights.sum()
            varies = np.ptp(flat[weights > 0], axis=0) > 1e-13 * np.abs(learner.means)
            learner.columns = (columns - learner.means) * varies
        follows_gaps = ours is not None and ours.size > USUAL_SIZE and rows.has_gaps
        if block.term.varies or not has_same_basis or follows_gaps:
            learner.projection = _projection(intercept, learner, rows)
    learner.root = penalty_root(block, learner.columns, weights)
    return learner


def _projection(intercept: Learner, learner: Learner, rows: Rows) -> Array:
    """The coefficients of a smooth of each of the learner's columns against t."""
    gram = rows.design([intercept, learner]).gram(rows.weights).head
    size = intercept.size
    values, directions = spectrum(gram[:size, :size], intercept.root)
    shrink = shrinkage(values[None], max(2.0, np.count_nonzero(rows.weights) / 25))[0]
    return directions * (shrink * reciprocal(values)) @ directions.T @ gram[:size, size:]
