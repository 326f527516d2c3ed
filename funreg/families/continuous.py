"""The families for measurements."""

from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.families.base import Family, within
from funreg.families.laws import gamma_law, normal_law


class Gaussian(Family):
    name = "gaussian"
    links = ("identity", "log", "inverse", "sqrt")
    variance_coefficients = (1.0,)
    canonical_slope = 1.0
    has_scale = True

    @property
    def is_linear(self) -> bool:
        return self.link == "identity"

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def starting_mean(self, y: Array, weights: Array, average: float) -> Array:
        return y if self.is_linear else super().starting_mean(y, weights, average)

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        return -np.log(2 * np.pi * scale / weights) / 2

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        return normal_law(mean, variance)


class Gamma(Family):
    name = "gamma"
    links = ("inverse", "log", "identity", "sqrt")
    variance_coefficients = (0.0, 0.0, 1.0)
    canonical_slope = -1.0
    has_scale = True
    support = "positive"

    def is_possible(self, y: Array) -> Array:
        return y > 0

    def deviance(self, y: Array, mu: Array) -> Array:
        mu = within(mu)
        return 2 * ((y - mu) / mu - np.log(y / mu))

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        from scipy.special import gammaln

        shape = weights / scale
        return shape * np.log(shape) - shape - gammaln(shape) - np.log(y)

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        return gamma_law(mean, variance)

    def scale_derivatives(self, weights: Array, scale: float) -> Array:
        from scipy.special import digamma, zeta

        shape, counts = np.unique(weights[weights > 0] / scale, return_counts=True)
        is_large = shape > 1e5  # where the differences cancel, and their series is exact
        first = np.where(is_large, -0.5 - 1 / (12 * shape), shape * (digamma(shape) - np.log(shape)))
        second = np.where(is_large, -1 / (12 * shape), shape * (1 - shape * zeta(2, shape)) - first)
        return np.array([first, second]) @ counts


class InverseGaussian(Family):
    name = "inverse_gaussian"
    links = ("inverse_squared", "log", "identity", "sqrt", "inverse")
    variance_coefficients = (0.0, 0.0, 0.0, 1.0)
    canonical_slope = -0.5
    has_scale = True
    support = "positive"

    def is_possible(self, y: Array) -> Array:
        return y > 0

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2 / (y * within(mu) ** 2)

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        return -np.log(2 * np.pi * scale * y**3 / weights) / 2

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        from scipy.stats import invgauss

        return invgauss(variance / mean**2, scale=mean**3 / variance)
