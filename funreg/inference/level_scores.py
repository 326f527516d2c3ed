"""Whether a level's scores, which one curve reveals only in part, leave confounding to the model's other terms."""

import numpy as np

from funreg._typing import Array
from funreg.inference.fits import LikelihoodFit
from funreg.layout.covariates import Covariates, covariates_for
from funreg.terms import Frame, Term

_LEVEL = 1e-3
_RELIABLE = 0.97  # the share of a score's variance that one curve must reveal for the rest not to matter


def confounded_levels(fit: LikelihoodFit) -> list[str]:
    """A warning for each term whose uncertain scores are correlated with other predictors."""
    from scipy.special import fdtrc

    reader = fit.layout.reader
    warnings = []
    for block in fit.layout.blocks:
        term = block.term
        if not term.level_components():
            continue
        table = fit.training.table
        predictors = fit.training.binding.formula.predictors
        covariates = covariates_for(term.variables[0], predictors, reader.ordinary, reader.scope, table)
        df = table.size - covariates.size - 1
        if not covariates.size or df < 1:
            continue
        squares, products = table.frames.sum(_moments, term, covariates)
        explained = np.sum(products**2, axis=0) / table.size
        pvalues = fdtrc(covariates.size, df, explained / covariates.size / ((squares - explained) / df))
        reliability = squares / table.size
        is_confounded = (pvalues * len(pvalues) < _LEVEL) & (reliability < _RELIABLE)
        if is_confounded.any():
            name = term.variables[0].name
            warnings.append(
                f"One curve reveals only {reliability[is_confounded][0]:.0%} of the variance of a score of "
                f"{block.label}, and the other predictors are correlated with it, so they take up part of its effect "
                f"and their tests are not valid. To adjust them for each row's own curve, use lf({name})."
            )
    return warnings


def _moments(frame: Frame, term: Term, covariates: Covariates) -> tuple[Array, Array]:
    scores = term.leading_scores(frame)[:, : term.level_components()]
    return np.sum(scores**2, axis=0), covariates(frame).T @ scores
