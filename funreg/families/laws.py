"""Distributions with a given mean and variance, for the limits of new observations.

Each has the `cdf`, `ppf` and `isf` of SciPy's distributions, over arrays of means and variances.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from funreg._typing import Array


def normal_law(mean: Array, variance: Array) -> Any:
    from scipy.stats import norm

    return norm(mean, np.sqrt(variance))


def gamma_law(mean: Array, variance: Array) -> Any:
    from scipy.stats import gamma

    return gamma(mean**2 / variance, scale=variance / mean)


def beta_law(mean: Array, variance: Array) -> Any:
    """A variance that no share could have gives all but certain zeros and ones."""
    from scipy.stats import beta

    precision = np.maximum(mean * (1 - mean) / variance - 1, 1e-2)
    return beta(mean * precision, (1 - mean) * precision)


@dataclass(frozen=True, eq=False)
class Rates:
    """A count over its exposure or its number of trials. Each entry has the `plain` law, or else the `wide` one."""

    plain: Any
    wide: Any
    is_wide: Array
    sizes: Array

    def _either(self, method: str, values: Array) -> Array:
        plain = getattr(self.plain, method)(values)
        return np.where(self.is_wide, getattr(self.wide, method)(values), plain) if self.is_wide.any() else plain

    def cdf(self, y: Array) -> Array:
        return self._either("cdf", np.floor(y * self.sizes * (1 + 1e-12)))

    def ppf(self, share: Array) -> Array:
        return np.maximum(self._either("ppf", share), 0) / self.sizes

    def isf(self, share: Array) -> Array:
        return self._either("isf", np.maximum(share, 1e-15)) / self.sizes


def count_law(mean: Array, variance: Array, exposures: Array) -> Rates:
    """Poisson, or negative binomial where the variance is larger."""
    from scipy.stats import nbinom, poisson

    count = np.minimum(mean * exposures, 1e15)
    ratio = variance * exposures / mean
    excess = np.maximum(ratio - 1, 1e-6)
    return Rates(poisson(count), nbinom(count / excess, 1 / (1 + excess)), ratio > 1 + 1e-6, exposures)


def trials_law(mean: Array, variance: Array, trials: Array) -> Rates:
    """Binomial, or a rounded beta where the variance is larger."""
    from scipy.stats import binom

    trials = np.maximum(np.round(trials), 1)
    cells = trials + 1
    spread = beta_law((trials * mean + 0.5) / cells, (trials**2 * variance + 1 / 12) / cells**2)
    is_wide = (trials > 1) & (variance * trials > (1 + 1e-6) * mean * (1 - mean))
    return Rates(binom(trials, mean), _Cells(spread, cells), is_wide, trials)


@dataclass(frozen=True, eq=False)
class _Cells:
    """The number, from zero, of the equal cell of the unit interval in which a share falls."""

    law: Any
    count: Array

    def cdf(self, cell: Array) -> Array:
        return self.law.cdf((cell + 1) / self.count)

    def ppf(self, share: Array) -> Array:
        return np.minimum(np.floor(self.law.ppf(share) * self.count), self.count - 1)

    def isf(self, share: Array) -> Array:
        return np.minimum(np.floor(self.law.isf(share) * self.count), self.count - 1)


@dataclass(frozen=True, eq=False)
class WithZeros:
    """Zero, or with the given `chance` a gamma variable."""

    chance: Array
    positive: Any

    @classmethod
    def of(cls, mean: Array, variance: Array, chance: Array) -> "WithZeros":
        size = mean / chance
        return cls(chance, gamma_law(size, np.maximum((variance + mean**2) / chance - size**2, 1e-12 * size**2)))

    def cdf(self, y: Array) -> Array:
        return np.where(y < 0, 0.0, 1 - self.chance * self.positive.sf(y))

    def ppf(self, share: Array) -> Array:
        return self.isf(1 - share)

    def isf(self, share: Array) -> Array:
        return self.positive.isf(np.minimum(share / self.chance, 1))
