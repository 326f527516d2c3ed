"""Where boosting starts: the constant, or the smooth curve, with the least risk."""

import numpy as np

from funreg._typing import Array
from funreg.designs import ArrayDesign
from funreg.engine import Chunk, best_rung
from funreg.models.boost.losses import Loss
from funreg.models.boost.shrinkage import reciprocal, spectrum

_PENALTIES = 10.0 ** np.arange(-12, 2, 0.25)[:, None]  # relative to the largest eigenvalue
_SCALE_PER_FLOOR = 100  # keeps the curvature finite where all the curves coincide; any small floor would do


def best_constant(loss: Loss, y: Array, eta: Array, weights: Array) -> float | None:
    """The number to add to `eta` at which the gradient sums to zero; None if the risk falls without end.

    If the least risk holds over an interval, as for the median of an even number of values, this is its middle.
    """
    shift = _shift_to(0.0, loss, y, eta, weights)
    if shift is None:
        return None
    nearly_zero = 1e-10 * (weights @ np.abs(loss.negative_gradient(y, eta + shift)))
    to_lower_end = _shift_to(nearly_zero, loss, y, eta + shift, weights)
    to_upper_end = _shift_to(-nearly_zero, loss, y, eta + shift, weights)
    if to_lower_end is not None and to_upper_end is not None:
        shift += (to_lower_end + to_upper_end) / 2

    # At a corner of the loss the search ends beside an observation, on either side. The answer is the observation.
    residuals = (y - eta - shift)[weights > 0]
    nearest = residuals[np.abs(residuals).argmin()]
    return shift + nearest if abs(nearest) <= 2 * loss.resolution else shift


def _shift_to(total: float, loss: Loss, y: Array, eta: Array, weights: Array) -> float | None:
    """A number to add to `eta` at which the negative gradient's sum passes `total`, if there is one."""
    from scipy.optimize import brentq

    def excess(shift: float) -> float:
        return float(weights @ loss.negative_gradient(y, eta + shift * loss.scale)) - total

    direction = np.sign(excess(0.0))
    if not direction:
        return 0.0
    near = 0.0
    for far in direction * 2.0 ** np.arange(-3, 100 if loss.family.link == "identity" else 8):
        if direction * excess(far) <= 0:
            return loss.scale * brentq(excess, near, far, xtol=1e-10, maxiter=300)
        near = far
    return None


def best_curve(loss: Loss, data: Chunk, root: Array, coef: Array, rounds: int, rescale: bool = False) -> Array:
    """Improve the coefficients of an intercept curve by penalized Newton steps.

    Each step takes the penalty with the least estimated error. The variance in that estimate comes from the
    differences between whole curves, so correlation along a curve does not mislead it.
    """
    design = data.design
    y = data.y
    weights = data.weights
    eta = data.offset + design.dot(coef)
    for _ in range(rounds):
        loss = loss.rescaled(y, eta, weights) if rescale else loss
        gram = design.gram(weights * _curvature(loss, data, eta)).head
        if not gram[0, 0] > 0:
            break
        level = np.zeros(len(coef))  # the first basis function is the constant, towards which the curve is shrunk
        level[0] = gram[0] @ coef / gram[0, 0]
        values, directions = spectrum(gram, root)
        scores = design.scores(loss.weighted_gradient(y, eta, weights)) @ directions
        shares = np.bincount(design.units, weights, len(scores))[:, None] / weights.sum()
        variance = ((scores - shares * scores.sum(axis=0)) ** 2).sum(axis=0)
        target = gram @ (coef - level) @ directions + scores.sum(axis=0)
        shrink = values / (values + _PENALTIES * values[-1])
        error = (target**2 * (shrink - 2) + 2 * variance) * shrink @ reciprocal(values)
        coef = level + directions @ (shrink[best_rung(error)] * reciprocal(values) * target)
        before = eta
        eta = data.offset + design.dot(coef)
        if weights @ (eta - before) ** 2 < (3e-3 * loss.scale) ** 2 * weights.sum():
            break
    return coef


def _curvature(loss: Loss, data: Chunk, eta: Array) -> Array:
    """The loss's own, or else the gradient's slope across a short stretch, raised to its mean where it is flat.

    On a grid it is raised instead so that a step goes about as far as the mean residual at its position. Steps would
    otherwise overshoot where the curves lie close together, and crawl where they lie far apart.
    """
    y, weights = data.y, data.weights
    if (known := loss.curvature(y, eta)) is not None:
        return known
    reach = loss.scale / 4
    slopes = (loss.negative_gradient(y, eta - reach) - loss.negative_gradient(y, eta + reach)) / (2 * reach)
    if not (isinstance(data.design, ArrayDesign) and loss.family.link == "identity"):
        return np.maximum(slopes, weights @ slopes / weights.sum())
    size = len(data.design.bases[0])
    sizes = np.abs(loss.negative_gradient(y, eta)), np.abs(y - eta) + loss.scale / _SCALE_PER_FLOOR
    pull, distance = ((weights * values).reshape(-1, size).sum(axis=0) for values in sizes)
    return np.maximum(slopes.reshape(-1, size), pull * reciprocal(distance)).ravel()
