"""The boosting iteration (Bühlmann and Hothorn 2007, Statistical Science 22).

Fit every learner to the negative gradient, and add a fraction of the one that fits best. `OnData` does that for any
loss; `OnProducts` takes the same steps under squared loss without touching the data.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from funreg._progress import advance
from funreg._typing import Array
from funreg.models.boost.problem import Problem

_RESCALE_EVERY = 40  # iterations between estimates of the residuals' scale
_MOST_PRODUCTS = 2000  # coefficients, beyond which their cross-products are not worth forming
_TIED = 1e-8  # the relative difference within which two numbers count as equal, so that rounding decides nothing


@dataclass(eq=False)
class Path:
    """Every step of one run, in the layout's coefficients."""

    start: Array
    chosen: Array  # the learner of each iteration
    steps: list[Array]  # for each learner, a row for each time that it was chosen
    index: list[Array]  # the coefficients to which those rows add
    risk: Array  # at the start and after each iteration
    paces: Array  # after each iteration, the share of a full step that its learner would take next
    df: Array  # of each learner

    @property
    def counts(self) -> Array:
        return np.bincount(self.chosen, minlength=len(self.steps))

    @property
    def coef(self) -> Array:
        coef = self.start.copy()
        for steps, index in zip(self.steps, self.index, strict=True):
            coef[index] += steps.sum(axis=0)
        return coef

    def until(self, n_iter: int) -> Self:
        counts = np.bincount(self.chosen[:n_iter], minlength=len(self.steps))
        steps = [rows[:count] for rows, count in zip(self.steps, counts, strict=True)]
        risk = self.risk[: n_iter + 1]
        paces = self.paces[:n_iter]
        return replace(self, chosen=self.chosen[:n_iter], steps=steps, risk=risk, paces=paces)

    def followed_by(self, later: "Path") -> Self:
        steps = [np.vstack(pair) for pair in zip(self.steps, later.steps, strict=True)]
        chosen, risk = np.append(self.chosen, later.chosen), np.append(self.risk, later.risk[1:])
        return replace(self, chosen=chosen, steps=steps, risk=risk, paces=np.append(self.paces, later.paces))


