"""What a level of a random effect that the fit has not seen adds to the variance of a new observation."""

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow
from funreg.layout import Block, Layout
from funreg.terms import Frame, Points


def level_covariances(layout: Layout, coef: Array, covariance: Arrow) -> dict[str, Array]:
    """For each random effect, the covariance of a new level's coefficients.

    It is the mean of bb′ + Var(b) over the fitted levels. For a random intercept that is the variance which REML
    estimates; for a random curve it follows the curves' own shapes, which the penalty need not.
    """
    found = {}
    for block in layout.random:
        levels = block.by_level
        found[block.label] = coef[levels].T @ coef[levels] / len(levels) + covariance.within(levels).mean(axis=0)
    return found


def new_level_variances(
    frame: Frame, layout: Layout, covariances: dict[str, Array], skip: frozenset[str], t: Array | None
) -> Array:
    """For each linear predictor, row and position. An effect in `skip` counts as new; a slope then gives NaN."""
    prefixes = list(dict.fromkeys(block.prefix for block in layout.blocks))
    variances = np.zeros((len(prefixes), len(frame), 1 if t is None else len(t)))
    for label, covariance in covariances.items():
        block = layout.block(label)
        columns = _when_left_out(block) if label in skip else _of_new_levels(block, frame, t)
        at_each_t = variances_along(block, covariance, t)
        variances[prefixes.index(block.prefix)] += np.einsum("ita,abt,itb->it", columns, at_each_t, columns)
    return variances


def variances_along(block: Block, covariance: Array, t: Array | None) -> Array:
    """The covariance of a level's functions at each position, as columns x columns x positions."""
    along = block.along(t) if block.along and t is not None else np.ones((1, 1))
    by_column = covariance.reshape((len(block.term.variates), along.shape[1]) * 2)
    return np.einsum("tj,ajbk,tk->abt", along, by_column, along, optimize=len(along) > 1)


def _of_new_levels(block: Block, frame: Frame, t: Array | None) -> Array:
    """The columns of the rows whose level is new, and zeros for the others, as rows x (1 or positions) x columns."""
    if not block.term.varies or t is None:
        return block.term.new_level_columns(frame)[:, None]
    return block.term.columns(frame, Points.on_grid(len(frame), t)) * (block.codes(frame) < 0)[:, None, None]


def _when_left_out(block: Block) -> Array:
    factors = {factor[0] for factor in (block.term.grouping, block.term.random_factor) if factor}
    return np.full((1, 1, len(block.term.variates)), 1.0 if set(block.term.variables) <= factors else np.nan)


def new_level_df(layout: Layout) -> float:
    """The degrees of freedom of those variances."""
    factors = [block.term.random_factor for block in layout.blocks]
    return float(min((len(factor[1]) - 1 for factor in factors if factor), default=np.inf))
