"""A check for a long table whose rows are the samples of curves, and so are not independent given their group."""

import numpy as np

from funreg._typing import Array
from funreg.engine import Estimate
from funreg.inference.fits import LikelihoodFit
from funreg.inference.statistics import frame_residuals
from funreg.layout import Layout
from funreg.terms import Frame, Variable, level_codes

FEWEST_ROWS = 20  # of an average level, for its rows to be a curve
FEWEST_PAIRS = 100  # of neighbours; a correlation of `PLAIN` is then five standard errors from zero
PLAIN = 0.5  # the lag-one correlation at which the variance of a mean is three times that of independent rows


def autocorrelated_rows(fit: LikelihoodFit) -> list[str]:
    """A warning if the residuals of neighbouring rows of one level are plainly correlated."""
    response = fit.layout.response
    if fit.is_robust or response.grid is not None or fit.family.response_kind != "values":
        return []
    factors = dict(factor for block in fit.layout.blocks if (factor := block.term.random_factor))
    factors = {variable: levels for variable, levels in factors.items() if fit.n_rows >= FEWEST_ROWS * len(levels)}
    if not factors or fit.explained > 1 - 1e-9:  # the residuals of an exact fit are rounding errors
        return []
    sums = fit.training.frames.sum(_neighbour_sums, fit.layout, fit.estimate, fit.training.binding.weights, factors)
    for variable, (count, products, squares, rises, falls) in zip(factors, sums, strict=True):
        is_sorted = not (rises and falls)  # by the response, which makes any residuals look correlated
        if count >= FEWEST_PAIRS and products > PLAIN * squares and not is_sorted:
            return [
                f"The residuals of neighbouring rows within {variable.name} have a correlation of "
                f"{products / squares:.2f}, so the standard errors may be far too small. If the rows are samples "
                "along a curve, make the response a curve with fr.Curves.from_long. Otherwise add the effect that "
                f"neighbours share, or fit with groups={variable.name!r}."
            ]
    return []


def _neighbour_sums(
    frame: Frame, layout: Layout, fit: Estimate, weights: Variable | None, factors: dict[Variable, list[object]]
) -> Array:
    """For each factor, sums over each row and the next of its level.

    They are the count, the product and the mean square of their Pearson residuals, and the response's rises and falls.
    """
    y, prior, _ = layout.response.observe(frame, weights)
    residuals = np.nan_to_num(frame_residuals(frame, layout, fit, weights, "pearson"))
    rows = np.flatnonzero(prior > 0)
    sums = []
    for variable, levels in factors.items():
        codes = level_codes(frame[variable], levels, variable.name)
        order = rows[np.argsort(codes[rows], kind="stable")]
        is_pair = np.diff(codes[order]) == 0
        first, second = residuals[order[:-1][is_pair]], residuals[order[1:][is_pair]]
        steps = np.diff(y[order])[is_pair]
        squares = (first @ first + second @ second) / 2
        sums.append([len(first), first @ second, squares, *np.sum([steps > 0, steps < 0], axis=1)])
    return np.array(sums)
