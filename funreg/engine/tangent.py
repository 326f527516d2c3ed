"""A likelihood's first two derivatives in the linear predictors of some rows, whatever its kind."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from funreg._typing import Array
from funreg.engine.chunk import Chunk
from funreg.engine.joint import predictors_of
from funreg.engine.risk_sets import Hazards, RiskSets
from funreg.families import Cox, Family, JointFamily


class Tangent(NamedTuple):
    """Vectors are K x n, for K linear predictors and n observations."""

    scores: Array
    information: Callable[[Array], Array]  # Fisher's, times a change in the linear predictors


def tangent(chunk: Chunk, family: Family, owners: Array, coef: Array) -> Tangent:
    """The risk sets of a Cox model are those of these rows alone."""
    eta = predictors_of(chunk.design, owners, coef, chunk.offset)
    if isinstance(family, Cox):
        return _of_risk_sets(chunk, family, eta[0])
    if isinstance(family, JointFamily):
        gradient = family.gradient(chunk.y, eta)
        hessian = family.hessian(chunk.y, eta, expected=True)
    else:
        gradient = family.derivatives(chunk.y, eta[0], 1)[0][None]
        hessian = family.weights(chunk.y, eta[0], expected=True)[0][None, None]
    weights = chunk.weighted(hessian)
    return Tangent(chunk.weighted(-gradient), lambda move: np.sum(weights * move, axis=1))


def _of_risk_sets(chunk: Chunk, family: Family, eta: Array) -> Tangent:
    assert chunk.times is not None
    if not chunk.y @ chunk.weights:
        return Tangent(np.zeros((1, len(eta))), np.zeros_like)
    hazards = Hazards(RiskSets.of(chunk.times, chunk.y, chunk.weights, family.variant), chunk.times, eta, chunk.weights)
    martingales = hazards.counts - hazards.expected
    return Tangent(martingales[None], lambda move: hazards.expected * move - hazards.accumulated(hazards.mean(move[0])))
