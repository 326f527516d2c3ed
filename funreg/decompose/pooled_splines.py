"""P-spline smoothers of binned values and raw covariances, cross-validated over folds of curves."""

import numpy as np

from funreg._typing import Array
from funreg.bases import BasisSpec, row_kron
from funreg.bases.splines import evenly_spread
from funreg.decompose.binned import Bins
from funreg.decompose.penalized import Pencil
from funreg.engine import best_rung


def p_splines(nodes: Array, k: int) -> tuple[Array, Array]:
    """At most k splines at the nodes, and their penalty's diagonal."""
    nodes = evenly_spread(nodes, min(k, len(nodes)))
    basis = BasisSpec("ps", default_k=k).build(nodes)
    return basis(nodes), basis.penalty


def smooth_line(bins: Bins, splines: Array, penalty: Array) -> Array:
    """A curve through binned values."""
    weights, sums = bins.used()
    return splines @ _cross_validated((splines.T * weights[:, None]) @ splines, sums @ splines, penalty)


def smooth_surface(bins: Bins, splines: Array, penalty: Array) -> Array:
    """A symmetric surface through binned products."""
    weights, sums = bins.used()
    k = len(penalty)
    pairs = row_kron([splines, splines])
    a, b = np.triu_indices(k)
    scale = np.where(a == b, 0.5, 0.5**0.5)  # of the orthonormal basis of symmetric matrices
    whole = (pairs.T @ weights @ pairs).reshape(-1, k, k, k, k)
    i = a[:, None]
    j = b[:, None]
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

    # The last problem is that of all the data.
    pencil = Pencil.of(np.vstack([gram - grams, [gram]]), penalty, 1e-10 * level)
    targets = np.vstack([cross - crosses, [cross]])
    gains = pencil.gains(ladder[:, None, None]).transpose(1, 2, 0)
    coefs = pencil.axes @ (pencil.axes.swapaxes(1, 2) @ targets[..., None] * gains)
    losses = (coefs[:-1] * (grams @ coefs[:-1] - 2 * crosses[..., None])).sum(axis=(0, 1))
    return coefs[-1, :, best_rung(losses) if len(grams) > 1 else len(ladder) // 2]
