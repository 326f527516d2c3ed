"""A model's data, ready to be boosted under any weights. It holds no formula, so it travels lightly to workers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Design, Partitions
from funreg.engine import Chunk
from funreg.errors import FunregError
from funreg.layout import Layout
from funreg.models.boost.learners import Learner, Rows, evaluate, make_learner
from funreg.models.boost.losses import Loss
from funreg.models.boost.stacks import Stack, make_stacks
from funreg.models.boost.start import best_constant, best_curve
from funreg.terms import Frame, Points, Response, Variable


@dataclass(eq=False)
class Problem:
    """Minimise Σᵢ wᵢ Σ_g Δᵢ(t_g) ρ(yᵢ(t_g), ηᵢ(t_g)). Vectors run over the observations, unit after unit."""

    y: Array
    offset: Array
    rows: Rows
    learners: list[Learner]  # the intercept is the first, if there is one
    loss: Loss  # with the scale of the residuals at the start
    df: float
    step: float
    size: int  # the number of coefficients
    start: Array  # the intercept's coefficients

    @classmethod
    def of(
        cls,
        frames: Partitions[Frame],
        layout: Layout,
        weights: Variable | None,
        t_weights: tuple[Array, Array] | None,
        loss: Loss,
        df: float,
        step: float,
    ) -> Self:
        counts, points, ys, priors, offsets, columns = zip(*frames.collect(_gather, layout, weights), strict=True)
        y, prior = np.concatenate(ys), np.concatenate(priors)
        rows = Rows(sum(counts), _joined(points, counts), prior)
        if rows.points is not None:
            rows.weights = prior * _integration_weights(rows.points, prior > 0, layout.response, t_weights)
        if not rows.weights.any():
            raise FunregError("All the weights are zero, so there is nothing to fit.")
        learners: list[Learner] = []
        for block, parts in zip(layout.blocks, zip(*columns, strict=True), strict=True):
            values, levels = (None if part[0] is None else np.concatenate(part) for part in zip(*parts, strict=True))
            assert values is not None
            intercept = learners[0] if learners and learners[0].label == "Intercept" else None
            learners.append(make_learner(block, values, levels, intercept, rows))
        problem = cls(y, np.concatenate(offsets), rows, learners, loss, df, step, layout.size, np.empty(0))
        problem._find_start(layout.response.name)
        return problem

    @property
    def has_intercept(self) -> bool:
        return self.learners[0].label == "Intercept"

    @property
    def has_level(self) -> bool:
        """Whether the intercept matters to the risk. In a Cox model it only centres the other terms."""
        return self.has_intercept and self.loss.family.response_kind != "survival"

    @cached_property
    def stacks(self) -> list[Stack]:
        return make_stacks(self.learners, self.rows)

    @cached_property
    def intercept(self) -> Design:
        return self.rows.design(self.learners[: self.has_intercept])

    @cached_property
    def joint(self) -> Design:
        """All the learners' columns side by side, if none is a random effect."""
        return self.rows.design(self.learners)

    @cached_property
    def units(self) -> Array:
        return self.intercept.units

    def weights(self, chosen: Array) -> Array:
        """The weights of the observations in a resample, which may hold a row several times."""
        return self.rows.weights * np.bincount(chosen, minlength=self.rows.count)[self.units]

    def resampled(self, chosen: Array) -> Self:
        """The problem that holds only the rows of a resample, with its weights."""
        units = np.bincount(chosen, minlength=self.rows.count) > 0
        kept = units[self.units]
        rows = replace(self.rows, weights=self.weights(chosen)).take(units, kept)
        learners = [learner.take(units, kept) for learner in self.learners]
        return replace(self, y=self.y[kept], offset=self.offset[kept], rows=rows, learners=learners)

    def predictor(self, coef: Array) -> Array:
        """The linear predictor of the layout's coefficients."""
        eta = self.offset.copy()
        intercept = coef[self.learners[0].index[: len(self.start)]]
        for stack in self.stacks:
            for member, j in enumerate(stack.members):
                if j or not self.has_intercept:
                    part = coef[self.learners[j].index]
                    eta += stack.dot(member, part)
                    if (shift := self.learners[j].shift(part[None])) is not None:
                        intercept = intercept - shift[0]
        return eta + self.intercept.dot(intercept)

    def _find_start(self, name: str) -> None:
        weights = self.rows.weights
        coef = np.zeros(self.intercept.size)
        self.loss = self.loss.calibrated(self.y, self.offset, weights)
        if self.has_level:
            if (found := self._levelled(coef, weights)) is None:
                raise FunregError(
                    f"The risk of loss={self.loss.name!r} falls without end as the intercept moves. Check that {name} "
                    "varies, and that the gradient of a loss of your own has the right sign."
                )
            coef = found
            if self.rows.points is not None:
                coef = best_curve(self.loss, self._chunk(weights), self.learners[0].root, coef, 50, rescale=True)
                self.loss = self.loss.rescaled(self.y, self.offset + self.intercept.dot(coef), weights)
                coef = coef if (found := self._levelled(coef, weights)) is None else found
        self.start = coef

    def start_for(self, weights: Array) -> Array:
        """The start under the weights of a resample."""
        if not self.has_level:
            return self.start
        if self.rows.points is not None:
            return best_curve(self.loss, self._chunk(weights), self.learners[0].root, self.start, 3)
        return self.start if (found := self._levelled(self.start, weights)) is None else found

    def _chunk(self, weights: Array) -> Chunk:
        return Chunk(self.intercept, self.y, weights, self.offset)

    def _levelled(self, coef: Array, weights: Array) -> Array | None:
        """The intercept, raised or lowered to the level with the least risk."""
        shift = best_constant(self.loss, self.y, self.offset + self.intercept.dot(coef), weights)
        constant = np.eye(len(coef))[0]
        return None if shift is None else coef + constant * shift / self.intercept.dot(constant)[0]


