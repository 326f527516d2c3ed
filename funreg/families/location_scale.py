"""The Gaussian family with terms for its standard deviation."""

from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.families.base import Linked
from funreg.families.joint import JointFamily
from funreg.families.laws import normal_law


class LocationScale(JointFamily):
    """The predictors are μ and log σ, and the deviance is −2 times the log-likelihood."""

    name = "gaussian with sigma"
    links = ("identity",)
    predictions = ("mean", "linear", "sigma")
    variance_coefficients = (1.0,)
    estimates_spread = True
    is_saturable = False

    def linked(self, eta: Array, which: str) -> Linked:
        return Linked(eta[1], [0.0, 1.0]) if which == "sigma" else Linked(eta[0], [1.0, 0.0])

    def starting_predictors(self, count: int, y: Array, variance: float) -> Array:
        return np.array([y, np.full(len(y), np.log(variance) / 2)])

    def deviance(self, y: Array, mu: Array) -> Array:
        return _standardised(y, mu) ** 2 + 2 * mu[1] + np.log(2 * np.pi)

    def residuals(self, y: Array, eta: Array, weights: Array, kind: str) -> Array:
        return y - eta[0] if kind == "response" else _standardised(y, eta) * (weights > 0)

    def normal_residuals(self, y: Array, eta: Array, weights: Array, uniform: Array) -> Array:
        return _standardised(y, eta)

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        return normal_law(mean, variance)

    def gradient(self, y: Array, eta: Array) -> Array:
        return _tensor(y, eta, 1) + np.array([[0], [1]])

    def hessian(self, y: Array, eta: Array, expected: bool = False) -> Array:
        if not expected:
            return _tensor(y, eta, 2)
        zero = np.zeros(len(y))
        return np.array([[np.exp(-2 * eta[1]), zero], [zero, zero + 2]])

    def hessian_change(self, y: Array, eta: Array, move: Array) -> Array:
        return np.einsum("abcn,cn->abn", _tensor(y, eta, 3), move)

    def trace_derivatives(self, y: Array, eta: Array, matrix: Array) -> tuple[Array, Array]:
        first, second = (np.einsum("ab...n,abn->...n", _tensor(y, eta, order), matrix) for order in (3, 4))
        return first, second


def _standardised(y: Array, eta: Array) -> Array:
    return (y - eta[0]) * np.exp(-eta[1])


def _tensor(y: Array, eta: Array, order: int) -> Array:
    """All the derivatives of one order of (y − μ)² / 2σ². Each in log σ multiplies it by −2."""
    error = eta[0] - y
    precision = np.exp(-2 * eta[1])
    in_mean = [precision * error**2 / 2, precision * error, precision, *np.zeros((2, len(y)))]
    distinct = np.array([(-2) ** times * in_mean[order - times] for times in range(order + 1)])
    return distinct[np.indices((2,) * order).sum(axis=0)]
