"""The protocol of a family with several linear predictors for each observation."""

from funreg._typing import Array
from funreg.families.base import Family


class JointFamily(Family):
    """With K predictors and n observations, `eta` and gradients are K x n, and Hessians are K x K x n.

    All derivatives are of half the deviance, at weight one.
    """

    is_exponential = False

    def mean(self, eta: Array) -> Array:
        """The predictors as they are, for `deviance`."""
        return eta

    def starting_predictors(self, count: int, y: Array, variance: float) -> Array:
        """Predictors close to the data, given the variance of their errors."""
        raise NotImplementedError

    def gradient(self, y: Array, eta: Array) -> Array:
        raise NotImplementedError

    def hessian(self, y: Array, eta: Array, expected: bool = False) -> Array:
        raise NotImplementedError

    def hessian_change(self, y: Array, eta: Array, move: Array) -> Array:
        """The derivative of the Hessian as `eta` moves."""
        raise NotImplementedError

    def trace_derivatives(self, y: Array, eta: Array, matrix: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of tr(matrix · Hessian)."""
        raise NotImplementedError