class Descent(ABC):
    """One run. It is fitted under `weights`, and its risk is measured under `judged`, if they are given."""

    def __init__(self, problem: Problem, weights: Array, judged: Array | None, start: Array, eta: Array) -> None:
        self.problem = problem
        self.weights = weights
        self.start = start
        self.judged = None if judged is None else judged / judged.sum()
        self.smoothers = [stack.smoother(weights, problem.df) for stack in problem.stacks]
        # Learners are numbered stack by stack here.
        self.places = [(s, m) for s, stack in enumerate(problem.stacks) for m in range(len(stack.members))]
        self.order = np.concatenate([stack.members for stack in problem.stacks])
        self.damping = [problem.step * self.smoothers[s].damping[member] for s, member in self.places]
        self.starts = np.cumsum([0, *map(len, self.damping[:-1])])  # of each learner's scores
        self.pace = [1.0] * len(self.places)  # the share of a full step that each learner takes
        self.paces: list[float] = []
        self.chosen: list[int] = []
        self.moves: list[list[Array]] = [[] for _ in self.places]
        self.judge = problem.loss.under(problem.y, weights if self.judged is None else self.judged)
        self.risk = [] if self.judged is None else [self.judge.risk(problem.y, eta, self.judged)]
        self.candidates = self._candidates()
        self.resolution = self._resolution()
        self._prepare(eta)

    def _candidates(self) -> list[int]:
        """The learners that can fit anything, in the order of the formula."""
        in_order = np.argsort(self.order)
        df = np.concatenate([smoother.df for smoother in self.smoothers])
        return (in_order[df[in_order] > 0] if df.any() else in_order).tolist()

    def _resolution(self) -> float:
        """A bound on the rounding error in the length of a learner's scores."""
        problem = self.problem
        gradient = problem.loss.negative_gradient(problem.y, problem.offset + problem.intercept.dot(self.start))
        return 1e-11 * math.sqrt(self.weights @ gradient**2)

    def _best(self, scores: Array) -> int:
        """The learner that fits the gradient best. Of several that tie, the first in the formula."""
        gains = np.add.reduceat(scores * scores, self.starts).tolist()
        shortest_tied = (1 - _TIED) * math.sqrt(max(gains)) - self.resolution
        least_gain = shortest_tied * abs(shortest_tied)
        for j in self.candidates:
            if gains[j] >= least_gain:
                return j
        return self.candidates[0]

    @abstractmethod
    def _prepare(self, eta: Array) -> None:
        """Set up the state that the iterations update."""

    @abstractmethod
    def _advance(self) -> tuple[int, Array]:
        """Take one step. Returns the learner, and its move in the coordinates of its smoother."""

    def run(self, n_iter: int, n_terms: int | None = None) -> Self:
        """Iterate `n_iter` times, or until `n_terms` different learners have been chosen."""
        used = 0
        for _ in range(n_iter):
            advance()
            j, move = self._advance()
            used += not self.moves[j]
            self.chosen.append(j)
            self.moves[j].append(move)
            self.paces.append(self.pace[j])
            if used == n_terms:
                break
        return self

    @property
    def selected(self) -> Array:
        """Whether each of the problem's learners has been chosen."""
        return np.bincount(self.order[self.chosen], minlength=len(self.order)) > 0

    def path(self) -> Path:
        learners = self.problem.learners
        start = np.zeros(self.problem.size)
        start[learners[0].index[: len(self.start)]] = self.start
        steps = []
        index = []
        df = []
        for learner, j in zip(learners, np.argsort(self.order), strict=True):
            smoother = self.smoothers[self.places[j][0]]
            member = self.places[j][1]
            coef = smoother.coefficients(member, np.reshape(self.moves[j], (-1, smoother.damping.shape[1])))
            shift = learner.shift(coef)
            steps.append(coef if shift is None else np.hstack([shift, coef]))
            index.append(learner.index if shift is None else np.append(learners[0].index, learner.index))
            df.append(smoother.df[member])
        risk, paces = np.array(self.risk), np.array(self.paces)
        return Path(start, self.order[self.chosen], steps, index, risk, paces, np.array(df))


class OnData(Descent):
    """Keeps the linear predictor.

    A step that goes well past the least risk along its direction is halved, and that learner's later steps
    recover slowly. Otherwise a loss with a corner would swing to and fro wherever the residuals are small.
    """

    def _prepare(self, eta: Array) -> None:
        self.eta = eta
        self.loss = self.problem.loss.under(self.problem.y, self.weights)
        self.gradient = self._gradient(eta)
        self.fitters = list(zip(self.problem.stacks, self.smoothers, strict=True))
        self.negligible = (self.problem.step * self.loss.scale / 500) ** 2 * self.weights.sum()

    def _gradient(self, eta: Array) -> Array:
        return self.loss.weighted_gradient(self.problem.y, eta, self.weights)

    def _advance(self) -> tuple[int, Array]:
        problem = self.problem
        y = self.problem.y
        if self.loss.follows_scale and len(self.chosen) % _RESCALE_EVERY == 0:
            self.loss = problem.loss.rescaled(y, self.eta, self.weights, floor=problem.loss.scale / 20)
            self.gradient = self._gradient(self.eta)
        scores = [smoother.scores(stack.sums(self.gradient)) for stack, smoother in self.fitters]
        j = self._best(np.concatenate(scores, axis=None))
        s, member = self.places[j]
        move = self.pace[j] * self.damping[j] * scores[s][member]
        change = problem.stacks[s].dot(member, self.smoothers[s].coefficients(member, move))
        if (curvature := self.loss.curvature(y, self.eta)) is not None:
            squares = self.weights * change**2
            length = squares.sum() / (squares @ curvature or 1.0)
            move, change = length * move, length * change
        slope = move.dot(scores[s][member])
        while True:
            self.gradient = self._gradient(eta := self.eta + change)
            overshoots = self.gradient.dot(change) < -(1 + _TIED) * slope / 4
            if not (overshoots and self.weights @ change**2 > self.negligible):
                break
            move = move / 2
            change = change / 2
            slope = slope / 2
            self.pace[j] = self.pace[j] / 2
        self.eta = eta
        self.pace[j] = min(1.0, 1.1 * self.pace[j])
        if self.judged is not None:
            self.risk.append(self.judge.risk(y, eta, self.judged))
        return j, move


