"""Local linear smoothers with a Gaussian kernel: of values at some nodes, and of binned raw covariances."""

from collections.abc import Callable

import numpy as np

from funreg._typing import Array
from funreg.decompose.binned import Bins
from funreg.engine import best_rung

RIDGE = 1e-6  # flattens a local plane whose points all lie at one place


def _kernel(distance: Array) -> Array:
    """The Gaussian, in bandwidths. A floor lets far neighbours give the slope where near ones are lacking."""
    squares = distance**2
    return np.exp(-np.minimum(squares / 2, 600)) + 1e-10 / (1 + squares**2)


def _kernels(nodes: Array, bandwidth: float) -> tuple[Array, Array, Array]:
    """K, Kd and Kd², where d is the distance between two nodes in bandwidths."""
    distance = (nodes - nodes[:, None]) / bandwidth
    kernel = _kernel(distance)
    return kernel, kernel * distance, kernel * distance**2


def line_weights(nodes: Array, counts: Array, at: Array, bandwidth: float) -> Array:
    """The weight of one observation at each node (the last axis) in the local line's value at each of `at`.

    `counts` holds the number of observations at each node. Beyond the nodes the last line goes on, and an infinite
    bandwidth gives the least-squares line.
    """
    inside = np.clip(at, nodes[0], nodes[-1])
    distance = nodes - inside[:, None]
    kernel = _kernel(distance / bandwidth)
    total = np.einsum("...j,...j->...", kernel, counts)[..., None]
    centre = np.einsum("...j,...j->...", kernel * distance, counts)[..., None] / total
    centred = distance - centre
    weighted = kernel * centred
    variance = np.einsum("...j,...j,...j->...", weighted, centred, counts)[..., None] / total
    slope = ((at - inside)[:, None] - centre) / (variance + 1e-24 * np.ptp(nodes) ** 2)
    return (kernel + slope * weighted) / total


def local_line(nodes: Array, bins: Bins, bandwidth: float) -> Array:
    """The smooth of each fold's values, at the nodes."""
    is_used = bins.weights > 1e-9  # the rest is what rounding left when a fold was taken from the total
    weights = line_weights(nodes, (bins.weights * is_used)[:, None], nodes, bandwidth)
    return np.einsum("fij,fj->fi", weights, bins.sums * is_used)


def local_plane(nodes: Array, bins: Bins, bandwidth: float) -> Array:
    """The smooth of each fold's products, at all pairs of nodes. The kernel is a product, so it acts by axis."""
    k0, k1, k2 = _kernels(nodes, bandwidth)
    counts = np.maximum(bins.weights, 0)
    weights = counts @ k0.T
    sums = (bins.sums * (bins.weights > 1e-9)) @ k0.T
    scale = 1 / (k0 @ weights)
    level = k0 @ sums * scale
    s = k1 @ weights * scale
    t = s.swapaxes(1, 2)
    ss = k2 @ weights * scale - s**2 + RIDGE
    st = k1 @ counts @ k1.T * scale - s * t
    sy = k1 @ sums * scale - s * level
    tt, ty = ss.swapaxes(1, 2), sy.swapaxes(1, 2)
    shift = s * (tt * sy - st * ty) / (ss * tt - st**2)
    return level - shift - shift.swapaxes(1, 2)


def local_ridge(nodes: Array, bins: Bins, bandwidth: float, where: Array) -> Array:
    """The surface on its diagonal, from a fit that is linear along it and quadratic across it."""
    (weights,), (sums,) = bins.pooled()
    across = (nodes[:, None] - nodes) / bandwidth
    result = np.empty(len(where))
    for i, kernel in enumerate(_kernels(nodes, bandwidth)[0][where]):
        along = (nodes[:, None] + nodes - 2 * nodes[where[i]]) / bandwidth
        design = np.stack([np.ones_like(along), along, across**2]).reshape(3, -1)
        weighted = design * np.outer(kernel, kernel).ravel()
        gram = weighted * weights.ravel() @ design.T
        result[i] = np.linalg.solve(gram + RIDGE * gram[0, 0] * np.diag([0, 1, 1]), weighted @ sums.ravel())[0]
    return result


def choose_bandwidth(smoother: Callable[[Array, Bins, float], Array], nodes: Array, bins: Bins) -> float:
    """The bandwidth that best predicts each fold of curves from the others."""
    bins = bins.used()
    width = np.ptp(nodes)
    if len(bins.weights) < 2:
        return float(width / 5)
    others = bins.others()
    candidates = np.geomspace(0.6 * width / (len(nodes) - 1), width, 13)
    losses = np.empty(len(candidates))
    for i, bandwidth in enumerate(candidates):
        fitted = smoother(nodes, others, bandwidth)
        losses[i] = np.vdot(fitted, bins.weights * fitted - 2 * bins.sums)
    return float(candidates[best_rung(losses)])
