"""Curves in groups, and what all the curves of a subject say of its scores and of theirs.

Curve j of a subject is mean + A u + C vⱼ + noise, with u and each vⱼ standard normal. Each vⱼ is eliminated from its
own curve, and then u is found, so the work is linear in the number of curves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.curves import Curves, row_blocks
from funreg.decompose.process import Process


class Visits(NamedTuple):
    """Curves, the number of each one's subject, and the weight of each subject."""

    curves: Curves
    codes: Array
    weights: Array

    @property
    def counts(self) -> Array:
        """The number of curves of each subject."""
        return np.bincount(self.codes, minlength=len(self.weights))

    def posteriors(self, process: Process, n_within: int, n_between: int) -> Iterator["Posterior"]:
        """For batches of subjects with equally many curves. The loadings are C, then A, then any for the mean."""
        order = np.argsort(self.codes, kind="stable")
        counts = self.counts
        starts = np.cumsum(counts) - counts
        for count in np.unique(counts[counts > 0]):
            members = np.flatnonzero(counts == count)
            for block in row_blocks(len(members), count * process.size**2):
                rows = order[starts[members[block], None] + np.arange(count)]
                equations = _normal_equations(self.curves[rows.ravel()], process, count)
                yield Posterior(members[block], rows, *equations, process.nugget, n_within, n_between)


def _normal_equations(curves: Curves, process: Process, count: int) -> tuple[Array, Array, Array, Array]:
    """L'L, L'r, r'r and the number of points, as subjects x curves. One subject's L'L serves if all are alike."""
    found = list(process.evidence(curves))
    is_shared = len(found) == 1 and len(found[0].gram) == 1 and len(found[0].rows) == len(curves)
    gram = np.zeros((count if is_shared else len(curves), process.size, process.size))
    cross = np.zeros((len(curves), process.size))
    squares = np.zeros(len(curves))
    n_points = np.zeros(len(curves))
    for evidence in found:
        gram[slice(None) if is_shared else evidence.rows] = evidence.gram
        cross[evidence.rows] = evidence.cross
        squares[evidence.rows] = evidence.squares
        n_points[evidence.rows] = evidence.residuals.shape[1]
    return (
        gram.reshape(-1, count, process.size, process.size),
        cross.reshape(-1, count, process.size),
        squares.reshape(-1, count),
        n_points.reshape(-1, count),
    )


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of u and the vⱼ. V = CC' + noise is the covariance of a curve given u, and F the loadings other than C."""

    subjects: Array
    rows: Array  # subjects x curves
    gram: Array
    cross: Array
    squares: Array
    n_points: Array
    noise: float
    n_within: int
    n_between: int

    @cached_property
    def _inner(self) -> Array:
        size = self.n_within
        return self.gram[..., :size, :size] + self.noise * np.eye(size)

    @cached_property
    def _alone(self) -> Array:
        """C'V⁻¹r, the expectation of vⱼ if u were zero."""
        return np.linalg.solve(self._inner, self.cross[..., : self.n_within, None])[..., 0]

    @cached_property
    def _absorbed(self) -> Array:
        """C'V⁻¹F."""
        size = self.n_within
        return np.linalg.solve(self._inner, self.gram[..., :size, size:])

    @cached_property
    def information(self) -> Array:
        """Σⱼ F'V⁻¹F."""
        size = self.n_within
        left = self.gram[..., size:, size:] - self.gram[..., size:, :size] @ self._absorbed
        return left.sum(axis=1) / self.noise

    @cached_property
    def score(self) -> Array:
        """Σⱼ F'V⁻¹r."""
        size = self.n_within
        left = self.cross[..., size:] - (self.cross[..., None, :size] @ self._absorbed)[..., 0, :]
        return left.sum(axis=1) / self.noise

    @cached_property
    def _precision(self) -> Array:
        size = self.n_between
        block = self.information[:, :size, :size]
        return (block + block.swapaxes(1, 2)) / 2 + np.eye(size)

    @cached_property
    def between(self) -> Array:
        """E(u)."""
        return np.linalg.solve(self._precision, self.score[:, : self.n_between, None])[..., 0]

    @cached_property
    def unknown(self) -> Array:
        """Var(u)."""
        return np.linalg.inv(self._precision)

    @property
    def spill(self) -> Array:
        """C'V⁻¹A, which is how much of a change in u comes off each vⱼ."""
        return self._absorbed[..., : self.n_between]

    @cached_property
    def within(self) -> Array:
        """E(vⱼ)."""
        return self._alone - (self.spill @ self.between[:, None, :, None])[..., 0]

    @property
    def revealed_between(self) -> Array:
        """I − Var(u)."""
        return np.eye(self.n_between) - self.unknown

    @property
    def revealed_within(self) -> Array:
        """I − Var(vⱼ)."""
        through_subject = self.spill @ self.unknown[:, None] @ self.spill.swapaxes(2, 3)
        return np.eye(self.n_within) - self.noise * np.linalg.inv(self._inner) - through_subject

    @cached_property
    def distance(self) -> Array:
        """The squared Mahalanobis distance of each subject's points from the mean."""
        given_subject = self.squares - np.sum(self.cross[..., : self.n_within] * self._alone, axis=2)
        explained = np.sum(self.score[:, : self.n_between] * self.between, axis=1)
        return given_subject.sum(axis=1) / self.noise - explained

    @property
    def log_determinant(self) -> Array:
        """Of the covariance of each subject's points."""
        of_curves = (self.n_points - self.n_within) * np.log(self.noise) + np.linalg.slogdet(self._inner)[1]
        return of_curves.sum(axis=1) + np.linalg.slogdet(self._precision)[1]


def expected_scores(visits: Visits, process: Process, n_within: int) -> tuple[Array, Array]:
    """E(u) for each subject and E(v) for each curve; NaN for those without a point in the domain."""
    n_between = process.size - n_within
    between = np.full((len(visits.weights), n_between), np.nan)
    within = np.full((len(visits.curves), n_within), np.nan)
    for found in visits.posteriors(process, n_within, n_between):
        is_seen = found.n_points > 0
        between[found.subjects] = np.where(is_seen.any(axis=1, keepdims=True), found.between, np.nan)
        within[found.rows] = np.where(is_seen[..., None], found.within, np.nan)
    return between, within


def level_overlaps(visits: Visits, process: Process, n_within: int) -> Array:
    """As `sample_overlaps`, for v and then u. The entries of u alone count each subject once."""
    n_between = process.size - n_within
    total = np.zeros((process.size + 1,) * 2)
    of_subjects = np.zeros((n_between + 1,) * 2)
    for found in visits.posteriors(process, n_within, n_between):
        weights = visits.weights[found.subjects]
        shares = np.ones((*found.rows.shape, process.size + 1))
        shares[..., 1 : 1 + n_within] = found.revealed_within.diagonal(axis1=2, axis2=3)
        shares[..., 1 + n_within :] = found.revealed_between.diagonal(axis1=1, axis2=2)[:, None]
        total += np.tensordot(weights[:, None, None] * shares, shares, ([0, 1], [0, 1]))
        first = np.delete(shares[:, 0], np.s_[1 : 1 + n_within], axis=1)
        of_subjects += first.T * weights @ first
    places = np.r_[0, 1 + n_within : 1 + process.size]
    total[np.ix_(places, places)] = of_subjects
    return total
