"""Thin plate regression splines of several variables (Wood 2003, JRSS B 65)."""

from itertools import product
from typing import NamedTuple

import numpy as np

from funreg._typing import Array


class Radial(NamedTuple):
    """Functions that are `polynomials` and then `radial_functions`, times `weights`. The constant comes first."""

    weights: Array
    penalty: Array  # its diagonal


def exponents(dimension: int, m: int) -> Array:
    """Those of the monomials of degree below m, lowest degree first."""
    return np.array(sorted((powers for powers in product(range(m), repeat=dimension) if sum(powers) < m), key=sum))


def polynomials(x: Array, m: int) -> Array:
    return np.prod(x[:, None] ** exponents(x.shape[1], m), axis=2)


def radial_functions(x: Array, knots: Array, m: int) -> Array:
    """η(|x − knot|) up to a constant factor: r²ᵐ⁻ᵈ, times log r if the dimension d is even."""
    from scipy.spatial.distance import cdist

    dimension = knots.shape[1]
    r = cdist(x, knots)
    powers = r ** (2 * m - dimension)
    return powers if dimension % 2 else powers * np.log(np.maximum(r, 1e-300))


def thin_plate_weights(knots: Array, k: int, m: int, unit: float) -> Radial:
    """The best rank-k approximation of the thin plate spline, in functions that are orthonormal over the knots.

    The spline does not depend on the `unit` of the knots, but the approximation does a little, through log r.
    """
    null = polynomials(knots, m)
    n_free = null.shape[1]
    kernel = radial_functions(knots, knots, m)
    in_own_units = radial_functions(knots * unit, knots * unit, m) / unit ** (2 * m - knots.shape[1])
    eigenvalues, vectors = _leading_eigenvectors(in_own_units, k)
    allowed = np.linalg.qr(vectors.T @ null, mode="complete")[0][:, n_free:]
    weights = np.zeros((n_free + len(knots), k))
    weights[:n_free, :n_free] = np.eye(n_free)
    weights[n_free:, n_free:] = vectors @ allowed

    # Taking polynomials from the other functions changes no penalty.
    at_knots = np.hstack([null, kernel]) @ weights
    triangle = np.linalg.qr(at_knots)[1] / np.sqrt(len(knots))
    change = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
    rough = allowed @ change[n_free:, n_free:]
    penalty, axes = np.linalg.eigh(rough.T * eigenvalues @ rough)
    order = np.argsort(np.abs(penalty))  # η's constant may be negative
    change[:, n_free:] = change[:, n_free:] @ axes[:, order]
    tilt = np.exp(knots @ np.sqrt(2 + np.arange(knots.shape[1])) / 4)  # so that every LAPACK gives the same signs
    change *= np.where(tilt @ at_knots @ change < 0, -1, 1)
    return Radial(weights @ change, np.append(np.zeros(n_free), penalty[order] / penalty[order[-1]]))


def _leading_eigenvectors(kernel: Array, k: int) -> tuple[Array, Array]:
    """The k eigenpairs that are largest in magnitude."""
    from scipy.sparse.linalg import eigsh

    if len(kernel) > 5 * k + 200:
        return eigsh(kernel, k, v0=np.cos(np.arange(len(kernel)) ** 2), tol=1e-12)
    values, vectors = np.linalg.eigh(kernel)
    leading = np.argsort(-np.abs(values))[:k]
    return values[leading], vectors[:, leading]
