"""Thin plate regression splines of one variable (Wood 2003, JRSS B 65)."""

from math import comb, factorial

import numpy as np

from funreg._typing import Array
from funreg.bases.basis import Basis
from funreg.bases.piecewise import Piecewise
from funreg.bases.splines import thin


def thin_plate(x: Array, k: int, m: int, by_values: bool, mean: float) -> Basis:
    """The best rank-k approximation of the smoothing spline with penalty ∫(f⁽ᵐ⁾)².

    It keeps the k leading eigenvectors of E = |xᵢ − xⱼ|^(2m−1) on at most 2,000 of the distinct values.
    The unpenalized polynomials are centred at the `mean` of the data.
    With `by_values` the coefficients are the values at k equally spaced points, as a tensor's margin needs.
    """
    knots = thin(x, max(2000, k))
    half_width = (knots[-1] - knots[0]) / 2
    u = (knots - mean) / half_width
    eigenvalues, vectors = _leading_eigenvectors(u, k, m)
    allowed = np.linalg.qr(vectors.T @ np.vander(u, m), mode="complete")[0][:, m:]

    coefficients = np.zeros((2 * m, len(u), k))
    for order in range(2 * m):
        coefficients[-1 - order, :, m:] = _radial_sums(u, vectors @ allowed, m, order)
        for power in range(order, m):
            coefficients[-1 - order, :, power] = comb(power, order) * u ** (power - order)
        coefficients[-1 - order] /= half_width**order
    basis = Piecewise.of(coefficients[:, :-1], knots, x)

    values, axes = np.linalg.eigh(allowed.T * eigenvalues @ allowed / half_width ** (2 * m - 1))
    root = np.hstack([np.zeros((k - m, m)), (axes * np.sqrt(np.abs(values))).T])
    change = np.diag(1 / np.sqrt(np.mean(basis(knots) ** 2, axis=0)))
    if by_values and np.linalg.cond(at_points := basis(np.linspace(x[0], x[-1], k)) @ change) < 1e10:
        change = change @ np.linalg.inv(at_points)
    null = np.linalg.solve(change, np.eye(k, m))
    return basis.combined(change, basis.penalty).diagonalised(root @ change, null, knots)


def _radial_sums(u: Array, weights: Array, m: int, order: int = 0) -> Array:
    """Taylor coefficient `order`, just right of each uᵢ, of Σⱼ weightsⱼ η(|u − uⱼ|), from running sums."""
    degree = 2 * m - 1
    total = np.zeros_like(weights)
    for power in range(degree - order + 1):
        running = np.cumsum(weights * ((-u) ** power)[:, None], axis=0)
        factor = comb(degree - order, power) * u ** (degree - order - power)
        total += factor[:, None] * (2 * running - running[-1])
    return total * (-1) ** m * comb(degree, order) / (2 * factorial(degree))


def _leading_eigenvectors(u: Array, k: int, m: int) -> tuple[Array, Array]:
    """The k eigenpairs of E that are largest in magnitude, by subspace iteration."""
    size = min(len(u), 2 * k + 10)
    space = np.cos(np.pi * np.outer(np.arange(len(u)) + 0.5, np.arange(size)) / len(u))
    for _ in range(2 + 12 // m):
        space = np.linalg.qr(_radial_sums(u, space, m))[0]
    values, vectors = np.linalg.eigh(space.T @ _radial_sums(u, space, m))
    leading = np.argsort(-np.abs(values))[:k]
    return values[leading], space @ vectors[:, leading]
