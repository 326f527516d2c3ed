"""The Tweedie distribution, for amounts with exact zeros: a Poisson number of gamma variables, added up."""

from typing import Any, ClassVar, Self

import numpy as np

from funreg._typing import Array
from funreg.families.base import Family, Parameter, normal_scores
from funreg.families.jets import Jet, composed, product
from funreg.families.laws import WithZeros

_LEAST, _MOST = 1.01, 1.99  # of an estimated power, as in mgcv
_NODES = np.arange(41)
_BATCH = 4096  # responses whose series are summed at once


def _power(working: float) -> float:
    return _LEAST + (_MOST - _LEAST) / (1 + np.exp(-working))


class Tweedie(Family):
    """Its variance is φ μᵖ / weight, for 1 < p < 2. As φ is one of its parameters, its deviance is over φ."""

    name = "tweedie"
    links = ("log",)
    parameters: ClassVar[dict[str, Parameter]] = {
        "power": Parameter(lower=-12.0, upper=12.0, natural=_power, valid=(1.0, 2.0)),
        "phi": Parameter(lower=-30.0, upper=30.0),
    }
    support = "zero or more"
    is_discrete = True
    is_exponential = False
    weights_are_counts = False

    @property
    def power(self) -> float:
        return self.values["power"]

    @property
    def phi(self) -> float:
        return self.values["phi"]

    deviance_unit = phi

    def is_possible(self, y: Array) -> Array:
        return y >= 0

    def adapted(self, y: Array) -> Self:
        phi = y.var() / y.mean() ** self.power if y.var() > 0 else 1.0
        return self.starting_from(phi=float(np.log(phi)))

    def variance_series(self, mu: Jet) -> Jet:
        falling = np.cumprod([self.phi, *(self.power - np.arange(len(mu) - 1))])
        return composed([factor * mu[0] ** (self.power - k) for k, factor in enumerate(falling)], mu)

    def is_at_limit(self, y: Array, mu: Array) -> Array:
        return (y == 0) & (self._n_gammas(mu) < 1e-7)

    def _n_gammas(self, mu: Array) -> Array:
        """The mean of the Poisson number."""
        return mu ** (2 - self.power) / (self.phi * (2 - self.power))

    def _kernel(self, y: Array, mu: Array) -> Array:
        """The log-likelihood's part that depends on μ, with its first two derivatives in p, as rows."""
        logs = np.log(mu)
        total = np.zeros((3, *np.broadcast(y, mu).shape))
        for factor, exponent in ((y, 1 - self.power), (-np.ones_like(y), 2 - self.power)):
            value = factor * np.exp(exponent * logs) / (exponent * self.phi)
            slope = 1 / exponent - logs
            total += value, value * slope, value * (slope**2 + 1 / exponent**2)
        return total

    def _best_kernel(self, y: Array) -> Array:
        return self._n_gammas(y) / (1 - self.power)

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (
            self._best_kernel(y) + self._n_gammas(mu) - y * mu ** (1 - self.power) / (1 - self.power) / self.phi
        )

    def _exposures(self, weights: Array) -> Array:
        return np.ones(len(weights)) if self.is_surveyed else weights

    def saturated_loglike(self, y: Array, weights: Array, scale: float) -> Array:
        exposures = self._exposures(weights)
        return weights * self._best_kernel(y) + weights / exposures * self._series(y, exposures, False)[0]

    def _series(self, y: Array, exposures: Array, with_derivatives: bool) -> Array:
        result = np.zeros((6 if with_derivatives else 1, len(y)))
        positive = np.flatnonzero(y > 0)
        for start in range(0, len(positive), _BATCH):
            rows = positive[start : start + _BATCH]
            result[:, rows] = _log_series(y[rows], self.phi / exposures[rows], self.power, with_derivatives)
        return result

    def normal_residuals(self, y: Array, eta: Array, weights: Array, uniform: Array) -> Array:
        from scipy.special import gammainc, gammaln

        mu = self.mean(eta)
        rate = (self._n_gammas(mu) * self._exposures(weights))[:, None]
        counts, _ = _nodes(rate, np.sqrt(rate), first=0)
        log_chances = counts * np.log(rate) - gammaln(counts + 1)
        chances = np.exp(log_chances - log_chances.max(axis=1, keepdims=True))
        shape = (2 - self.power) / (self.power - 1)
        below = gammainc(np.maximum(counts * shape, 1e-300), (y / mu)[:, None] * rate * shape)
        shares = np.sum(chances * below, axis=1) / chances.sum(axis=1)
        return normal_scores(np.where(y > 0, shares, uniform * np.exp(-rate[:, 0])))

    def law(self, mean: Array, variance: Array, sizes: Array, is_whole: bool) -> Any:
        """It has the Tweedie's zeros, and a gamma stands in for the sum of gammas."""
        return WithZeros.of(mean, variance, -np.expm1(-(mean**2) / variance / (2 - self.power)))

    def _power_changes(self) -> tuple[float, float]:
        """The first two derivatives of p on its working scale."""
        share = (self.power - _LEAST) / (_MOST - _LEAST)
        slope = (_MOST - _LEAST) * share * (1 - share)
        return slope, slope * (1 - 2 * share)

    def derivatives(self, y: Array, eta: Array, order: int, by: tuple[str, ...] = ()) -> Jet:
        """The first is (μ − y) μ¹⁻ᵖ / φ, whose derivative in p is itself times −η."""
        mu = self.mean(eta)
        factor = (-1) ** by.count("phi") * mu ** (1 - self.power) / self.phi
        jet = [factor * (mu * (2 - self.power) ** k - y * (1 - self.power) ** k) for k in range(order)]
        if "power" not in by:
            return jet
        slope, bend = self._power_changes()
        minus_eta = [-eta, -np.ones(len(eta)), *np.zeros((2, len(eta)))]
        once = product(jet, minus_eta)
        if by.count("power") == 1:
            return [slope * part for part in once]
        return [bend * first + slope**2 * second for first, second in zip(once, product(once, minus_eta), strict=True)]

    def loglike_terms(self, y: Array, mu: Array, weights: Array) -> tuple[Array, Array]:
        exposures = self._exposures(weights)
        _, by_p, by_phi, by_pp, by_both, by_phiphi = self._series(y, exposures, True) @ (weights / exposures)
        kernel, kernel_p, kernel_pp = self._kernel(y, mu) @ weights
        slope, bend = self._power_changes()
        first = np.array([(by_p + kernel_p) * slope, by_phi - kernel])
        mixed = (by_both - kernel_p) * slope
        twice = (by_pp + kernel_pp) * slope**2 + (by_p + kernel_p) * bend
        second = np.array([[twice, mixed], [mixed, by_phiphi + kernel]])
        chosen = [list(self.parameters).index(name) for name in self.estimated]
        return first[chosen], second[np.ix_(chosen, chosen)]


