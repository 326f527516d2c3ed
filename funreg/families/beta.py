"""The beta distribution, for shares between zero and one (Ferrari and Cribari-Neto 2004, J. Appl. Statist. 31)."""

from math import factorial
from typing import Any, ClassVar, Self

import numpy as np

from funreg._typing import Array
from funreg.families.base import Family, Parameter, normal_scores, within
from funreg.families.jets import Jet, composed, product
from funreg.families.laws import beta_law
from funreg.families.links import LINKS


class Beta(Family):
    """Its shapes are μφ and (1 − μ)φ, so that its variance is μ(1 − μ) / (1 + φ)."""

    name = "beta"
    links = ("logit", "probit", "cloglog", "cauchit")
    parameters: ClassVar[dict[str, Parameter]] = {"phi": Parameter(lower=-12.0, upper=16.0)}
    support = "strictly between 0 and 1. For shares that reach 0 or 1, use family='quasibinomial'"
    is_exponential = False
    is_binary = False

    @property
    def phi(self) -> float:
        return self.values["phi"]

    @property
    def variance_coefficients(self) -> tuple[float, ...]:
        return 0.0, 1 / (1 + self.phi), -1 / (1 + self.phi)

    def is_possible(self, y: Array) -> Array:
        return (y > 0) & (y < 1)

    def adapted(self, y: Array) -> Self:
        """From the variance of the logits, which is about 1 / (φ μ (1 − μ))."""
        centre = np.median(y)
        spread = np.log(y / (1 - y)).var() * centre * (1 - centre)
        return self.starting_from(phi=float(np.log1p(1 / (spread + 1e-12))))

    def starting_mean(self, y: Array, weights: Array, average: float) -> Array:
        return 0.9 * y + 0.1 * average

    def working(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The residuals are bounded, since a share of 1e-100 would otherwise throw the first step out of range."""
        weights, errors = super().working(y, eta)
        return weights, errors.clip(-30, 30)

    def _loglike(self, y: Array, mu: Array) -> Array:
        from scipy.special import betaln

        first = mu * self.phi
        second = (1 - mu) * self.phi
        return (first - 1) * np.log(y) + (second - 1) * np.log1p(-y) - betaln(first, second)

    def _best_mean(self, y: Array) -> Array:
        """The μ at which each response is likeliest, which is not y. It is found by Newton's method in logit μ."""
        from scipy.special import digamma, expit

        logit = np.log(y) - np.log1p(-y)
        floor = 1 / (1 + np.abs(logit))
        eta = np.log((y * self.phi + floor / 2) / ((1 - y) * self.phi + floor / 2))
        for _ in range(5):
            shapes = self.phi * expit(np.array([eta, -eta]))
            trigammas = 1 / shapes**2 + 1 / (shapes + 0.55)
            slope = trigammas.sum(axis=0) * shapes.prod(axis=0) / self.phi
            eta = eta + (logit - digamma(shapes[0]) + digamma(shapes[1])) / slope
        return expit(eta)

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (self._loglike(y, self._best_mean(y)) - self._loglike(y, within(mu, 1)))

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        return weights * self._loglike(y, self._best_mean(y))

    def normal_residuals(self, y: Array, eta: Array, weights: Array, uniform: Array) -> Array:
        from scipy.special import betainc

        mu = self.mean(eta)
        return normal_scores(betainc(mu * self.phi, (1 - mu) * self.phi, y))

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        return beta_law(mean, variance)

    def _log_gamma(self, share: Any, orders: range, times: int) -> list[Any]:
        """Derivatives of log Γ(φ share) of these orders in the share, each differentiated `times` in log φ."""
        from scipy.special import digamma, zeta

        if times:
            lower = self._log_gamma(share, range(orders.start, orders.stop + 1), times - 1)
            return [k * lower[j] + share * lower[j + 1] for j, k in enumerate(orders)]
        shape = share * self.phi
        return [
            self.phi * digamma(shape) if k == 1 else (-self.phi) ** k * factorial(k - 1) * zeta(k, shape)
            for k in orders
        ]

    def _in_mean(self, mu: Array, orders: range, times: int = 0) -> Jet:
        """The same of log Γ(μφ) + log Γ((1 − μ)φ), in μ."""
        pairs = zip(orders, self._log_gamma(mu, orders, times), self._log_gamma(1 - mu, orders, times), strict=True)
        return [first + (-1) ** k * second for k, first, second in pairs]

    def derivatives(self, y: Array, eta: Array, order: int, by: tuple[str, ...] = ()) -> Jet:
        mu = LINKS[self.link].inverse(eta, order)
        in_mean = self._in_mean(mu[0], range(1, order + 1), len(by))
        in_mean[0] = in_mean[0] - self.phi * (np.log(y) - np.log1p(-y))
        return product(composed(in_mean, mu), mu[1:])

    def weights(self, y: Array, eta: Array, order: int = 0, expected: bool = False) -> Jet:
        if not expected:
            return super().weights(y, eta, order)
        mu = LINKS[self.link].inverse(eta, order + 1)
        return product(composed(self._in_mean(mu[0], range(2, order + 3)), mu), product(mu[1:], mu[1:]))

    def loglike_derivative(self, y: Array, mu: Array, by: tuple[str, ...]) -> Array:
        def of_log_gamma(share: Any) -> Any:
            return share * self._log_gamma(share, range(1, 2), len(by) - 1)[0]

        linear = self.phi * (mu * np.log(y) + (1 - mu) * np.log1p(-y))
        return linear + of_log_gamma(1.0) - of_log_gamma(mu) - of_log_gamma(1 - mu)
