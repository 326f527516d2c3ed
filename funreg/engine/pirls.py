"""Penalized iteratively reweighted least squares, at given smoothing parameters."""

from dataclasses import dataclass

import numpy as np

from funreg._progress import advance
from funreg._typing import Array
from funreg.designs import Elimination
from funreg.designs.strands import eliminated
from funreg.engine.likelihood import Expansion, Likelihood


@dataclass(eq=False)
class Mode:
    """The minimum of deviance + β'Sβ, with the factorisation of H = X'WX + S there."""

    coef: Array
    expansion: Expansion
    factor: Elimination
    objective: float
    converged: bool


def find_mode(likelihood: Likelihood, penalty: Array, starts: list[Array]) -> Mode:
    """Newton's method with step halving, from the first of `starts` that is feasible; S = diag(penalty).

    Raises `LinAlgError` if none is, or if H is not positive definite.
    """

    def evaluate(coef: Array) -> tuple[Expansion, float]:
        advance()
        expansion = likelihood.expand(coef)
        return expansion, expansion.deviance + float(penalty @ coef**2)

    for coef in starts:
        expansion, objective = evaluate(coef)
        if np.isfinite(objective):
            break
    else:
        raise np.linalg.LinAlgError("no starting values are inside the family's range")

    previous = np.inf
    last = None
    for iteration in range(101):
        try:
            factor = _factored(likelihood, coef, expansion, penalty)
        except np.linalg.LinAlgError:  # as classes or events separate, their information vanishes
            if last is None or likelihood.family.response_kind == "values":
                raise
            return last
        gradient = expansion.gradient + penalty * coef
        step = -factor.solve(gradient)
        if likelihood.is_quadratic:
            expansion, objective = evaluate(coef + step)
            return Mode(coef + step, expansion, factor, objective, True)
        # The fall that the step promises, against the objective; rounding may keep it from reaching 1e-16.
        promised = -(gradient @ step) / (abs(objective) + (1e-300 if likelihood.family.has_scale else 0.1))
        if promised < 1e-16 or previous / 2 < promised < 1e-10 or iteration == 100:
            break
        previous = promised
        last = Mode(coef, expansion, factor, objective, False)
        for _ in range(40):
            trial, value = evaluate(coef + step)
            if value <= objective + 1e-12 * abs(objective):
                break
            step /= 2
        else:
            break
        coef = coef + step
        expansion = trial
        objective = value
    return Mode(coef, expansion, factor, objective, bool(promised < 1e-8 or abs(objective) < 1e-12 * likelihood.nobs))


def _factored(likelihood: Likelihood, coef: Array, expansion: Expansion, penalty: Array) -> Elimination:
    """Away from the mode a non-canonical link can make H indefinite, and then its expectation stands in."""
    try:
        return eliminated(expansion.hessian, penalty)
    except np.linalg.LinAlgError:
        return eliminated(likelihood.expand(coef, expected=True).hessian, penalty)
