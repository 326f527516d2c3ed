"""The fit without a term, for the score tests that one linear step from the whole fit would mislead."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.engine import Estimate
from funreg.engine.pirls import find_mode
from funreg.engine.working import learner_along_curves
from funreg.errors import FunregError
from funreg.inference.covariance import white_steps
from funreg.inference.fits import LikelihoodFit
from funreg.layout import Block

_STIFFNESS = 1e8  # the penalty that holds a coefficient at zero, over its information


def under_null(fit: LikelihoodFit, block: Block) -> LikelihoodFit:
    """The fit whose working problem is that of the model without a term, where that matters."""
    with np.errstate(all="ignore"), suppress(FunregError, np.linalg.LinAlgError):
        if fit.has_correlated_curves:
            return _with_null_covariance(fit, block)
        if not fit.correlation and not fit.family.is_canonical:
            null = _null_mode(fit, block)
            return replace(fit, coef=null, estimate=replace(fit.estimate, coef=null))
    return fit


def _null_step(estimate: Estimate, block: Block) -> Array:
    """The coefficients without the term, to first order."""
    index = block.index[~estimate.aliased[block.index]]
    step = white_steps(estimate.root, index, estimate.coef[index, None])[:, 0]
    return estimate.coef - estimate.root.dot(np.pad(step, (0, len(estimate.coef) - len(estimate.root.head))))


def _null_mode(fit: LikelihoodFit, block: Block) -> Array:
    """Those exactly. Where a row's information depends on its response, a linear step would understate outliers."""
    estimate = fit.estimate
    is_held = estimate.aliased.copy()
    is_held[block.index] = True
    sizes = fit.information.diagonal()
    penalty = estimate.penalty + _STIFFNESS * is_held * np.where(sizes > 0, sizes, 1)
    mode = find_mode(fit.likelihood, penalty, [_null_step(estimate, block) * ~is_held])
    return mode.coef * ~is_held if mode.converged else fit.coef


def _with_null_covariance(fit: LikelihoodFit, block: Block) -> LikelihoodFit:
    """The fit's own residuals lack whatever the term has taken up, so their covariance gives that too much weight."""
    layout = fit.layout
    estimate = fit.estimate
    penalties = layout.penalties(fit.options["select"])[0]
    learn = learner_along_curves(fit.family, layout.owners)
    for _ in range(1 if fit.family.is_canonical else 3):
        null = replace(estimate, coef=_null_step(estimate, block))
        centre = fit.coef if fit.family.is_canonical else null.coef
        working = learn(fit.sample, null, layout.positions, layout.along, layout.level_index)
        whitened = fit.sample.map(working.whitened, fit.family, centre)
        refit = working.fit(whitened, penalties, sp=estimate.sp, terms=layout.precedence())
        estimate = replace(refit, family=fit.family)
    return replace(fit, coef=centre, correlation=working, estimate=estimate)
