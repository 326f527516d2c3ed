"""The families for counts and proportions."""

from typing import Any, ClassVar

import numpy as np

from funreg._typing import Array
from funreg.families.base import Family, Parameter, within
from funreg.families.jets import Jet, product, quotient
from funreg.families.laws import beta_law, count_law, gamma_law, trials_law
from funreg.families.links import LINKS


def _y_log_ratio(y: Array, mu: Array) -> Array:
    return y * np.log(np.where(y > 0, y, mu) / mu)


class Binomial(Family):
    """The response is the share of successes, and the weight the number of trials."""

    name = "binomial"
    links = ("logit", "probit", "cloglog", "cauchit", "log", "identity")
    variance_coefficients = (0.0, 1.0, -1.0)
    canonical_slope = 1.0
    is_discrete = True
    is_binary = True
    quasi = "quasibinomial"
    support = "0 or 1, or a proportion (write counts as cbind(successes, failures))"

    def is_possible(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)

    def deviance(self, y: Array, mu: Array) -> Array:
        mu = within(mu, 1)
        return 2 * (_y_log_ratio(y, mu) + _y_log_ratio(1 - y, 1 - mu))

    def starting_mean(self, y: Array, weights: Array, average: float) -> Array:
        return (weights * y + 0.5) / (weights + 1)

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        from scipy.special import gammaln, xlogy

        hits = weights * y
        misses = weights * (1 - y)
        ways = gammaln(weights + 1) - gammaln(hits + 1) - gammaln(misses + 1)
        return ways + xlogy(hits, y) + xlogy(misses, 1 - y)

    def counts(self, y: Array, weights: Array) -> Array:
        return y * weights

    def distribution(self, mu: Array, weights: Array) -> Any:
        from scipy.stats import binom

        return binom(weights.round(), mu) if np.allclose(weights, weights.round()) else None

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        return trials_law(mean, variance, sizes) if is_whole else beta_law(mean, variance)

    def draw(self, rng: np.random.Generator, mu: Array, weights: Array, shape: tuple[int, int]) -> Array:
        trials = np.maximum(weights.round(), 1).astype(int)
        hits = rng.random(shape) < mu if (trials == 1).all() else rng.binomial(trials, mu, shape)
        return (hits - trials * mu) / np.sqrt(trials * self.variance(mu))


class Counts(Family):
    """What the families of unbounded counts share."""

    links = ("log", "identity", "sqrt", "inverse")
    is_discrete = True
    quasi = "quasipoisson"
    support = "a count, zero or more"

    def is_possible(self, y: Array) -> Array:
        return y >= 0

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        return count_law(mean, variance, sizes) if is_whole else gamma_law(mean, variance)

    def draw(self, rng: np.random.Generator, mu: Array, weights: Array, shape: tuple[int, int]) -> Array:
        counts = rng.poisson(np.minimum(self._rates(rng, mu, weights, shape), 1e15), shape)
        return (counts - mu * weights) / np.sqrt(weights * self.variance(mu))

    def _rates(self, rng: np.random.Generator, mu: Array, weights: Array, shape: tuple[int, int]) -> Array:
        return mu * weights


class Poisson(Counts):
    name = "poisson"
    variance_coefficients = (0.0, 1.0)
    canonical_slope = 1.0

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (_y_log_ratio(y, within(mu)) - (y - mu))

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        from scipy.special import gammaln, xlogy

        return weights * (xlogy(y, y) - y - gammaln(y + 1))

    def distribution(self, mu: Array, weights: Array) -> Any:
        from scipy.stats import poisson

        return poisson(mu) if (weights == 1).all() else None


class NegativeBinomial(Counts):
    """Its variance is μ + μ²/θ."""

    name = "negative_binomial"
    parameters: ClassVar[dict[str, Parameter]] = {"theta": Parameter(lower=-12.0, upper=14.0)}

    @property
    def theta(self) -> float:
        return self.values["theta"]

    @property
    def variance_coefficients(self) -> tuple[float, ...]:
        return 0.0, 1.0, 1 / self.theta

    def deviance(self, y: Array, mu: Array) -> Array:
        mu = within(mu)
        return 2 * (_y_log_ratio(y, mu) - (y + self.theta) * np.log1p((y - mu) / (mu + self.theta)))

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        from scipy.special import gammaln, xlogy

        ways = gammaln(y + self.theta) - gammaln(self.theta) - gammaln(y + 1)
        return weights * (ways + xlogy(y, y / (y + self.theta)) - self.theta * np.log1p(y / self.theta))

    def distribution(self, mu: Array, weights: Array) -> Any:
        from scipy.stats import nbinom

        return nbinom(self.theta, self.theta / (self.theta + mu)) if (weights == 1).all() else None

    def _rates(self, rng: np.random.Generator, mu: Array, weights: Array, shape: tuple[int, int]) -> Array:
        return rng.gamma(self.theta * weights, mu / self.theta, shape)

    def derivatives(self, y: Array, eta: Array, order: int, by: tuple[str, ...] = ()) -> Jet:
        """With s = μ / (μ + θ), the first two derivatives of 1/V in log θ are s/V and s (2s − 1)/V."""
        jet = super().derivatives(y, eta, order)
        if not by:
            return jet
        mu = LINKS[self.link].inverse(eta, order)
        share = quotient(mu, [mu[0] + self.theta, *mu[1:]])
        jet = product(jet, share)
        return jet if len(by) == 1 else product(jet, [2 * share[0] - 1, *(2 * part for part in share[1:])])

    def loglike_derivative(self, y: Array, mu: Array, by: tuple[str, ...]) -> Array:
        from scipy.special import digamma, zeta

        theta = self.theta
        total = mu + theta
        counts, index = np.unique(y, return_inverse=True)  # counts repeat, and these functions are slow
        first = (digamma(counts + theta) - digamma(theta))[index] - np.log1p(mu / theta) + (mu - y) / total
        if len(by) == 1:
            return theta * first
        second = (zeta(2, counts + theta) - zeta(2, theta))[index] + mu / (theta * total) - (mu - y) / total**2
        return theta * first + theta**2 * second


class Quasi(Family):
    """Only a mean and a variance: the scale is estimated, and there is no likelihood."""

    has_scale = True
    quasi = ""
    saturated_loglike = Family.saturated_loglike
    distribution = Family.distribution
    draw = Family.draw


class QuasiBinomial(Quasi, Binomial):
    name = "quasibinomial"


class QuasiPoisson(Quasi, Poisson):
    name = "quasipoisson"
