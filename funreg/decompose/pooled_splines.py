"""P-spline smoothers of binned values and raw covariances, cross-validated over folds of curves."""

import numpy as np

from funreg._typing import Array
from funreg.bases import BasisSpec, row_kron
from funreg.decompose.binned import Bins


def p_splines(nodes: Array, k: int) -> tuple[Array, Array]:
    """At most k splines at the nodes, and their penalty's diagonal."""
    basis = BasisSpec("ps", default_k=k).build(nodes)
    return basis(nodes), basis.penalty


def smooth_line(bins: Bins, splines: Array, penalty: Array) -> Array:
    """A curve through binned values."""
    weights, sums = bins.used()
    return splines @ _cross_validated((splines.T * weights[:, None]) @ splines, sums @ splines, penalty)


def smooth_surface(bins: Bins, splines: Array, penalty: Array) -> Array:
    """A symmetric surface through binned products."""
    (weights, sums), k = bins.used(), len(penalty)
    pairs, (a, b) = row_kron([splines, splines]), np.triu_indices(k)
    scale = np.where(a == b, 0.5, 0.5**0.5)  # of the orthonormal basis of symmetric matrices
    whole = (pairs.T @ weights @ pairs).reshape(-1, k, k, k, k)
    i, j = a[:, None], b[:, None]
    grams = 2 * (whole[:, i, a, j, b] + whole[:, i, b, j, a]) * np.outer(scale, scale)
    crosses = 2 * (splines.T @ sums @ splines)[:, a, b] * scale
    coef = np.zeros((k, k))
    coef[a, b] = _cross_validated(grams, crosses, penalty[a] + penalty[b]) * scale
    return splines @ (coef + coef.T) @ splines.T


def _cross_validated(grams: Array, crosses: Array, penalty: Array) -> Array:
    """Penalized least squares from each fold's X'WX and X'Wy, with the λ that best predicts a fold left out."""
    gram, cross = grams.sum(axis=0), crosses.sum(axis=0)
    level = np.trace(gram) / len(gram)
    penalty = penalty * level / np.median(penalty[penalty > 0])
    ladder = np.geomspace(1e-6, 1e6, 49)

    # One decomposition, which makes X'WX and S diagonal together, serves every λ. The last is for all the data.
    fitted, targets = np.vstack([gram - grams, [gram]]), np.vstack([cross - crosses, [cross]])
    white = np.linalg.inv(np.linalg.cholesky(fitted + np.diag(penalty + 1e-10 * level)))
    shares, vectors = np.linalg.eigh(white * penalty @ white.swapaxes(1, 2))
    axes = white.swapaxes(1, 2) @ vectors
    gains = 1 / (1 + np.clip(shares, 0, 1)[..., None] * (ladder - 1))
    coefs = axes @ (axes.swapaxes(1, 2) @ targets[..., None] * gains)
    losses = (coefs[:-1] * (grams @ coefs[:-1] - 2 * crosses[..., None])).sum(axis=(0, 1))
    return coefs[-1, :, smoothest_best(losses) if len(grams) > 1 else len(ladder) // 2]


def smoothest_best(losses: Array) -> int:
    """The last candidate whose loss is the least but for rounding."""
    return int(np.flatnonzero(losses <= losses.min() + 1e-8 * abs(losses.min()))[-1])
