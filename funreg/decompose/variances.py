"""One scoring step for a mixed model's variances, under their prior.

A step multiplies Var(z) = I and the noise variance by I + Δ and 1 + δ. It is held as a vector: Δ's coordinates in an
orthonormal basis of the symmetric matrices, then δ.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from funreg._typing import Array


@cache
def pairs(size: int) -> tuple[Array, Array, Array]:
    """The rows and columns of a symmetric matrix's distinct entries, and what takes those to its coordinates."""
    rows, columns = np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))


def as_vector(matrix: Array, last: float) -> Array:
    rows, columns, weights = pairs(len(matrix))
    return np.append(matrix[rows, columns] * weights, last)


def as_matrix(vector: Array) -> Array:
    """Δ, with δ as one more entry on its diagonal."""
    size = int(np.sqrt(2 * (len(vector) - 1)))
    rows, columns, weights = pairs(size)
    matrix = np.zeros((size + 1, size + 1))
    matrix[rows, columns] = matrix[columns, rows] = vector[:-1] / weights
    matrix[-1, -1] = vector[-1]
    return matrix


def congruence(products: Array) -> Array:
    """The matrix of the map from Δ to Σ RΔR', in those coordinates, from Σ vec(R) vec(R)'."""
    size = round(len(products) ** 0.5)
    a, b, weights = pairs(size)
    whole = products.reshape([size] * 4)
    return (whole[a[:, None], a, b[:, None], b] + whole[a[:, None], b, b[:, None], a]) * np.outer(weights, weights) / 2


class Quadratic(NamedTuple):
    """A log-likelihood or a log prior of the step, to second order."""

    score: Array
    information: Array


class Step(NamedTuple):
    vector: Array
    edf: float
    aic: float


@dataclass(frozen=True, eq=False)
class Prior:
    """The density √|Σ| exp(−Σⱼ precisionⱼ Σⱼⱼ / 2), where precision = sp x penalty + floor."""

    penalty: Array
    floor: Array
    sp: float
    gain: float = 1.0  # of the search for sp, signed as its last move; halved whenever that turns back

    @classmethod
    def of(cls, penalty: Array, variances: Array) -> Self:
        """With a floor that matters only where the data say nothing, from a first guess at the variances."""
        floor = np.where(penalty > 0, 0, 0.1 / variances)
        return cls(penalty, floor, 1 / np.max(penalty * variances) if penalty.any() else 0.0)

    def cost(self, root: Array) -> float:
        """−2 times its logarithm, where Σ is root root' and the root is triangular."""
        precisions = self.sp * self.penalty + self.floor
        return float(precisions @ np.sum(root**2, axis=1) - 2 * np.log(root.diagonal()).sum())

    def pull(self, root: Array) -> Array:
        """The gradient of the exponent, where Σ is root root'."""
        return -as_vector((root.T * (self.sp * self.penalty + self.floor)) @ root, 0) / 2

    def moved(self, below: float, at: float, above: float) -> Self:
        """With sp a step nearer to the least AIC, from the AICs at sp / e, sp and sp e."""
        slope = (above - below) / 2
        move = -slope / (max(above - 2 * at + below, abs(slope) / 2) + 0.05)
        gain = self.gain if self.gain * move >= 0 else -self.gain / 2
        return replace(self, sp=self.sp * np.exp(abs(gain) * move), gain=gain)


def log_determinant(variances: Array) -> Quadratic:
    """Half of it, expanded about I + Δ with 1 + δ."""
    rows, columns, weights = pairs(len(variances) - 1)
    inverse = np.linalg.inv(variances)
    by_row = inverse[rows]
    by_column = inverse[columns]
    information = np.zeros((len(rows) + 1,) * 2)
    information[:-1, :-1] = by_row[:, rows] * by_column[:, columns] + by_row[:, columns] * by_column[:, rows]
    information[:-1, :-1] *= np.outer(weights, weights) / 2
    information[-1, -1] = inverse[-1, -1] ** 2
    return Quadratic(as_vector(inverse[:-1, :-1], inverse[-1, -1]) / 2, information / 2)


def best_step(likelihood: Quadratic, prior: Prior, root: Array) -> tuple[Step, Prior]:
    """Towards the posterior's mode. Once that is near, the prior's scale moves too."""
    identity = as_vector(np.eye(len(root)), 1)
    gradient = likelihood.score + prior.pull(root) + identity / 2
    distance = gradient @ np.linalg.solve(likelihood.information + np.eye(len(identity)) / 2, gradient)
    # Far from the mode the quadratic misleads, so the present variances count as that many curves more.
    caution = distance / (20 * len(root))

    def mode(sp: float, start: Array) -> Step:
        return _mode(likelihood, replace(prior, sp=sp).pull(root) - caution * identity / 2, 1 + caution, start)

    step = mode(prior.sp, np.zeros(len(identity)))
    if caution > 1 or not prior.penalty.any():
        return step, prior
    prior = prior.moved(mode(prior.sp / np.e, step.vector).aic, step.aic, mode(prior.sp * np.e, step.vector).aic)
    return mode(prior.sp, step.vector), prior


def _mode(likelihood: Quadratic, pull: Array, power: float, step: Array) -> Step:
    """By Newton's method. The problem is convex, and the determinant keeps each variance positive."""
    from scipy.linalg import cho_factor, cho_solve, eigvalsh

    score, information = likelihood
    for _ in range(30):
        variances = as_matrix(step)
        variances += np.eye(len(variances))
        barrier = log_determinant(variances)
        factor = cho_factor(information + power * barrier.information, check_finite=False)
        gradient = score - information @ step + pull + power * barrier.score
        newton = cho_solve(factor, gradient, check_finite=False)
        fall = -eigvalsh(as_matrix(newton), variances, check_finite=False)[0]
        step = step + newton / max(1, fall / 0.5)
        if gradient @ newton < 1e-3 * power or np.linalg.eigvalsh(variances)[0] < 1e-4:
            break
    edf = np.trace(cho_solve(factor, information, check_finite=False))
    return Step(step, float(edf), float(step @ (information @ step - 2 * score) + 2 * edf))
