"""Learners of one shape side by side, so that all of them are fitted in a few array operations."""

from dataclasses import dataclass, replace

import numpy as np

from funreg._typing import Array
from funreg.bases import row_kron
from funreg.designs import ArrayDesign, DenseDesign, Design, GroupedDesign
from funreg.designs.array import weighted_products
from funreg.models.boost.learners import Learner, Rows
from funreg.models.boost.shrinkage import reciprocal, shrinkage, spectrum


@dataclass(eq=False)
class Smoother:
    """A stack's penalized fits to a gradient u, under one set of weights.

    With a = F X'Wu, a learner lowers the residual sum of squares by |a|², and its coefficients are F'(h a).
    """

    factors: Array  # F, for each member, or for each level of a random effect
    damping: Array  # h, for each member
    df: Array

    def scores(self, sums: Array) -> Array:
        """a for each member, from the stack's X'Wu."""
        return (self.factors @ sums.reshape(len(self.factors), -1, 1)).reshape(self.damping.shape)

    def coefficients(self, member: int, moves: Array) -> Array:
        """F'm, for one move m or for each row of several."""
        if len(self.factors) == len(self.damping):
            return moves.dot(self.factors[member])
        levels, rank, width = self.factors.shape
        return (moves.reshape(-1, levels, 1, rank) @ self.factors).reshape(*moves.shape[:-1], levels * width)


@dataclass(eq=False)
class Stack:
    """One learner with any design. Subclasses hold several."""

    members: list[int]  # positions among the learners
    design: Design
    roots: Array

    def sums(self, values: Array) -> Array:
        """X'v, member after member."""
        return self.design.tdot(values)

    def dot(self, member: int, coef: Array) -> Array:
        """X b of one member."""
        return self.design.dot(coef)

    def grams(self, weights: Array) -> Array:
        """X'WX of each member or level."""
        gram = self.design.gram(weights)
        return gram.blocks if isinstance(self.design, GroupedDesign) else gram.head[None]

    def smoother(self, weights: Array, df: float) -> Smoother:
        values, directions = spectrum(self.grams(weights), self.roots)
        kept = slice(-max(1, int((values > 0).sum(axis=1).max())), None)
        by_member = (len(self.members), -1)
        values = values[:, kept]
        directions = directions[:, :, kept]
        shrink = shrinkage(values.reshape(by_member), df)
        gains = shrink * (2 - shrink)
        factors = directions * np.sqrt(gains.reshape(values.shape) * reciprocal(values))[:, None]
        return Smoother(np.ascontiguousarray(factors.transpose(0, 2, 1)), 1 / (2 - shrink), gains.sum(axis=1))


@dataclass(eq=False)
class DenseStack(Stack):
    """For a scalar response, or curves with their own times."""

    each: Array  # members x columns x observations

    def dot(self, member: int, coef: Array) -> Array:
        return coef.dot(self.each[member])

    def grams(self, weights: Array) -> Array:
        return np.array([one * weights @ one.T for one in self.each])


@dataclass(eq=False)
class ArrayStack(Stack):
    """For curves on a grid: each member's covariates ⊗ one basis."""

    each: Array  # members x covariates x rows
    basis: Array

    def sums(self, values: Array) -> Array:
        count = self.each.shape[2]
        return self.each.reshape(-1, count).dot(values.reshape(count, -1).dot(self.basis))

    def dot(self, member: int, coef: Array) -> Array:
        return self.each[member].T.dot(coef.reshape(self.each.shape[1], -1).dot(self.basis.T)).ravel()

    def grams(self, weights: Array) -> Array:
        count, a, rows = self.each.shape
        points, k = self.basis.shape
        at_each_t = np.vstack([row_kron([x.T, x.T]).T @ weights.reshape(rows, points) for x in self.each])
        products = weighted_products(self.basis, at_each_t, self.basis).reshape(count, a, a, k, k)
        return products.transpose(0, 1, 3, 2, 4).reshape(count, a * k, a * k)


def make_stacks(learners: list[Learner], rows: Rows) -> list[Stack]:
    alike: dict[object, list[int]] = {}
    for j, learner in enumerate(learners):
        alike.setdefault((learner.term.size, learner.width) if _is_plain(learner) else j, []).append(j)
    return [_stack(members, learners, rows) for members in alike.values()]


def _is_plain(learner: Learner) -> bool:
    return not (learner.is_grouped or learner.term.varies or learner.projection is not None)


def _stack(members: list[int], learners: list[Learner], rows: Rows) -> Stack:
    stacked = [learners[j] for j in members]
    first = stacked[0]
    roots = np.array([learner.root for learner in stacked])
    if first.projection is not None:
        matrix = np.vstack([-first.projection, np.eye(first.size)])
        return Stack(members, rows.design([learners[0], first]).transformed(matrix), roots)
    design = rows.design([first])
    if first.level_of is not None:
        return Stack(members, GroupedDesign(rows.design([]), design, first.level_of, first.levels), roots)
    if first.term.varies:
        return Stack(members, design, roots)
    if isinstance(design, ArrayDesign):
        each = np.array([learner.columns.T for learner in stacked])
        design = replace(design, covariates=[each.reshape(-1, rows.count).T])
        return ArrayStack(members, design, roots, each, design.bases[0])
    design = rows.design(stacked) if len(stacked) > 1 else design
    assert isinstance(design, DenseDesign)
    return DenseStack(members, design, roots, design.matrix.T.reshape(len(stacked), first.size, -1))
