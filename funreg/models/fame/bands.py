"""The covariance behind FAME's bands, which takes neither the amount nor the kind of smoothness as known."""

from dataclasses import replace

import numpy as np

from funreg._typing import Array
from funreg.engine.averaging import posterior_moments
from funreg.inference import Covariance
from funreg.models.fame.pursuit import Pursuit

POWERS = (1.0, 0.5)  # of each direction's penalty; its square root is like a penalty on the slope
_DRAWS = 48


def averaged_covariance(pursuit: Pursuit) -> Covariance:
    """The posterior's mean square error about the estimate, in the model that is linearised there."""
    estimate = replace(pursuit.estimate, white_information=_white_information(pursuit))
    random = [block.label for block in pursuit.layout.blocks if block.term.grouping]
    ceilings = np.where(np.isin(pursuit.labels, random), 0, np.inf)
    ceilings[pursuit.roughness_rows - 1] = 0  # the restraint on each f's slope
    posteriors = []
    for power in POWERS:
        penalties = pursuit.penalties.copy()
        penalties[pursuit.roughness_rows] **= power
        posteriors.append(posterior_moments(estimate, penalties, ceilings, draws=_DRAWS))
    log_evidence = np.array([posterior.log_evidence for posterior in posteriors])
    squares = [posterior.covariance + np.outer(posterior.step, posterior.step) for posterior in posteriors]
    middle = np.average(squares, axis=0, weights=np.exp(log_evidence - log_evidence.max()))
    covariance = Covariance.bayesian(estimate)
    return replace(covariance, middle=replace(covariance.middle, head=middle))


def _white_information(pursuit: Pursuit) -> Array:
    at = pursuit.linearised
    of_levels = np.append(np.zeros(at.tangent.shape[1]), pursuit.penalty[pursuit.shared :])
    information = pursuit.root.whiten(at.design.gram(at.weights).plus_diagonal(of_levels) + at.prior).head
    # Where the curves say nothing of a β, it is taken to be in error by no more than about its own size.
    for span in pursuit.spans:
        rows = pursuit.estimate.root.head[span] / np.linalg.norm(pursuit.coef[span])
        information = information + pursuit.scale * rows.T @ rows
    return information
