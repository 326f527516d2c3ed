"""All that the engine asks of the data: a deviance, and its derivatives in the coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from funreg._typing import Array
from funreg.designs import Arrow
from funreg.families import Family


class Expansion(NamedTuple):
    """The deviance at some coefficients, with the gradient and Hessian of half of it."""

    deviance: float
    gradient: Array
    hessian: Arrow

    def moved(self, step: Array) -> "Expansion":
        """That of the same quadratic, a step away."""
        gradient = self.gradient + self.hessian @ step
        return Expansion(max(self.deviance + step @ (self.gradient + gradient), 0.0), gradient, self.hessian)


class ParameterTerms(NamedTuple):
    """Partial derivatives in a family's m estimated parameters."""

    loglike_first: Array  # m
    loglike_second: Array  # m x m
    gradient_first: Array  # of the expansion's gradient: m x p
    gradient_second: Array  # m x m x p
    hessian_first: list[Arrow]


class Scale(NamedTuple):
    """The φ that is best for a penalized deviance."""

    value: float = 1.0
    saturated: float = 0.0  # the saturated log-likelihood there, up to a constant
    curvature: float = np.inf  # of the negative log-likelihood in log φ

    @classmethod
    def of_squares(cls, deviance: float, nobs: int, flat_priors: float) -> "Scale":
        """For a deviance that is taken as a sum of normal squares."""
        scale = deviance / (nobs - flat_priors)
        return cls(scale, -nobs / 2 * np.log(scale), deviance / (2 * scale))


@dataclass(eq=False, kw_only=True)
class Likelihood(ABC):
    """Nothing here says that the deviance is a sum over rows, or that a row has one linear predictor.

    So risk sets, several predictors and a working covariance are subclasses, and need no change in the engine.
    """

    family: Family  # whose estimated parameters the search moves
    nobs: int
    floor: float = 1e-20  # a deviance below this is rounding error

    is_quadratic = False  # whether the Hessian is constant, so that its derivatives are never asked for

    @abstractmethod
    def expand(self, coef: Array, expected: bool = False) -> Expansion:
        """With `expected` the Hessian is Fisher's, which is never indefinite."""

    @abstractmethod
    def hessian_changes(self, coef: Array, moves: Array, expected: bool) -> list[Arrow]:
        """The derivative of the Hessian along each column of `moves`."""

    @abstractmethod
    def curvature(self, coef: Array, moves: Array, matrix: Arrow, expected: bool) -> tuple[Array, Array]:
        """The gradient of tr(matrix · Hessian) in the coefficients, and its second derivatives along `moves`.

        The last of them also move the family's estimated parameters, one each.
        """

    def parameter_terms(self, coef: Array) -> ParameterTerms:
        raise NotImplementedError

    def best_scale(self, deviance: float, flat_priors: float) -> Scale:
        """The φ that maximises the likelihood with that many coefficients integrated out."""
        return Scale()

    # Before and after the search

    @abstractmethod
    def information(self) -> Arrow:
        """Fisher's Hessian at the start, which shows what is identified and how large a penalty matters."""

    @abstractmethod
    def transformed(self, change: Array) -> Self:
        """The likelihood of b, where the shared coefficients are `change` @ b."""

    @property
    def resolution(self) -> float:
        """A column whose squared length falls below this share once others are projected out counts as collinear."""
        return 1e-11

    def start(self, penalty: Array, unpenalized: Array) -> tuple["Likelihood", list[Array]]:
        """The likelihood to search with, which may be a cheaper equal of this one, and coefficients to try first."""
        return self, [np.zeros(len(penalty))]

    def dispersion(self, coef: Array, step: Array, deviance: float, edf: float) -> tuple[float, bool]:
        """The scale to report, and whether the data are separated, given the Newton `step` that would come next."""
        return 1.0, False

    # The fit as a whole

    def loglike(self, deviance: float) -> float:
        """The log-likelihood of a fit with this deviance."""
        return -deviance / 2
