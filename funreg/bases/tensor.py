"""Tensor products of bases, and the constraint that centres a smooth.

A set of penalties is an array with one row for each smoothing parameter, holding that penalty's diagonal.
"""

from collections.abc import Sequence

import numpy as np

from funreg._typing import Array


def row_kron(factors: Sequence[Array]) -> Array:
    """The Kronecker product along the last axis; the last factor varies fastest."""
    product = factors[0]
    for factor in factors[1:]:
        outer = product[..., :, None] * factor[..., None, :]
        product = outer.reshape(*outer.shape[:-2], outer.shape[-2] * outer.shape[-1])
    return product


def tensor_penalties(margins: Sequence[Array]) -> Array:
    """S₁ ⊗ I, I ⊗ S₂, ... from the penalties of each margin."""
    penalties = np.empty((0, 1))
    for margin in map(np.atleast_2d, margins):
        repeated = np.repeat(penalties, margin.shape[1], axis=1)
        penalties = np.vstack([repeated, np.tile(margin, penalties.shape[1])])
    return penalties


def sum_to_zero(penalties: Array, means: Array) -> tuple[Array, Array]:
    """Z such that the columns X Z have mean zero, and their penalties, which are diagonal still.

    X's first column is the unpenalized constant, so subtracting a multiple of it from the others centres
    them and changes no penalty. Z's penalized columns are then made orthogonal to its unpenalized ones,
    because ML and `select=True` depend on that split. Under a single penalty Z is orthonormal.
    """
    centred = np.vstack([-means[1:] / means[0], np.eye(len(means) - 1)])
    penalties = penalties[:, 1:].copy()
    free = ~penalties.any(axis=0)
    null, triangle = np.linalg.qr(centred[:, free])
    centred[:, free] = null * np.sign(np.diag(triangle))
    rough = centred[:, ~free] - null @ (null.T @ centred[:, ~free])
    if len(penalties) == 1 and rough.size:
        rough /= np.sqrt(penalties[0, ~free])
        _, lengths, axes = np.linalg.svd(rough, full_matrices=False)
        rough = rough @ axes.T / lengths * np.where(np.diag(axes) < 0, -1, 1)
        penalties[0, ~free] = lengths**-2
    centred[:, ~free] = rough
    return centred, penalties
