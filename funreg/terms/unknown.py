"""The directions of a linear functional's β that its curves do not identify (Scheipl and Greven 2016, EJS 10).

The penalty settles most of them, and the band allows for that. It cannot settle a function that it leaves free, such
as the constant when each curve is centred; nor anything, if the curves vary in no more ways than it leaves free.
"""

from typing import NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.bases import Basis
from funreg.decompose.dense import measurement_noise
from funreg.terms.frame import Frame, Table, Variable


class Identified(NamedTuple):
    """A basis in which the unknown functions are orthogonal to the others, and have a mean square of one."""

    basis: Basis
    is_unknown: Array
    rank: int  # of the curves


def identify_directions(table: Table, X: Variable, basis: Basis, weights: Array) -> Identified:
    root = np.sqrt(weights / weights.sum())[:, None]
    functions, triangle = np.linalg.qr(basis(table.grid(X)) * root)  # orthonormal, and the free ones first
    count, sums, products, noise = table.sample.sum(_moments, X, functions * root)
    covariance = products / count - np.outer(sums, sums) / count**2
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    none = Identified(basis, np.zeros(basis.size, dtype=bool), int(np.sum(variances > 1e-8 * variances[0])))
    sizes = np.abs(triangle.diagonal())
    if (
        not variances[0] > 1e-12 * np.trace(products) / count
        or len(sizes) < basis.size
        or sizes.min() < 1e-8 * sizes.max()
    ):
        return none

    # A direction is not seen if it varies no more than white noise would, and hardly at all.
    floor = np.clip(3 * noise / count * np.sum(root**4), 1e-8 * variances[0], 1e-3 * variances[0])
    rank = int(np.sum(variances > floor))
    free = int(np.sum(basis.penalty == 0))
    to_basis = np.linalg.inv(triangle)
    if rank <= free < basis.size:
        is_unknown = np.arange(basis.size) >= rank
        axes = axes * np.where(np.exp(np.linspace(0, 3, len(root))) @ functions @ axes < 0, -1, 1)
        return Identified(basis.combined(to_basis @ axes, is_unknown.astype(float)), is_unknown, rank)

    of_free, free_axes = (part[..., ::-1] for part in np.linalg.eigh(covariance[:free, :free]))
    floor = max(floor, 1e-7 * variances[0])
    if X.kind == "denoised" or table.fillers[X.expression].is_sparse:  # estimated components leak into any direction
        floor = max(floor, 0.01 * np.linalg.eigvalsh(covariance[free:, free:]).max(initial=0))
    is_unknown = np.pad(of_free <= floor, (0, basis.size - free))
    if not is_unknown.any():
        return none
    # Adding free functions to the others changes no penalty.
    change = triangle.copy()
    change[:free, :free] = free_axes
    blind = change[:, is_unknown]
    change[:, ~is_unknown] -= blind @ blind.T @ change[:, ~is_unknown]
    return Identified(basis.combined(to_basis @ change, basis.penalty), is_unknown, rank)


def _moments(frame: Frame, X: Variable, kernel: Array) -> tuple[int, Array, Array, float]:
    curves = np.asarray(frame[X], dtype=float)
    integrals = curves @ kernel
    return len(curves), integrals.sum(axis=0), integrals.T @ integrals, len(curves) * measurement_noise(curves)


def unknown_covariance(basis: Basis, is_unknown: Array, coef: Array) -> Array:
    """As if the unknown part of β were as large as the known. `coef` has a row for each function of the basis."""
    values = basis(np.linspace(*basis.domain, 201))
    known = values @ coef
    return np.kron(np.diag(is_unknown / is_unknown.sum()), known.T @ known / len(known))