def _nodes(peak: Array, sd: Array, first: int) -> tuple[Array, Array]:
    """Whole numbers about a bell's peak, and their spacing. Every h-th term gives its sum, for h below its sd."""
    spacing = np.maximum(np.floor(sd / 1.3), 1)
    return np.maximum(peak.round() - spacing * (len(_NODES) // 2), first) + spacing * _NODES, spacing


def _log_series(y: Array, phi: Array, power: float, with_derivatives: bool) -> list[Array]:
    """log(Σⱼ zʲ / (j! Γ(jα) y)) of Dunn and Smyth (2005, Stat. Comput. 15), which completes the log density.

    Its derivatives, by p, log φ, p twice, both, and log φ twice, are moments under the terms' shares of the sum.
    """
    from scipy.special import digamma, gammaln, softmax, zeta

    y = y[:, None]
    phi = phi[:, None]
    above = power - 1
    below = 2 - power
    shape = below / above
    peak = y**below / (phi * below)
    j, spacing = _nodes(peak, np.sqrt(peak * above), first=1)
    distinct, where = np.unique(j, return_inverse=True)  # the special functions are slow
    where = where.reshape(j.shape)
    log_ratio = np.log(y / (above * phi))
    terms = j * (shape * log_ratio - np.log(phi * below)) - (gammaln(distinct + 1) + gammaln(distinct * shape))[where]
    shares = softmax(terms, axis=1)
    total = terms.max(axis=1) - np.log(shares.max(axis=1) * (y / spacing)[:, 0])
    if not with_derivatives:
        return [total]

    def mean(values: Array) -> Array:
        return np.sum(shares * values, axis=1, keepdims=True)

    gap = log_ratio - digamma(distinct * shape)[where]
    by_p = j * (1 / below - (gap + below) / above**2)
    by_phi = -j / above
    by_pp = j * (1 / below**2 + 1 / above**2 + (2 * (gap + below) + 1) / above**3)
    by_pp -= (distinct**2 * zeta(2, distinct * shape))[where] / above**4
    off_p = by_p - mean(by_p)
    off_phi = by_phi - mean(by_phi)
    moments = by_p, by_phi, by_pp + off_p**2, j / above**2 + off_p * off_phi, off_phi**2
    return [total, *(mean(values)[:, 0] for values in moments)]
