"""A cheap way to get close to the optimum when passes over the data are dear.

Each round replaces the deviance by its second-order expansion, and chooses the smoothing for that without the data.
This is Gu's (1992, JCGS 1) performance iteration. It only gives the exact search its start, so the answer is the same.
"""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from funreg._typing import Array
from funreg.engine.criteria import Problem
from funreg.engine.likelihood import Expansion, Likelihood, Scale
from funreg.engine.newton import minimise

_FEWEST_OBSERVATIONS = 5000
_LEAST_PER_COEFFICIENT = 50
_MOST_ROUNDS = 12


@dataclass(eq=False, kw_only=True)
class _Expanded(Likelihood):
    """A deviance's second-order expansion, which serves the search and nothing else."""

    centre: Array
    at_centre: Expansion

    is_quadratic = True

    def expand(self, coef: Array, expected: bool = False) -> Expansion:
        return self.at_centre.moved(coef - self.centre)

    def best_scale(self, deviance: float, flat_priors: float) -> Scale:
        return Scale.of_squares(deviance, self.nobs, flat_priors) if self.family.has_scale else Scale()

    def _unused(self, *args: object) -> NoReturn:
        raise NotImplementedError

    hessian_changes = curvature = information = transformed = _unused  # type: ignore[assignment]


def approach(
    problem: Problem, rho: Array, starts: list[Array], bounds: tuple[Array, Array]
) -> tuple[Array, list[Array]]:
    """Better values for `rho` and `starts`; the same ones if the data are few, or if the rounds do not settle."""
    likelihood = problem.likelihood
    is_large = likelihood.nobs >= max(_FEWEST_OBSERVATIONS, _LEAST_PER_COEFFICIENT * len(problem.fixed))
    if not is_large or likelihood.is_quadratic or likelihood.family.estimated or not len(rho):
        return rho, starts
    coef = starts[0]
    for _ in range(_MOST_ROUNDS):
        expansion = likelihood.expand(coef, expected=True)
        if not np.isfinite(expansion.deviance):
            break
        expanded = _Expanded(family=likelihood.family, nobs=likelihood.nobs, centre=coef, at_centre=expansion)
        try:  # always from the first ρ, since a term that an early round made straight would stay so
            point = minimise(replace(problem, likelihood=expanded).at(rho, [coef]), *bounds, tolerance=1e-4)[0]
        except np.linalg.LinAlgError:
            break
        step = point.coef - coef
        coef = point.coef
        scale = expansion.deviance / likelihood.nobs if likelihood.family.has_scale else 1.0
        if step @ (expansion.hessian @ step) < scale:  # within a standard error
            return point.rho, [coef, *starts]
    return rho, starts
