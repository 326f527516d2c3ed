"""A fit averaged over its smoothing parameters, and the terms for which that would matter."""

from dataclasses import replace

import numpy as np

from funreg._blas import single_thread
from funreg._typing import Array
from funreg.engine.averaging import DRAWS, Average, average
from funreg.inference.covariance import Covariance
from funreg.inference.effects import EffectGrid
from funreg.inference.fits import LikelihoodFit

MATERIAL = 1.35  # the factor by which averaging must widen a band, counting any shift, to be worth a note
_FEW_DRAWS = 12


def averaged(
    fit: LikelihoodFit, ceilings: Array | float = np.inf, inflation: float = 1.0, draws: int = DRAWS
) -> Average:
    """Over the smoothing parameters that were estimated. The variances of random effects stay as they are.

    `inflation` is the factor by which correlation among the observations raises the variance of the estimate.
    """
    with single_thread():
        penalties = fit.layout.penalties(fit.options["select"])[0]
        ceilings = np.where(_is_averaged(fit), ceilings, 0)
        inflated = replace(fit.estimate, scale=fit.estimate.scale * inflation)
        estimate, spread = average(inflated, penalties, ceilings, fit.options["gamma"], draws)
    return Average(replace(estimate, scale=fit.estimate.scale), spread)


def _is_averaged(fit: LikelihoodFit) -> Array:
    random = [block.label for block in fit.layout.blocks if block.term.grouping]
    return np.isnan(fit.options["sp"]) & ~np.isin(np.array(fit.sp_labels, dtype=str), random)


def with_spread(covariance: Covariance, spread: Array | float) -> Covariance:
    return replace(covariance, middle=replace(covariance.middle, head=covariance.middle.head + spread))


def sensitive_terms(fit: LikelihoodFit) -> list[str]:
    """The terms whose bands averaging would change materially."""
    estimate = fit.estimate
    is_averaged = _is_averaged(fit)
    if estimate.white_information is None or not estimate.converged or not estimate.scale > 0 or not is_averaged.any():
        return []
    other, spread = averaged(fit, draws=_FEW_DRAWS)
    before = Covariance.bayesian(estimate)
    after = with_spread(Covariance.bayesian(other), spread)
    labels = []
    for label in dict.fromkeys(np.array(fit.sp_labels)[is_averaged].tolist()):
        block = fit.layout.block(label)
        grid = EffectGrid.of(block)
        rows = grid.rows() * np.reshape(block.term.supports(grid.where), (-1, 1))
        shift = rows @ (other.coef - estimate.coef)[block.index]
        width = np.sqrt(after.variance(block.index, rows) + shift**2)
        if width.sum() > MATERIAL * np.sqrt(before.variance(block.index, rows)).sum():
            labels.append(label)
    return labels