def _gather(frame: Frame, layout: Layout, weights: Variable | None) -> tuple[Any, ...]:
    y, prior, points = layout.response.observe(frame, weights)
    offset = np.broadcast_to(layout.offset(frame, points), y.shape)
    if (spans := layout.response.spans(frame)) is not None:
        y = np.column_stack([y, spans])
    return len(frame), points, y, prior, offset, [evaluate(block, frame, points) for block in layout.blocks]


def _joined(points: tuple[Any, ...], counts: tuple[int, ...]) -> Points | None:
    if points[0] is None:
        return None
    if points[0].is_grid:
        return Points.on_grid(sum(counts), points[0].t[0])
    starts = np.cumsum(counts) - counts
    rows = np.concatenate([part.rows + start for part, start in zip(points, starts, strict=True)])
    return Points(rows, np.concatenate([part.t for part in points]))


def _integration_weights(points: Points, seen: Array, response: Response, t_weights: Any) -> Array:
    """The trapezoid rule on each curve's observed points, as a share of the domain, times the weight function.

    Neighbours make up for a gap. Nothing stands in for the stretch before a curve begins or after it ends.
    """
    grid = response.grid
    assert grid is not None
    rows, t = (values.ravel()[seen] for values in np.broadcast_arrays(points.rows, points.t))
    if points.is_grid:
        halves = np.diff(grid, prepend=grid[0], append=grid[-1]) / 2
        place = np.flatnonzero(seen) % len(grid)
        left, right = t - halves[place], t + halves[place + 1]
    else:
        reach = np.ptp(grid) * len(np.unique(rows)) / (2 * max(1, len(t)))
        left, right = np.maximum(t - reach, grid[0]), np.minimum(t + reach, grid[-1])
    inner = np.flatnonzero(rows[1:] == rows[:-1])
    right[inner] = left[inner + 1] = (t[inner] + t[inner + 1]) / 2
    weights = np.zeros(len(seen))
    weights[seen] = (right - left) / np.ptp(grid) * (1 if t_weights is None else np.interp(t, *t_weights))
    return weights