class OnProducts(Descent):
    """Keeps the residuals' cross-products with every learner, under the weights that fit and those that judge."""

    def _prepare(self, eta: Array) -> None:
        problem = self.problem
        design = self.problem.joint
        count = sum(map(len, self.damping))
        self.spans = [slice(*ends) for ends in pairwise([*self.starts.tolist(), count])]
        factors = np.zeros((count, design.size))
        columns = np.cumsum([0, *(one.size for one in problem.learners)])
        for span, (s, member), j in zip(self.spans, self.places, self.order, strict=True):
            factors[span, columns[j] : columns[j + 1]] = factor = self.smoothers[s].factors[member]
            if (projection := problem.learners[j].projection) is not None:
                factors[span, : columns[1]] = -factor @ projection.T
        both = [self.weights] if self.judged is None else [self.weights, self.judged]
        self.state = np.concatenate([factors @ design.tdot(weights * (problem.y - eta)) for weights in both])
        products = np.hstack([factors @ design.gram(weights).head @ factors.T for weights in both])
        self.scores = self.state[:count]
        self.views = [(self.scores[span], self.state[count:][span], products[span]) for span in self.spans]

    def _advance(self) -> tuple[int, Array]:
        j = self._best(self.scores)
        scores, judged_scores, products = self.views[j]
        move = self.damping[j] * scores
        before = 0.0 if self.judged is None else move.dot(judged_scores)
        self.state -= move.dot(products)
        if self.judged is not None:
            self.risk.append(max(0.0, self.risk[-1] - before - move.dot(judged_scores)))
        return j, move


def descend(problem: Problem, weights: Array, judged: Array | None, start: Array, eta: Array | None = None) -> Descent:
    """A run from the intercept `start`, or from a later linear predictor, on whichever state is cheaper."""
    is_small = problem.size <= min(_MOST_PRODUCTS, 2 * len(problem.y) + 100)
    has_products = problem.loss.name == "squared" and not any(learner.is_grouped for learner in problem.learners)
    eta = problem.offset + problem.intercept.dot(start) if eta is None else eta
    return (OnProducts if has_products and is_small else OnData)(problem, weights, judged, start, eta)


def fit_path(problem: Problem, n_iter: int) -> Path:
    weights = problem.rows.weights
    return descend(problem, weights, weights, problem.start).run(n_iter).path()


def continue_path(problem: Problem, path: Path, n_iter: int) -> Path:
    """Go on to `n_iter` iterations in all, by the steps that one run would have taken."""
    path = path.until(len(path.chosen) // _RESCALE_EVERY * _RESCALE_EVERY)
    weights = problem.rows.weights
    later = descend(problem, weights, weights, problem.start, problem.predictor(path.coef))
    latest = dict(zip(path.chosen, path.paces, strict=True))
    later.pace = [latest.get(j, 1.0) for j in later.order]
    return path.followed_by(later.run(n_iter - len(path.chosen)).path())


def refit(problem: Problem, rows: Array, left_out: Array | None = None) -> Descent:
    """A run on a resample, from its own start and with its own penalties, judged on the rows `left_out`."""
    if left_out is None:
        problem = problem.resampled(rows)
        weights = problem.rows.weights
        judged = None
    else:
        weights, judged = problem.weights(rows), problem.weights(left_out)
    return descend(problem, weights, judged, problem.start_for(weights))
